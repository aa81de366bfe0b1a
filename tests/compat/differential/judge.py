"""Plays scenarios on both servers, and shrinks those on which they differ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .answer import Answer
from .scenario import Step, scenario
from .sides import CassandraSide, FirnSide

SERVER_ERROR, READ_FAILURE, WRITE_FAILURE = 0x0000, 0x1300, 0x1500


@dataclass
class Difference:
    """The servers' answers to the last step."""

    steps: list[Step]
    cassandra: Answer
    firn: Answer
    seed: int | None = None

    def __str__(self) -> str:
        answers = [
            f"Cassandra: {self.cassandra.beside(self.firn)}",
            f"Firn:      {self.firn.beside(self.cassandra)}",
        ]
        return "\n".join([f"-- seed {self.seed}", *map(str, self.steps), *answers])


class Judge:
    def __init__(self, cassandra: CassandraSide, firn: FirnSide) -> None:
        self.cassandra, self.firn = cassandra, firn
        self.compared = self.refused = self.with_rows = self.faults = 0

    def summary(self) -> str:
        done = self.firn.maintained
        return (
            f"{self.compared} statements were compared: {self.with_rows} gave rows, {self.refused} an error.\n"
            f"{self.faults} more were not, because Cassandra met a fault of its own.\n"
            f"Firn ran {done['flush']} flushes, {done['compact']} compactions and {done['settle']} settles,"
            f" of which {done['sealed']} left sealed data."
        )

    def differences(self, seed: int) -> Iterator[Difference]:
        for difference in self.play(scenario(seed, self.firn.keyspace)):
            yield replace(difference, seed=seed)

    def play(self, steps: list[Step]) -> Iterator[Difference]:
        """Goes on after a difference, as long as both servers should still hold the same."""
        self.firn.begin()
        for position, (values, expected) in enumerate(self.cassandra.answers(steps)):
            step = steps[position]
            if step.is_maintenance:
                self.firn.maintain(step.text)
                continue
            is_fault = expected.error in (SERVER_ERROR, READ_FAILURE, WRITE_FAILURE)
            self.faults += is_fault
            if expected.error == WRITE_FAILURE:
                # Part of the write may have been applied.
                return
            if is_fault and not step.is_read:
                continue
            actual = self.firn.ask(step, values, step.page_size)
            if is_fault and actual.error not in (SERVER_ERROR, READ_FAILURE):
                continue
            self.compared += 1
            self.refused += expected.error is not None
            self.with_rows += bool(expected.rows)
            if is_fault or not expected.agrees_with(actual):
                yield Difference(steps[: position + 1], expected, actual)
                if not step.is_read and None in (expected.error, actual.error):
                    return

    def shrink(self, difference: Difference) -> Difference:
        """Removes ever smaller runs of steps, while the last step still differs in the same way."""
        last, errors = difference.steps[-1], (difference.cassandra.error, difference.firn.error)
        writes = [step for step in difference.steps[:-1] if not step.is_read]
        difference = replace(difference, steps=[*writes, last])
        size = len(difference.steps)
        while size:
            start = 0
            while start < len(difference.steps) - 1:
                steps = difference.steps[:-1]
                # Later values are written for the type as it is then.
                kept = [step for step in steps[start : start + size] if step.defines_shape]
                found = None
                if len(kept) < len(steps[start : start + size]):
                    replayed = self.play([*steps[:start], *kept, *steps[start + size :], last])
                    found = next((found for found in replayed if found.steps[-1] is last), None)
                if found and (found.cassandra.error, found.firn.error) == errors:
                    difference = replace(found, seed=difference.seed)
                else:
                    start += size
            size = min(size, len(difference.steps)) // 2
        return difference
