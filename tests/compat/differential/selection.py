"""Random selectors: columns, their parts, and functions of them."""

from .types import COLLECTIONS, DURATION, INT, NUMBERS, SCALARS, Column, Dice, Table, Type, names

EXTREMES = ["collection_count", "collection_min", "collection_max", "collection_sum", "collection_avg"]
FUNCTIONS = {
    "timeuuid": ["to_date", "to_timestamp", "to_unix_timestamp", "toDate"],
    "timestamp": ["to_date", "to_unix_timestamp", "min_timeuuid", "max_timeuuid", "to_timestamp"],
    "date": ["to_timestamp", "to_unix_timestamp", "toTimestamp", "to_date"],
    "list": EXTREMES,
    "set": EXTREMES,
    "map": ["collection_count", "map_keys", "map_values"],
} | {number: ["abs", "round"] for number in NUMBERS}
ANY_FUNCTION = sorted({function for functions in FUNCTIONS.values() for function in functions})
TIMES = ["timestamp", "timeuuid", "date", "time"]


def functions(dice: Dice, column: Column) -> list[str]:
    name, of = column.name, column.type
    forms = [f"{function}({name})" for function in FUNCTIONS.get(of.kind, [])]
    masks = [f"mask_null({name})", f"mask_default({name})", f"mask_hash({name})"]
    forms += [f"to_json({name})", dice.choice([*masks, f"mask_replace({name}, {dice.literal(of)})"])]
    if dice.chance(0.1):
        forms.append(f"{dice.choice(ANY_FUNCTION)}({name})")
    if of.kind in SCALARS or of.kind == "counter":
        usual = NUMBERS if of.kind in NUMBERS else ["date", "timestamp"]
        forms += [f"CAST({name} AS {dice.choice(kinds)})" for kinds in (["text", *usual], list(SCALARS))]
        blob = f"{of.kind}_as_blob({name})"
        forms.append(dice.choice([blob, f"blob_as_{of.kind}({blob})"]))
    if of.kind in NUMBERS:
        # Left out: exp of a decimal or varint, which takes Cassandra hours if that is large.
        exact = of.kind in ("decimal", "varint")
        forms.append(f"{dice.choice(['log', 'log10'] + ['exp'] * (not exact))}({name})")
    if of.kind in ("text", "ascii"):
        forms.append(f"mask_{dice.choice(['inner', 'outer'])}({name}, {dice.value(INT, 4)}, 1)")
    if of.kind in TIMES:
        forms.append(f"floor({name}, {dice.value(DURATION)})")
    if of.kind == "vector":
        measure = dice.choice(["cosine", "euclidean", "dot_product"])
        forms.append(f"similarity_{measure}({name}, {dice.value(of)})")
    return forms


def operations(dice: Dice, table: Table, column: Column) -> list[str]:
    name, of = column.name, column.type
    if of.kind in NUMBERS:
        others = [other.name for other in table.columns if other.type.kind in NUMBERS]
        kind = dice.choice(NUMBERS[:-1])
        constants = ["2", "0.5", dice.literal(Type(kind)), f"({kind}) {dice.value(Type(kind))}"]
        first, second = (f"{dice.choice('+-*/%')} {dice.choice(others + constants)}" for _ in range(2))
        return [f"{name} {first}"] * 2 + [
            f"{name} {first} {second}",
            f"({name} {first}) {second}",
            f"-{name}",
        ]
    if of.kind in ("timestamp", "date"):
        return [f"{name} {dice.choice('+-')} {dice.value(DURATION)}"]
    return [f"{name} + {dice.literal(of)}"] if of.kind in ("text", "ascii") or dice.slips() else []


def parts(dice: Dice, column: Column) -> list[str]:
    name, of = column.name, column.type
    if of.kind in COLLECTIONS[1:] or of.kind == "list" and dice.chance(0.05):
        first, last = (dice.value(of.parts[0]) for _ in range(2))
        return [f"{name}[{inside}]" for inside in (first, f"{first} .. {last}", f".. {last}", f"{first} ..")]
    return [f"{name}.{field}" for field in dice.fields] if of.kind == "pair" else []


def selector(dice: Dice, table: Table) -> str:
    column = dice.choice(table.columns)
    name, of = column.name, column.type
    pieces, other = parts(dice, column), dice.choice(table.columns).name
    forms = [name, *pieces, *functions(dice, column), *operations(dice, table, column)]
    forms.append(f"({of}) {dice.value(of)}")
    forms.append(
        dice.choice([f"({name}, {other})", f"[{name}]", f"{{{name}}}", f"({name})", f"({of}) {name}"])
    )
    if column in table.others or dice.slips():
        measures = ["ttl"] + ["writetime", "maxwritetime"] * (not table.server_timestamps)
        forms += [f"{measure}({dice.choice([name, name, *pieces])})" for measure in measures]
    else:
        forms.append(f"token({names(table.partition)})")
    chosen, alias = dice.choice(forms), dice.choice([" AS alias", ' AS "Alias"']) if dice.chance(0.05) else ""
    # Left out: the name of a column with a user type's value in brackets, whose fields come in hash order.
    return chosen + (alias or " AS alias" * (f"{name}[" in chosen and "y: " in chosen))


def aggregate(dice: Dice, column: Column) -> str:
    if dice.chance(0.3):
        return dice.choice(["count(*)", "count(*)", "COUNT(1)"])
    is_number = column.type.kind in NUMBERS
    function = dice.choice(["count", "min", "max"] + ["sum", "avg"] * (is_number or dice.chance(0.05)))
    if is_number and dice.chance(0.2):
        return dice.choice([f"{function}({column.name}) + 1", f"{function}(CAST({column.name} AS double))"])
    return f"{function}({column.name})"
