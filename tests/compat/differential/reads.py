"""Random SELECT statements."""

from . import relations
from .selection import TIMES, aggregate, selector
from .types import DURATION, INT, Dice, Table, names


def selection(dice: Dice, table: Table, grouped: bool) -> str:
    if dice.chance(0.07):
        statics = [column for column in table.others if column.static and dice.chance(0.8)]
        return "DISTINCT " + names(
            (table.columns if dice.slips() else table.partition + statics)[dice.slips() :]
        )
    if dice.chance(0.8 if grouped else 0.1):
        chosen = [column.name for column in dice.some(table.columns, 2)] if dice.chance(0.6) else []
        chosen += [aggregate(dice, column) for column in dice.some(table.columns, 2)]
    elif dice.chance(0.35):
        return "*"
    elif dice.chance(0.3):
        chosen = [names(dice.some(table.columns))]
    else:
        chosen = [selector(dice, table) for _ in range(dice.randint(1, 2))]
        # Left out: two parts of one collection. If they start alike, Cassandra reads only the first.
        if any(all(f"{column.name}[" in text for text in chosen) for column in table.others):
            chosen = chosen[:1]
    return ", ".join(chosen + [names(table.others)] * table.inserts_expire)


def restrictions(dice: Dice, table: Table, by_key: bool, filtered: bool, distinct: bool) -> list[str]:
    clause = relations.partition(dice, table, 0.3) if by_key else []
    if dice.chance(0.03 if by_key else 0.3):
        clause += relations.tokens(dice, table)
    if dice.chance(0.7 if (by_key or filtered) and not distinct else 0.05):
        clause += relations.rows(dice, table)
    tested = dice.some(table.others if dice.chance(0.7) else table.columns, 2) if filtered else []
    if table.indexed and dice.chance(0.5):
        tested = dice.some(table.indexed, 2) + tested[:1]
    if tested and dice.chance(0.1):
        tested.append(tested[0])
    filters = [(column, relations.test(dice, column, ["="] * 4 + relations.BOUNDS)) for column in tested]
    every = clause + [text for _, text in filters]
    return clause + [
        text for column, text in filters if relations.is_filtered_rightly(table, column, text, every)
    ]


def group_by(dice: Dice, table: Table) -> str:
    prefix = table.partition + table.clustering[: dice.randint(0, len(table.clustering))]
    keys = [column.name for column in prefix]
    if prefix[-1].type.kind in TIMES and dice.chance(0.5):
        keys[-1] = f"floor({keys[-1]}, {dice.value(DURATION)})"
    return " GROUP BY " + ", ".join(keys[1:] if dice.chance(0.1) and keys[1:] else keys)


def order_by(dice: Dice, table: Table) -> str:
    ordered = table.clustering[dice.chance(0.1) and len(table.clustering) > 1 :][: dice.choice([1, 1, 2])]
    ordered += [dice.choice(table.columns)] * dice.chance(0.05)
    return " ORDER BY " + ", ".join(
        column.name + dice.choice([" ASC", " DESC", " DESC", ""]) for column in ordered
    )


def select(dice: Dice, table: Table) -> str:
    grouped, by_key, filtered = dice.chance(0.12), dice.chance(0.55), dice.chance(0.25)
    selected = selection(dice, table, grouped)
    text = relations.where(dice, table, restrictions(dice, table, by_key, filtered, "DISTINCT" in selected))
    ordered = bool(table.clustering) and dice.chance(0.3 if by_key else 0.02)
    # Left out: JSON * from partitions that are merged by ORDER BY, which Cassandra sorts as text.
    as_json = dice.chance(0.08) and not (ordered and selected == "*" and " IN " in text)
    # Left out: a number as a timestamp in JSON, since Cassandra drops the sign of a year before 1.
    as_json = as_json and " AS timestamp" not in selected
    text += (group_by(dice, table) if grouped else "") + (order_by(dice, table) if ordered else "")
    for limit, probability in [("PER PARTITION LIMIT", 0.12), ("LIMIT", 0.25)]:
        if dice.chance(probability):
            count = (
                dice.choice(["0", "-1", "unset", "null"]) if dice.chance(0.03) else str(dice.randint(1, 5))
            )
            text += f" {limit} {dice.bindable(INT, count)}"
    may_filter = not dice.slips() if filtered else dice.chance(0.05)
    return f"SELECT {'JSON ' * as_json}{selected} FROM t{text}{' ALLOW FILTERING' * may_filter}"
