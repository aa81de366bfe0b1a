"""A schema and a run of statements, all from one seed."""

import re
from dataclasses import dataclass, field

from . import reads, writes
from .types import VALUE_END, VALUE_START, VALUE_TYPE, Column, Dice, Table, Type, names

VALUE = re.compile(f"{VALUE_START}(.*?){VALUE_TYPE}(.*?){VALUE_END}", re.DOTALL)
STATEMENTS = 250
MAINTENANCE = ["flush", "compact", "settle"]


@dataclass
class Step:
    """A statement, or one of `MAINTENANCE`, which only Firn runs."""

    text: str
    # The type and the literal of each `?`.
    values: list[tuple[str, str]] = field(default_factory=list)
    prepared: bool = False
    page_size: int | None = None
    timestamp: int | None = None
    # Seconds since the scenario began, as both servers are told.
    age: int = 0

    def __str__(self) -> str:
        notes = [f"? = {literal}" for _, literal in self.values] + ["prepared"] * self.prepared
        if self.text.startswith("SELECT") and self.page_size:
            notes.append(f"pages of {self.page_size}")
        elif self.timestamp and not self.text.startswith("SELECT"):
            notes.append(f"timestamp {self.timestamp}")
        return f"{self.text}; -- " + ", ".join([*notes, f"at {self.age} s"])


def create_table(dice: Dice) -> tuple[Table, str]:
    partition = [Column(f"p{n}", dice.type(ordered=True)) for n in range(dice.choice([1, 1, 1, 2]))]
    clustering = [Column(f"c{n}", dice.type(ordered=True)) for n in range(dice.choice([0, 1, 1, 2, 2, 3]))]
    counters = dice.chance(0.07)
    others = [
        Column(name, Type("counter") if counters else dice.type(), bool(clustering) and dice.chance(0.2))
        for name in dice.sample(["a", "b", "m", "v", "z", '"Q"'], dice.randint(2, 5))
    ]
    server_timestamps, inserts_expire = counters or dice.chance(0.35), dice.chance(0.25)
    table = Table("t", partition, clustering, others, server_timestamps, inserts_expire)
    key = ", ".join([f"({names(partition)})", *(column.name for column in clustering)])
    text = f"CREATE TABLE t ({', '.join(map(definition, table.columns))}, PRIMARY KEY ({key}))"
    if clustering and dice.chance(0.6):
        order = ", ".join(f"{column.name} {dice.choice(['ASC', 'DESC'])}" for column in clustering)
        text += f" WITH CLUSTERING ORDER BY ({order})"
    return table, text


def definition(column: Column) -> str:
    return f"{column.name} {column.type}{' STATIC' * column.static}"


def create_index(dice: Dice, table: Table, kind: str) -> str:
    column = dice.choice([column for column in table.columns if column not in table.indexed])
    table.indexed.append(column)
    target = column.name
    if column.type.frozen and column.type.kind != "pair":
        target = f"FULL({target})"
    elif column.type.kind == "map":
        target = f"{dice.choice(['KEYS', 'VALUES', 'ENTRIES'])}({target})"
    return f"CREATE INDEX ON t ({target}){kind}"


def alter(dice: Dice, table: Table) -> list[str]:
    droppable = [column for column in table.others if column not in table.indexed]
    if table.server_timestamps and droppable and dice.chance(0.5):
        column = dice.choice(droppable)
        return [f"ALTER TABLE t DROP {column.name}", f"ALTER TABLE t ADD {definition(column)}"]
    if table.has_counters or dice.chance(0.3):
        return [
            f"ALTER TABLE t WITH default_time_to_live = {dice.choice([0, 30 if table.inserts_expire else 3000])}"
        ]
    table.others.append(Column(f"added{len(table.others)}", dice.type()))
    return [f"ALTER TABLE t ADD {definition(table.others[-1])}"]


def scenario(seed: int, keyspace: str) -> list[Step]:
    dice = Dice(seed)
    pair = Type("pair", (dice.type(2, ordered=True), dice.type(1, ordered=True)))
    dice.pair = pair
    table, create = create_table(dice)
    steps = [Step(f"CREATE TYPE pair (x {pair.parts[0]}, y {pair.parts[1]})"), Step(create)]
    if dice.chance(0.25):
        kind = dice.choice(["", " USING 'sai'"])
        steps += [Step(create_index(dice, table, kind)) for _ in range(dice.randint(1, 2))]
    while len(steps) < STATEMENTS:
        age, clock = len(steps), 1000 + len(steps)
        if dice.chance(0.004):
            steps += [Step(text, age=age) for text in alter(dice, table)]
        elif dice.chance(0.008):
            steps.append(Step(dice.choices(MAINTENANCE, [6, 2, 1])[0], age=age))
        else:
            is_read = dice.chance(0.2 if age < STATEMENTS / 4 else 0.6)
            step = bind(dice, reads.select(dice, table) if is_read else writes.write(dice, table, clock))
            step.page_size = dice.choice([None, None, 1, 2, 3, 5000])
            if re.search(r"\bp\d IN .*ORDER BY", step.text, re.DOTALL):
                # This cannot be paged, but Cassandra says so only if the restrictions could match a row.
                step.page_size = None
                # Cassandra does not merge the partitions of a JSON result into one order.
                step.text = step.text.replace("SELECT JSON", "SELECT")
            step.timestamp, step.age = None if table.server_timestamps else clock, age
            steps.append(step)
    schema = f"SELECT * FROM system_schema.columns WHERE keyspace_name = '{keyspace}' AND table_name = 't'"
    return steps + [Step(text, age=len(steps)) for text in ["SELECT * FROM t", schema]]


def bind(dice: Dice, template: str) -> Step:
    """In some statements, turns some of the values into markers."""
    step = Step("", prepared=dice.chance(0.35))

    def place(value: re.Match[str]) -> str:
        of, literal = value.groups()
        if not step.prepared or dice.chance(0.3):
            return literal
        step.values.append((of, literal))
        return "?"

    step.text = VALUE.sub(place, template)
    return step
