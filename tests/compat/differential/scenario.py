"""A schema and a run of statements, all from one seed."""

import re
from dataclasses import dataclass, field

from . import reads, schema
from .types import VALUE, Dice, Table
from .writes import Writer

KEYWORD = re.compile(r" (AND|AS|BY|FROM|IN|INTO|KEY|SET|VALUES|WHERE|=)(?= )")
STATEMENTS = 500
MAINTENANCE = ["flush", "compact", "settle"]


@dataclass
class Step:
    """A statement, or one of `MAINTENANCE`, which only Firn runs."""

    text: str
    # The type and the literal of each marker.
    values: list[tuple[str, str]] = field(default_factory=list)
    prepared: bool = False
    page_size: int | None = None
    timestamp: int | None = None
    # Seconds since the scenario began, as both servers are told.
    age: int = 0

    @property
    def is_maintenance(self) -> bool:
        return self.text in MAINTENANCE

    @property
    def is_read(self) -> bool:
        return self.text.startswith(("SELECT", "DESCRIBE"))

    @property
    def defines_shape(self) -> bool:
        return self.text.startswith(("CREATE TYPE", "ALTER TYPE", "CREATE TABLE"))

    def __str__(self) -> str:
        notes = [f"? = {literal}" for _, literal in self.values] + ["prepared"] * self.prepared
        if self.is_read and self.page_size:
            notes.append(f"pages of {self.page_size}")
        elif self.timestamp and not self.is_read:
            notes.append(f"timestamp {self.timestamp}")
        return f"{self.text}; -- " + ", ".join([*notes, f"at {self.age} s"])


def scenario(seed: int, keyspace: str) -> list[Step]:
    dice = Dice(seed)
    table, texts = schema.create_table(dice)
    for _ in range(dice.randint(1, 3) if dice.chance(0.3) else 0):
        texts += schema.create_index(dice, table)
    steps, table.is_written = [Step(text) for text in texts], True
    while (age := len(steps)) < STATEMENTS:
        if dice.chance(0.006):
            steps += [Step(text, age=age) for text in schema.change(dice, table)]
            # Once sealed, the table has an option that Cassandra has not.
            described = ["TYPE pair"] + ["TABLE t"] * all(step.text != "settle" for step in steps)
            steps.append(Step(f"DESCRIBE {dice.choice(described)}", age=len(steps)))
        elif dice.chance(0.008):
            steps.append(Step(dice.choices(MAINTENANCE, [5, 2, 1])[0], age=age))
        else:
            steps.append(statement(dice, table, age))
    where = f"WHERE keyspace_name = '{keyspace}'"
    closing = [
        f"SELECT * FROM system_schema.{name} {where} AND table_name = 't'" for name in ["columns", "indexes"]
    ]
    closing += [f"SELECT * FROM system_schema.types {where}", "SELECT * FROM t"]
    return steps + [Step(text, age=len(steps)) for text in closing]


def statement(dice: Dice, table: Table, age: int) -> Step:
    clock = 1000 + age
    if dice.chance(0.2 if age < STATEMENTS / 8 else 0.6):
        text = reads.select(dice, table)
    else:
        text = Writer(dice, table, clock, deletes_counters=age > STATEMENTS * 0.9).write()
    if dice.chance(0.02) and (keywords := list(KEYWORD.finditer(text))):
        found = dice.choice(keywords)
        written = dice.choice(
            ["", found[0] * 2, found[0].lower(), f" /* ; */{found[0]}", f" -- ;\n{found[0]}"]
        )
        text = text[: found.start()] + written + text[found.end() :]
    step = bind(dice, text)
    step.page_size = dice.choice([None, None, None, 1, 2, 3, 7, 5000])
    step.timestamp, step.age = None if table.server_timestamps else clock, age
    return step


def bind(dice: Dice, template: str) -> Step:
    """In some statements, turns some of the values into markers."""
    has_markers, are_named = dice.chance(0.4), dice.chance(0.1)
    step = Step("", prepared=has_markers and dice.chance(0.85))

    def place(value: re.Match[str]) -> str:
        of, literal, otherwise = value.groups()
        if not has_markers or dice.chance(0.3):
            return otherwise
        step.values.append((of, literal))
        return f":m{len(step.values)}" if are_named else "?"

    step.text = VALUE.sub(place, template)
    return step
