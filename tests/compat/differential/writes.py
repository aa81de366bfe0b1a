"""Random INSERT, UPDATE, DELETE and BATCH statements."""

import json

from . import relations
from .types import BIGINT, COLLECTIONS, INT, SCALARS, Column, Dice, Table, Type, names

LONG_TTLS = [0, 100_000]
TTLS = [*LONG_TTLS, 5, 40]


def using(dice: Dice, table: Table, clock: int, ttls: list[int]) -> str:
    """`clock` is the timestamp that the statement has if it names none."""
    parts = []
    if ttls and dice.chance(0.01 if table.has_counters else 0.15):
        parts.append(f"TTL {dice.bindable(INT, str(dice.choice(ttls)))}")
    if not table.server_timestamps and dice.chance(0.2):
        parts.append(
            f"TIMESTAMP {dice.bindable(BIGINT, str(clock // 10 * 10 + dice.choice([-20, 0, 0, 10])))}"
        )
    return " USING " + " AND ".join(parts) if parts else ""


def nullable(dice: Dice, of: Type) -> str:
    return dice.bindable(of, "null") if dice.chance(0.1) else dice.value(of)


def element(dice: Dice, column: Column) -> tuple[str, Type] | None:
    """A part of a column that has parts, and the part's type."""
    name, of = column.name, column.type
    if of.kind == "list":
        return f"{name}[{dice.bindable(INT, dice.choice('0012'))}]", of.parts[0]
    if of.kind == "map":
        return f"{name}[{dice.value(of.parts[0])}]", of.parts[1]
    if of.kind == "pair":
        return dice.choice([(f"{name}.x", of.parts[0]), (f"{name}.y", of.parts[1])])
    return None


def condition(dice: Dice, table: Table) -> str:
    if dice.chance(0.25):
        return " IF EXISTS"
    tests = []
    for column in dice.some(table.others, 2):
        if (part := element(dice, column)) and dice.chance(0.3):
            tests.append(f"{part[0]} {dice.choice(['=', '!=', '<', '>='])} {nullable(dice, part[1])}")
        elif dice.chance(0.3):
            tests.append(f"{column.name} {dice.choice(['=', '!='])} null")
        else:
            tests.append(relations.test(dice, column, ["=", "!=", "!=", *relations.BOUNDS]))
    return " IF " + " AND ".join(tests)


def as_json(dice: Dice, column: Column) -> str:
    """JSON takes any scalar as a string."""
    literal = dice.literal(column.type, 3)
    return json.dumps(literal.strip("'")) if column.type.kind in SCALARS else literal.replace("'", '"')


def insert(dice: Dice, table: Table, clock: int, conditional: bool) -> str:
    others = dice.some(table.others, 5) if dice.chance(0.9) else []
    only_static = bool(others) and all(column.static for column in others) and dice.chance(0.5)
    # Which row Cassandra shows when such an INSERT is not applied depends on how the rows were written.
    conditional = conditional and not only_static
    keys = table.partition + ([] if only_static or dice.slips() else table.clustering)
    if dice.chance(0.06):
        members = ", ".join(f"{json.dumps(column.name)}: {as_json(dice, column)}" for column in keys + others)
        content = f"JSON $${{{members}}}$${dice.choice(['', ' DEFAULT UNSET'])}"
    else:
        values = [dice.key_value(table, column) for column in keys]
        values += [nullable(dice, column.type) for column in others]
        content = f"({names(keys + others)}) VALUES ({', '.join(values)})"
    options = using(dice, table, clock, TTLS if table.inserts_expire else LONG_TTLS)
    return f"INSERT INTO {table.name} {content}{' IF NOT EXISTS' * conditional}{options}"


def assignment(dice: Dice, column: Column) -> str:
    name, of = column.name, column.type
    if of.kind == "counter":
        return f"{name} = {name} {dice.choice('+-')} {dice.value(of)}"
    forms = [f"{name} = {nullable(dice, of)}"]
    if of.frozen and not dice.slips():
        return forms[0]
    if of.kind in COLLECTIONS or dice.slips():
        removed = Type("set", of.parts[:1]) if of.kind == "map" else of
        forms += [f"{name} = {name} + {dice.value(of)}"] * 2 + [f"{name} = {name} - {dice.value(removed)}"]
    if of.kind == "list":
        forms.append(f"{name} = {dice.value(of)} + {name}")
    if part := element(dice, column):
        forms.append(f"{part[0]} = {nullable(dice, part[1])}")
    return dice.choice(forms)


def rows_of(dice: Dice, table: Table, columns: list[Column], conditional: bool) -> str:
    in_chance = 0.02 if conditional else 0.12
    clause = relations.partition(dice, table, in_chance)
    if not columns and dice.chance(0.1 if conditional else 0.6):
        clause += relations.rows(dice, table)
    elif not columns or not all(column.static for column in columns) or dice.chance(0.1):
        # Cassandra adds to a static counter once for each row that is named.
        static_counter = table.has_counters and any(column.static for column in columns)
        clause += relations.row(dice, table, 0 if static_counter else in_chance)
    return relations.where(dice, table, clause) + (condition(dice, table) if conditional else "")


def update(dice: Dice, table: Table, clock: int, conditional: bool) -> str:
    columns = dice.some(table.others) + ([dice.choice(table.columns)] if dice.chance(0.03) else [])
    assignments = ", ".join(assignment(dice, column) for column in columns)
    return f"UPDATE {table.name}{using(dice, table, clock, TTLS)} SET {assignments}{rows_of(dice, table, columns, conditional)}"


def delete(dice: Dice, table: Table, clock: int, conditional: bool) -> str:
    columns = dice.some(table.others, 2) if dice.chance(0.5) else []
    parts = [element(dice, column) if dice.chance(0.5) else None for column in columns]
    targets = ", ".join(part[0] if part else column.name for column, part in zip(columns, parts, strict=True))
    clause = rows_of(dice, table, columns, conditional)
    return f"DELETE {targets} FROM {table.name}{using(dice, table, clock, [])}{clause}"


def write(dice: Dice, table: Table, clock: int) -> str:
    def single(conditional_chance: float) -> str:
        # What a counter holds after it was deleted is not defined.
        kinds = [update] if table.has_counters else [insert, insert, insert, update, update, update, delete]
        conditional = table.server_timestamps and dice.chance(
            0.01 if table.has_counters else conditional_chance
        )
        return dice.choice(kinds)(dice, table, clock, conditional)

    if not dice.chance(0.1):
        return single(0.3)
    kind = "COUNTER" if table.has_counters != dice.slips() else dice.choice(["", "UNLOGGED"])
    statements = "; ".join(single(0.2) for _ in range(dice.randint(1, 3)))
    options = using(dice, table, clock, []) if dice.chance(0.3) else ""
    return f"BEGIN {kind} BATCH{options} {statements}; APPLY BATCH"
