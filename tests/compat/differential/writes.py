"""Random INSERT, UPDATE, DELETE and BATCH statements."""

import json
from dataclasses import dataclass, field

from . import relations
from .types import (
    BIGINT,
    COLLECTIONS,
    INT,
    MAY_BE_EMPTY,
    NUMBERS,
    SCALARS,
    TEXT,
    Column,
    Dice,
    Table,
    Type,
    key_pool,
    names,
)

LONG_TTLS = ["0", "100000"]
TTLS = [*LONG_TTLS, "5", "40"]
# Equal bytes are the only equal values of these types.
COMPARED_AS_BYTES = ["ascii", "text", "blob", "inet", "int", "bigint", "date", "time", "timestamp"]


def as_json(dice: Dice, of: Type, pool: int | None = None) -> str:
    if of.kind in SCALARS:
        literal = dice.literal(of, pool)
        text = literal[1:-1].replace("''", "'") if literal[0] == "'" else literal.strip("$")
        # Left out: a bare decimal with more digits than a double, which Cassandra rounds.
        is_long = of.kind == "decimal" and len(text) > 17
        is_bare = text == literal and (of.kind in [*NUMBERS, "boolean", "timestamp"] or dice.slips())
        return text if is_bare and not is_long and dice.chance(0.8) else json.dumps(text)

    def part(of: Type, null_chance: float) -> str:
        return "null" if dice.chance(null_chance) else as_json(dice, of, pool and 2)

    if of.kind == "pair":
        return "{" + ", ".join(f'"{name}": {part(of, 0.15)}' for name, of in dice.fields.items()) + "}"
    if of.kind == "map":
        key = part(of.parts[0], 0)
        return "{" + f"{key if key[0] == chr(34) else json.dumps(key)}: {part(of.parts[1], 0.01)}" + "}"
    if of.kind == "tuple":
        return "[" + ", ".join(part(of, 0.15) for of in of.parts) + "]"
    count = 2 if of.kind == "vector" else dice.randint(0, 2)
    return "[" + ", ".join(part(of.parts[0], 0.01) for _ in range(count)) + "]"


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def content(dice: Dice, of: Type) -> str:
    """What a column or one of its parts is set to."""
    if dice.chance(0.12):
        return dice.bindable(of, dice.choice(["null", "null", "null", "unset"]))
    if dice.chance(0.95) or of.kind == "counter":
        return dice.value(of)
    forms = [f"from_json({dice.bindable(TEXT, quoted(as_json(dice, of)))})", f"({of}) {dice.value(of)}"]
    if of.kind in MAY_BE_EMPTY:
        forms.append(f"blob_as_{of.kind}(0x)")
    if of.kind in NUMBERS:
        forms.append(f"{dice.literal(of)} {dice.choice('+-*/%')} {dice.literal(of)}")
        forms.append(f"CAST({dice.literal(Type(dice.choice(NUMBERS)))} AS {of})")
    if of.kind in ("date", "timestamp"):
        forms.append(f"to_{of}({dice.literal(Type('timeuuid'))})")
        forms.append(f"({of}) {dice.literal(of)} + {dice.literal(Type('duration'))}")
    return dice.choice(forms)


def element(dice: Dice, column: Column) -> tuple[str, Type] | None:
    """A part of a column that has parts, and the part's type."""
    name, of = column.name, column.type
    if of.kind == "list":
        return f"{name}[{dice.bindable(INT, '-1' if dice.slips() else dice.choice('0012'))}]", of.parts[0]
    if of.kind == "map" or of.kind == "set" and dice.chance(0.2):
        return f"{name}[{dice.value(of.parts[0])}]", of.parts[-1]
    if of.kind == "pair":
        return dice.choice([(f"{name}.{field}", of) for field, of in dice.fields.items()])
    return None


def column_condition(dice: Dice, column: Column) -> str:
    of = column.type
    if (part := element(dice, column)) and dice.chance(0.4):
        # Left out: comparisons that go wrong because Cassandra compares a map's values as if they were keys.
        if of.kind != "map" or of.parts[0] == of.parts[1]:
            return f"{part[0]} {dice.choice(['=', '!=', '<', '>='])} {content(dice, part[1])}"
        value = content(dice, part[1]) if of.parts[0].kind in COMPARED_AS_BYTES else "null"
        return f"{part[0]} {dice.choice(['=', '!='])} {value}"
    if dice.chance(0.3):
        return f"{column.name} {dice.choice(['=', '!='])} null"
    return relations.test(dice, column, ["=", "!=", "!=", *relations.BOUNDS], entries=False)


def may_be_refused_late(condition: str) -> bool:
    """Whether Cassandra may find the condition invalid only when it holds it against the row."""
    is_equality = " = " in condition or " != " in condition
    has_null = "null" in condition and (not is_equality or "[" in condition)
    has_empty = not is_equality and ("{}" in condition or "[]" in condition)
    return has_null or has_empty or "unset" in condition or "[-1" in condition or "\x02-1\x02" in condition


@dataclass
class Writer:
    """Makes one statement, or the statements of one batch."""

    dice: Dice
    table: Table
    # The timestamp of a statement that names none.
    clock: int
    # Left out: a counter that is changed after it was deleted, whose value Cassandra does not define.
    deletes_counters: bool
    has_conditions: bool = False
    in_batch: bool = False
    key: dict[Column, str] = field(default_factory=dict)

    def write(self) -> str:
        dice, table = self.dice, self.table
        self.has_conditions = table.server_timestamps and dice.chance(0.01 if table.has_counters else 0.35)
        if not dice.chance(0.12):
            return self.single(self.has_conditions)
        self.in_batch = True
        kind = "COUNTER" if table.has_counters != dice.slips() else dice.choice(["", "UNLOGGED"])
        count = 0 if dice.slips() else dice.randint(1, 3)
        statements = [self.single(self.has_conditions and dice.chance(0.6)) + "; " for _ in range(count)]
        options = self.using(LONG_TTLS * dice.slips()) if dice.chance(0.3) else ""
        return f"BEGIN {kind} BATCH{options} {''.join(statements)}APPLY BATCH"

    def single(self, conditional: bool) -> str:
        if self.table.has_counters and not self.dice.slips():
            return (self.delete if self.deletes_counters else self.update)(conditional)
        weights = [1, 0, 0] if self.table.has_counters else [3, 3, 1]
        return self.dice.choices([self.insert, self.update, self.delete], weights)[0](conditional)

    def using(self, ttls: list[str]) -> str:
        dice, parts = self.dice, []
        if ttls and dice.chance(0.01 if self.table.has_counters else 0.15):
            ttl = dice.choice(["-1", "630720001", "null", "unset"] if dice.chance(0.05) else ttls)
            parts.append(f"TTL {dice.bindable(INT, ttl)}")
        if not self.table.server_timestamps and dice.chance(0.2):
            timestamp = str(self.clock // 10 * 10 + dice.choice([-20, 0, 0, 10]))
            parts.append(f"TIMESTAMP {dice.bindable(BIGINT, 'unset' if dice.slips() else timestamp)}")
        return " USING " + " AND ".join(parts) if parts else ""

    def partition_value(self, column: Column) -> str:
        """A batch with conditions must stay in one partition."""
        if self.in_batch and self.has_conditions and not self.dice.chance(0.05):
            literal = self.key.setdefault(
                column, self.dice.literal(column.type, key_pool(self.table, column))
            )
            return self.dice.bindable(column.type, literal)
        return relations.key_value(self.dice, self.table, column)

    def condition(self, changed: list[Column]) -> tuple[str, bool]:
        """The IF clause, and whether Cassandra reads the changed columns for it."""
        dice = self.dice
        if dice.chance(0.25):
            return " IF EXISTS", True
        columns = dice.some(self.table.columns if dice.slips() else self.table.others, 2)
        tests = [column_condition(dice, column) for column in columns]
        # Left out: an invalid condition beside another on its row. Cassandra takes them in the order of
        # their hashes, and stops at the first that is false.
        if self.in_batch and any(map(may_be_refused_late, tests)):
            return " IF EXISTS", True
        if any(map(may_be_refused_late, tests)):
            columns, tests = columns[:1], tests[:1]
        reads_row = not all(column.static for column in columns)
        return " IF " + " AND ".join(tests), reads_row or all(column.static for column in changed)

    def insert(self, conditional: bool) -> str:
        dice, table = self.dice, self.table
        others = dice.some(table.others, 5) if dice.chance(0.9) else []
        only_static = bool(others) and all(column.static for column in others) and dice.chance(0.5)
        clustering = [] if only_static or dice.slips() else table.clustering
        columns = table.partition + clustering + others + [dice.choice(table.columns)] * dice.slips()
        if dice.chance(0.08) and not table.has_counters:
            values = [as_json(dice, column.type, None if column in others else 2) for column in columns]
            members = {json.dumps(column.name): value for column, value in zip(columns, values, strict=True)}
            text = "{" + ", ".join(f"{name}: {value}" for name, value in members.items()) + "}"
            default = dice.choice(["", " DEFAULT UNSET", " DEFAULT NULL"])
            body = f"JSON {dice.bindable(TEXT, quoted(text))}{default}"
        else:
            values = [self.partition_value(column) for column in table.partition]
            values += [relations.key_value(dice, table, column) for column in clustering]
            values += [content(dice, column.type) for column in columns[len(values) :]]
            body = f"({names(columns)}) VALUES ({', '.join(values)})"
        options = self.using(TTLS if table.inserts_expire else LONG_TTLS)
        return f"INSERT INTO t {body}{' IF NOT EXISTS' * conditional}{options}"

    def assignment(self, column: Column, may_read: bool) -> str:
        dice, name, of = self.dice, column.name, column.type
        if of.kind == "counter" and not dice.slips():
            sign = dice.choice("+-")
            return dice.choice([f"{name} = {name} {sign} ", f"{name} {sign}= "]) + dice.value(of)
        forms = [f"{name} = {content(dice, of)}"]
        if of.frozen and not dice.slips():
            return forms[0]
        if of.kind in COLLECTIONS:
            forms += [f"{name} = {name} + {dice.value(of)}", f"{name} += {dice.value(of)}"]
            forms += [f"{name} = {dice.value(of)} + {name}"] * (of.kind == "list" or dice.slips())
        if of.kind != "list" or may_read:
            if of.kind in COLLECTIONS or dice.slips():
                forms.append(
                    f"{name} = {name} - {dice.value(Type('set', of.parts[:1]) if of.kind == 'map' else of)}"
                )
            if part := element(dice, column):
                forms.append(f"{part[0]} = {content(dice, part[1])}")
        if may_read and of.kind in SCALARS and dice.chance(0.3 if self.has_conditions else 0.01):
            forms.append(f"{name} = {name} + {dice.value(of)}")
        return dice.choice(forms)

    def target(self, columns: list[Column], conditional: bool) -> tuple[str, bool]:
        """The WHERE and IF clauses, and whether the changes may depend on what the columns hold."""
        dice, table = self.dice, self.table
        in_chance = 0.02 if self.has_conditions else 0.12
        clause = [f"{column.name} = {self.partition_value(column)}" for column in table.partition]
        if not (self.in_batch and self.has_conditions):
            clause = relations.partition(dice, table, in_chance)
        if dice.chance(0.02 if columns else 0.1 if conditional else 0.6):
            clause += relations.rows(dice, table, deletes=True)
        elif not columns or not all(column.static for column in columns) or dice.chance(0.1):
            clause += relations.row(dice, table, in_chance)
        # Left out: a change that needs a row which Cassandra has not read for the conditions, and drops.
        condition, may_read = self.condition(columns) if conditional else ("", not self.has_conditions)
        return relations.where(dice, table, clause) + condition, may_read

    def update(self, conditional: bool) -> str:
        dice, table = self.dice, self.table
        columns = dice.some(table.others) + [dice.choice(table.columns)] * dice.chance(0.04)
        clauses, may_read = self.target(columns, conditional)
        assignments = ", ".join(self.assignment(column, may_read) for column in columns)
        return f"UPDATE t{self.using(TTLS if table.expires else LONG_TTLS)} SET {assignments}{clauses}"

    def delete(self, conditional: bool) -> str:
        dice = self.dice
        columns = dice.some(self.table.others, 2) if dice.chance(0.5) else []
        clauses, may_read = self.target(columns, conditional)
        targets = []
        for column in columns:
            part = (
                element(dice, column)
                if dice.chance(0.5) and (may_read or column.type.kind != "list")
                else None
            )
            targets.append(part[0] if part else column.name)
        return f"DELETE {', '.join(targets)} FROM t{self.using([])}{clauses}"
