"""Random SELECT statements."""

from . import relations
from .types import COLLECTIONS, INT, NUMBERS, SCALARS, Column, Dice, Table, Type, names

FUNCTIONS = {
    "timeuuid": ["to_date", "to_timestamp", "to_unix_timestamp"],
    "timestamp": ["to_date", "to_unix_timestamp", "min_timeuuid", "max_timeuuid"],
    "date": ["to_timestamp", "to_unix_timestamp"],
    "list": ["collection_count", "collection_min", "collection_max", "collection_sum", "collection_avg"],
    "set": ["collection_count", "collection_min", "collection_max", "collection_sum"],
    "map": ["collection_count", "map_keys", "map_values"],
} | {number: ["abs", "round"] for number in NUMBERS}


def casts(of: Type) -> list[str]:
    """Leaves out Cassandra's casts that only relabel bytes, and those to varint, which it wraps at 64 bits."""
    if of.kind in NUMBERS:
        return ["text", *(number for number in NUMBERS[:-1] if number != "varint")]
    return ["text", "date", "timestamp", "int", "double"]


def selector(dice: Dice, table: Table) -> str:
    column = dice.choice(table.columns)
    name, of = column.name, column.type
    forms = [name, name, name, f"to_json({name})"]
    if "pair" not in str(of):
        # Beside static columns, Cassandra counts the fields of such a literal as selected columns.
        forms.append(f"({of}) {dice.literal(of)}")
    # Cassandra does not take a descending clustering column for a collection.
    if not (of.parts and column in table.clustering):
        forms += [f"{function}({name})" for function in FUNCTIONS.get(of.kind, [])]
    if column in table.others or dice.slips():
        forms.append(f"ttl({name})")
        if not table.server_timestamps:
            forms += [f"writetime({name})", f"maxwritetime({name})"]
    else:
        forms.append(f"token({names(table.partition)})")
    if of.kind in SCALARS:
        forms.append(f"CAST({name} AS {dice.choice(casts(of))})")
        forms.append(f"{of.kind}_as_blob({name})")
    if of.kind in NUMBERS:
        # Cassandra takes an integer to a decimal through a double, which changes its digits and its scale.
        kinds = [kind for kind in NUMBERS if (kind == "decimal") == (of.kind == "decimal")]
        others = [other.name for other in table.columns if other.type.kind in kinds]
        other = dice.choice(others + ["2", "0.5"] * (of.kind != "decimal"))
        forms += [f"{name} {dice.choice('+-*/%')} {other}"] + [f"-{name}"] * (of.kind != "counter")
    if of.kind in ("timestamp", "date"):
        forms.append(f"{name} {dice.choice('+-')} {dice.literal(Type('duration'))}")
    if of.kind in COLLECTIONS[1:]:
        first, last = (dice.value(of.parts[0]) for _ in range(2))
        forms += [
            f"{name}[{first}]",
            f"{name}[{first} .. {last}]",
            f"{name}[.. {last}]",
            f"{name}[{first} ..]",
        ]
    if of.kind == "pair":
        forms += [f"{name}.x", f"{name}.y"]
    return dice.choice(forms) + (" AS alias" if dice.chance(0.05) else "")


def aggregate(dice: Dice, column: Column) -> str:
    functions = ["count", "min", "max"] + (["sum", "avg"] if column.type.kind in NUMBERS else [])
    return "count(*)" if dice.chance(0.3) else f"{dice.choice(functions)}({column.name})"


def selection(dice: Dice, table: Table, grouped: bool) -> str:
    if table.inserts_expire:
        return "*"
    if dice.chance(0.8 if grouped else 0.1):
        plain = [column.name for column in dice.some(table.columns, 2)] if dice.chance(0.6) else []
        return ", ".join(plain + [aggregate(dice, column) for column in dice.some(table.columns, 2)])
    if dice.chance(0.07):
        return "DISTINCT " + names(table.partition + [column for column in table.others if column.static])
    if dice.chance(0.4):
        return "*"
    if dice.chance(0.4):
        return names(dice.some(table.columns))
    return ", ".join(selector(dice, table) for _ in range(dice.randint(1, 2)))


def select(dice: Dice, table: Table) -> str:
    grouped, by_key, filtered = dice.chance(0.12), dice.chance(0.55), dice.chance(0.25)
    selected = selection(dice, table, grouped)
    clause = relations.partition(dice, table, 0.3) if by_key else []
    if not by_key and dice.chance(0.3):
        clause += relations.tokens(dice, table)
    if (by_key or filtered) and dice.chance(0.1 if selected.startswith("DISTINCT") else 0.7):
        clause += relations.rows(dice, table)
    tested = dice.some(table.others if dice.chance(0.7) else table.columns, 2) if filtered else []
    if table.indexed and not filtered and dice.chance(0.4):
        tested = dice.some(table.indexed, 2)
    clause += [relations.test(dice, column, ["=", "=", "=", *relations.BOUNDS]) for column in tested]

    text = f"SELECT {'JSON ' if dice.chance(0.08) else ''}{selected} FROM {table.name}"
    text += relations.where(dice, table, clause)
    if grouped:
        prefix = table.partition + table.clustering[: dice.randint(0, len(table.clustering))]
        text += f" GROUP BY {names(prefix[1:] if dice.chance(0.1) and prefix[1:] else prefix)}"
    if table.clustering and dice.chance(0.3 if by_key else 0.02):
        ordered = table.clustering[dice.chance(0.1) and len(table.clustering) > 1 :][: dice.choice([1, 1, 2])]
        text += " ORDER BY " + ", ".join(
            f"{column.name} {dice.choice(['ASC', 'DESC'])}" for column in ordered
        )
    for limit, probability in [("PER PARTITION LIMIT", 0.12), ("LIMIT", 0.25)]:
        if dice.chance(probability):
            text += f" {limit} {dice.bindable(INT, str(0 if dice.slips() else dice.randint(1, 5)))}"
    return text + (" ALLOW FILTERING" if filtered and not dice.slips() else "")
