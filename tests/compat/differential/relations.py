"""Random WHERE clauses."""

import re

from .types import (
    BIGINT,
    COLLECTIONS,
    VALUE,
    VALUE_END,
    VALUE_NEXT,
    Column,
    Dice,
    Table,
    Type,
    key_pool,
    names,
)

BOUNDS = ["<", "<=", ">", ">="]


def key_value(dice: Dice, table: Table, column: Column) -> str:
    return dice.value(column.type, key_pool(table, column))


def equal_or_in(dice: Dice, table: Table, column: Column, in_chance: float) -> str:
    if dice.chance(in_chance):
        count = dice.choice([0, 1, 2, 2, 2, 3, 3, 3])
        return f"{column.name} IN {dice.any_of(column.type, key_pool(table, column), count)}"
    return f"{column.name} = {key_value(dice, table, column)}"


def operators(dice: Dice) -> list[str]:
    return [dice.choice(BOUNDS)] if dice.chance(0.6) else [dice.choice(BOUNDS[2:]), dice.choice(BOUNDS[:2])]


def partition(dice: Dice, table: Table, in_chance: float) -> list[str]:
    return [equal_or_in(dice, table, column, in_chance) for column in table.partition]


def tokens(dice: Dice, table: Table) -> list[str]:
    def bound() -> str:
        if dice.chance(0.5):
            return dice.value(BIGINT)
        return f"token({', '.join(key_value(dice, table, column) for column in table.partition)})"

    chosen = ["="] if dice.chance(0.15) else operators(dice)
    return [f"token({names(table.partition)}) {operator} {bound()}" for operator in chosen]


def row(dice: Dice, table: Table, in_chance: float) -> list[str]:
    return [equal_or_in(dice, table, column, in_chance) for column in table.clustering]


def repeats(relation: str) -> bool:
    """Whether this is an IN that may name a value twice."""
    literals = VALUE.sub(lambda value: value[3], relation).partition(" IN (")[2][:-1].split(", ")
    return len(set(literals)) < len(literals)


def rows(dice: Dice, table: Table, deletes: bool = False) -> list[str]:
    """A prefix of the clustering columns, and perhaps a slice or tuples after it."""
    length = dice.randint(0, len(table.clustering))
    relations = row(dice, table, 0.2)[:length]
    rest = table.clustering[length:]
    if not rest or dice.chance(0.3):
        return relations

    def one_tuple(columns: list[Column]) -> str:
        if dice.chance(0.2):
            literals = ", ".join(dice.literal(column.type, 4) for column in columns)
            return dice.bindable(Type("tuple", tuple(column.type for column in columns)), f"({literals})")
        return f"({', '.join(key_value(dice, table, column) for column in columns)})"

    for operator in operators(dice) if dice.chance(0.85) else [dice.choice(["=", "IN"])]:
        columns = rest[: dice.randint(1, len(rest))]
        if operator == "IN":
            relations.append(f"({names(columns)}) IN ({one_tuple(columns)}, {one_tuple(columns)})")
        elif dice.chance(0.5):
            relations.append(f"({names(columns)}) {operator} {one_tuple(columns)}")
        else:
            value = key_value(dice, table, rest[0])
            # Left out: a deletion up to or from null, which Cassandra takes for the start of the partition.
            if not (deletes and value.endswith(f"{VALUE_NEXT}null{VALUE_END}")):
                relations.append(f"{rest[0].name} {operator} {value}")
    # Left out: `c > x` beside `(c) < (y)`, if x is unset or a tuple. Cassandra misreads x.
    bounds = relations[length:]
    is_misread = rest[0].type.kind == "tuple" or any("unset" in bound for bound in bounds)
    # Left out: bounds of two lengths after an IN that names a value twice. Cassandra loses rows.
    is_uneven = len({bound.split(" <")[0].split(" >")[0].count(",") for bound in bounds}) > 1
    if (
        is_misread
        and len({bound[0] for bound in bounds}) > 1
        or is_uneven
        and any(map(repeats, relations[:length]))
    ):
        relations.pop()
    return relations


def test(dice: Dice, column: Column, comparisons: list[str], entries: bool = True) -> str:
    """A filter on one column, or a condition."""
    name, of = column.name, column.type
    if of.kind in COLLECTIONS and dice.chance(0.5 if of.frozen else 0.85):
        forms = [f"{name} CONTAINS {dice.value(of.parts[-1])}"]
        if of.kind == "map":
            forms.append(f"{name} CONTAINS KEY {dice.value(of.parts[0])}")
            forms += [f"{name}[{dice.value(of.parts[0])}] = {dice.value(of.parts[1])}"] * entries
        return dice.choice(forms)
    if dice.chance(0.1):
        return f"{name} IN {dice.any_of(of, None, dice.choice([0, 1, 2, 2, 3]))}"
    return f"{name} {dice.choice(comparisons)} {dice.value(of)}"


def is_filtered_rightly(table: Table, column: Column, relation: str, others: list[str]) -> bool:
    """Left out: the filters that let Cassandra lose rows that match, or return rows that do not."""
    of = column.type
    # It finds the deleted and expired elements of a static collection.
    if column.static and of.kind in COLLECTIONS and not of.frozen:
        return False
    # It finds no row through an older index on a static column, if clustering columns are restricted.
    if column.static and column.has_older_index and any(re.match(r"\(?c\d", other) for other in others):
        return False
    # Beside 'sai' it takes any vector for a match, compares other frozen values as bytes, and has two
    # orders of addresses.
    is_equality = relation.startswith((f"{column.name} = ", f"{column.name} IN "))
    is_ordered = not of.frozen and of.kind not in ("tuple", "inet")
    return not table.has_sai or of.kind != "vector" and (is_equality or is_ordered)


def where(dice: Dice, table: Table, relations: list[str]) -> str:
    if relations and dice.slips():
        relations.pop(dice.randrange(len(relations)))
    if dice.slips():
        column = dice.choice(table.columns)
        extra = test(dice, column, ["=", "!=", *BOUNDS])
        relations += [extra] * is_filtered_rightly(table, column, extra, relations)
    if dice.chance(0.1):
        dice.shuffle(relations)
    return " WHERE " + " AND ".join(relations) if relations else ""
