"""Plays scenarios on both servers, and shrinks those on which they differ."""

import itertools
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

from servers import Firn, wait_until

from .client import Answer, Client, Options
from .scenario import MAINTENANCE, Step, scenario

SERVER_ERROR, PROTOCOL_ERROR, READ_FAILURE, WRITE_FAILURE = 0x0000, 0x000A, 0x1300, 0x1500
MAX_PAGES = 1000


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
    def __init__(self, cassandra_address: str, cluster: Firn, keyspace: str) -> None:
        cassandra, firn = Client(cassandra_address), [Client(address) for address in cluster.addresses]
        self.cassandra, self.firn, self.cluster, self.keyspace = cassandra, firn, cluster, keyspace
        # Each statement and each page goes to the next of Firn's nodes.
        self.coordinators = itertools.cycle(firn)
        self.compared = 0
        self.start_seconds = 0
        self.encodings: dict[tuple[str, str], bytes | None] = {}
        # Each scenario has a user type of its own.
        self.scenario_encodings: dict[tuple[str, str], bytes | None] = {}
        for client, factor in [(cassandra, 1), (firn[0], min(3, len(firn)))]:
            replication = f"{{'class': 'SimpleStrategy', 'replication_factor': {factor}}}"
            require(client, f"CREATE KEYSPACE IF NOT EXISTS {keyspace} WITH replication = {replication}")
        self.await_schema()
        for client in [cassandra, *firn]:
            require(client, f"USE {keyspace}")
        require(cassandra, "CREATE TABLE IF NOT EXISTS one_row (k int PRIMARY KEY)")
        require(cassandra, "INSERT INTO one_row (k) VALUES (1)")

    def await_schema(self) -> None:
        def versions() -> set[bytes | None]:
            return {
                client.query("SELECT schema_version FROM system.local").rows[0][0] for client in self.firn
            }

        wait_until(lambda: len(versions()) == 1, "Firn's nodes agree on the schema")

    def differences(self, seeds: range) -> Iterator[Difference]:
        for seed in seeds:
            for difference in self.play(scenario(seed, self.keyspace)):
                yield replace(difference, seed=seed)

    def play(self, steps: list[Step]) -> Iterator[Difference]:
        """Goes on after a difference, as long as both servers should still hold the same."""
        for client in [self.cassandra, self.firn[0]]:
            require(client, "DROP TABLE IF EXISTS t")
            require(client, "DROP TYPE IF EXISTS pair")
        self.scenario_encodings.clear()
        # Far enough ahead that nothing expires by the real clock, which compaction goes by.
        self.start_seconds = int(time.time()) + 86_400
        for position, step in enumerate(steps):
            if step.text in MAINTENANCE:
                self.maintain(step.text)
                continue
            values = [self.encode(of, literal) for of, literal in step.values]
            expected = self.ask(itertools.repeat(self.cassandra), step, values)
            if expected.error in (SERVER_ERROR, PROTOCOL_ERROR, READ_FAILURE, WRITE_FAILURE):
                # Cassandra met a fault of its own, or refused a paging state that it gave. After a
                # write, what it holds is unknown.
                if step.text.startswith("SELECT"):
                    continue
                return
            actual = self.ask(self.coordinators, step, values)
            self.compared += 1
            if expected != actual:
                yield Difference(steps[: position + 1], expected, actual)
                if not step.text.startswith("SELECT") and None in (expected.error, actual.error):
                    return
            if expected.schema_change:
                self.await_schema()
        return None

    def maintain(self, name: str) -> None:
        if name == "settle":
            self.firn[0].query("ALTER TABLE t WITH tiering = {'saving_target': 0.6}")
            self.await_schema()
            self.cluster.command(name, self.keyspace)
        else:
            for address in self.cluster.addresses:
                Firn([address]).command(name, self.keyspace)

    def encode(self, of: str, literal: str) -> bytes | None:
        """Cassandra itself turns the literal into bytes."""
        if literal == "null":
            return None
        known = self.scenario_encodings if "pair" in of else self.encodings
        if (of, literal) not in known:
            known[of, literal] = require(self.cassandra, f"SELECT ({of}) {literal} FROM one_row").rows[0][0]
        return known[of, literal]

    def ask(self, clients: Iterator[Client], step: Step, values: list[bytes | None]) -> Answer:
        """The rows of all pages together."""
        options = Options(values, step.page_size, None, step.timestamp, self.start_seconds + step.age)
        rows = []
        for client in itertools.islice(clients, MAX_PAGES):
            answer = (client.prepare_and_execute if step.prepared else client.query)(step.text, options)
            if answer.error is not None:
                return answer
            rows += answer.rows
            options.paging_state = answer.paging_state
            if options.paging_state is None:
                answer.rows = rows
                # Without exactly one partition key, a driver may as well be sent to any of them, or to none.
                if "BATCH" in step.text or re.search(r"\bp\d (IN|CONTAINS|[<>!])|\bp\d\[", step.text):
                    answer.routing = []
                return answer
        return Answer(error=-1, message="the pages never end")

    def shrink(self, difference: Difference) -> Difference:
        """Removes ever smaller runs of steps, while the last step still differs in the same way."""
        last, errors = difference.steps[-1], (difference.cassandra.error, difference.firn.error)
        writes = [step for step in difference.steps[:-1] if not step.text.startswith("SELECT")]
        difference = replace(difference, steps=[*writes, last])
        size = len(difference.steps)
        while size:
            start = 2
            while start < len(difference.steps) - 1:
                steps = difference.steps[:-1]
                replayed = self.play([*steps[:start], *steps[start + size :], last])
                found = next((found for found in replayed if found.steps[-1] is last), None)
                if found and (found.cassandra.error, found.firn.error) == errors:
                    difference = replace(found, seed=difference.seed)
                else:
                    start += size
            size = min(size, len(difference.steps)) // 2
        return difference


def require(client: Client, text: str) -> Answer:
    answer = client.query(text)
    if answer.error is not None:
        raise RuntimeError(f"{text}: {answer.message}")
    return answer
