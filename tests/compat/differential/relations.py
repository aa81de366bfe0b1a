"""Random WHERE clauses."""

from .types import BIGINT, COLLECTIONS, Column, Dice, Table, names

BOUNDS = ["<", "<=", ">", ">="]


def equal_or_in(dice: Dice, table: Table, column: Column, in_chance: float) -> str:
    if dice.chance(in_chance):
        values = (dice.key_value(table, column) for _ in range(dice.choice([0, 1, 2, 2, 3, 3])))
        return f"{column.name} IN ({', '.join(values)})"
    return f"{column.name} = {dice.key_value(table, column)}"


def operators(dice: Dice) -> list[str]:
    return [dice.choice(BOUNDS)] if dice.chance(0.6) else [dice.choice(BOUNDS[2:]), dice.choice(BOUNDS[:2])]


def partition(dice: Dice, table: Table, in_chance: float) -> list[str]:
    return [equal_or_in(dice, table, column, in_chance) for column in table.partition]


def tokens(dice: Dice, table: Table) -> list[str]:
    def bound() -> str:
        if dice.chance(0.5):
            return dice.value(BIGINT)
        return f"token({', '.join(dice.key_value(table, column) for column in table.partition)})"

    chosen = ["="] if dice.chance(0.15) else operators(dice)
    return [f"token({names(table.partition)}) {operator} {bound()}" for operator in chosen]


def row(dice: Dice, table: Table, in_chance: float) -> list[str]:
    return [equal_or_in(dice, table, column, in_chance) for column in table.clustering]


def rows(dice: Dice, table: Table) -> list[str]:
    """A prefix of the clustering columns, and perhaps a slice or tuples after it."""
    length = dice.randint(0, len(table.clustering))
    relations = row(dice, table, 0.2)[:length]
    rest = table.clustering[length:]
    if not rest or dice.chance(0.3):
        return relations
    if dice.chance(0.5):
        return relations + [
            f"{rest[0].name} {bound} {dice.key_value(table, rest[0])}" for bound in operators(dice)
        ]

    def one_tuple(columns: list[Column]) -> str:
        return f"({', '.join(dice.key_value(table, column) for column in columns)})"

    for operator in operators(dice) if dice.chance(0.7) else [dice.choice(["=", "IN"])]:
        columns = rest[: dice.randint(1, len(rest))]
        value = f"({one_tuple(columns)}, {one_tuple(columns)})" if operator == "IN" else one_tuple(columns)
        relations.append(f"({names(columns)}) {operator} {value}")
    return relations


def test(dice: Dice, column: Column, comparisons: list[str]) -> str:
    """A filter on one column, or a condition."""
    name, of = column.name, column.type
    if of.kind in COLLECTIONS and dice.chance(0.5 if of.frozen else 0.85):
        forms = [f"{name} CONTAINS {dice.value(of.parts[-1])}"]
        if of.kind == "map":
            forms.append(f"{name} CONTAINS KEY {dice.value(of.parts[0])}")
            forms.append(f"{name}[{dice.value(of.parts[0])}] = {dice.value(of.parts[1])}")
        return dice.choice(forms)
    if dice.chance(0.1):
        return f"{name} IN ({dice.value(of)}, {dice.value(of)})"
    return f"{name} {dice.choice(comparisons)} {dice.value(of)}"


def where(dice: Dice, table: Table, relations: list[str]) -> str:
    if relations and dice.slips():
        relations.pop(dice.randrange(len(relations)))
    if dice.slips():
        relations.append(test(dice, dice.choice(table.columns), ["=", "!=", *BOUNDS]))
    if dice.chance(0.1):
        dice.shuffle(relations)
    return " WHERE " + " AND ".join(relations) if relations else ""
