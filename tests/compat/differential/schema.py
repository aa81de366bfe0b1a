"""A random table, and random changes to it. Each change also updates the `Table`."""

from .types import COLLECTIONS, Column, Dice, Table, Type, names

OPTIONS = [
    "comment = 'it''s'",
    "gc_grace_seconds = 100000",
    "gc_grace_seconds = -1",
    "bloom_filter_fp_chance = 0.5",
    "caching = {'keys': 'NONE'}",
    "compaction = {'class': 'LeveledCompactionStrategy', 'sstable_size_in_mb': 1}",
    "compaction = {'class': 'NoSuchStrategy'}",
    "compression = {'class': 'ZstdCompressor', 'chunk_length_in_kb': 4}",
    "compression = {'enabled': false}",
    "speculative_retry = '50ms'",
    "no_such_option = 1",
]
# What Cassandra refuses, or has no need to do.
FUTILE = [
    "CREATE TABLE t (k int PRIMARY KEY)",
    "CREATE TABLE IF NOT EXISTS t (k int PRIMARY KEY)",
    "CREATE TYPE pair (x int)",
    "CREATE TYPE IF NOT EXISTS pair (x int)",
    "ALTER TABLE t DROP missing",
    "ALTER TABLE t DROP IF EXISTS missing",
    "ALTER TABLE IF EXISTS missing DROP v",
    "ALTER TABLE t ADD missing list<list<int>>",
    "ALTER TYPE pair ADD y int",
    "ALTER TYPE pair ADD IF NOT EXISTS y int",
    "ALTER TYPE pair ADD me frozen<pair>",
    "DROP INDEX missing",
    "DROP INDEX IF EXISTS missing",
    "DROP TYPE IF EXISTS missing",
    "TRUNCATE missing",
]


def definition(column: Column) -> str:
    return f"{column.name} {column.type}{' STATIC' * column.static}"


def create_table(dice: Dice) -> tuple[Table, list[str]]:
    partition = [Column(f"p{n}", dice.type(ordered=True)) for n in range(dice.choice([1, 1, 1, 2]))]
    clustering = [Column(f"c{n}", dice.type(ordered=True)) for n in range(dice.choice([0, 1, 1, 2, 2, 3]))]
    counters = dice.chance(0.07)
    others = [
        Column(name, Type("counter") if counters else dice.type(), bool(clustering) and dice.chance(0.2))
        for name in dice.sample(["a", "b", "m", "v", "z", '"Q"'], dice.randint(2, 5))
    ]
    expires = dice.chance(0.75)
    table = Table(
        partition, clustering, others, counters or dice.chance(0.35), expires and dice.chance(0.3), expires
    )
    key = ", ".join([f"({names(partition)})", *(column.name for column in clustering)])
    text = f"CREATE TABLE t ({', '.join(map(definition, table.columns))}, PRIMARY KEY ({key}))"
    if clustering and dice.chance(0.6):
        for column in clustering:
            column.descending = dice.choice([False, True])
        order = ", ".join(f"{column.name} {'DESC' if column.descending else 'ASC'}" for column in clustering)
        text += f" WITH CLUSTERING ORDER BY ({order})"
    if not any("pair" in str(column.type) for column in table.columns) and dice.chance(0.8):
        dice.fields = {}
        return table, [text]
    fields = ", ".join(f"{name} {of}" for name, of in dice.fields.items())
    return table, [f"CREATE TYPE pair ({fields})", text]


def create_index(dice: Dice, table: Table) -> list[str]:
    column, attached = dice.choice(table.columns), dice.chance(0.55)
    # Left out: an index for vector search, which Firn refuses.
    if attached and Type("vector", (Type("float"),)) in (column.type, *column.type.parts):
        return []
    # Left out: 'sai' on descending text, where Cassandra loses the rows whose text is empty.
    if attached and column.descending and column.type.kind in ("ascii", "text"):
        return []
    # Left out: 'sai' beside a clustering tuple that holds a collection, where Cassandra loses flushed rows.
    tuples = [key.type for key in table.clustering if key.type.kind == "tuple"]
    if attached and any(part.kind in COLLECTIONS for of in tuples for part in of.parts):
        return []
    # Left out: an older index on a varint, which misses the padded ones that arithmetic makes.
    if not attached and column.type.kind == "varint" and column in table.others:
        return []
    # Left out: expiry under 'sai', which goes by the server's clock and not the request's, and under an
    # older index on a key column, whose entries may expire before their rows.
    if (attached or column not in table.others) and table.expires:
        if table.is_written:
            return []
        table.expires = table.inserts_expire = False
    table.indexed.append(column)
    table.has_sai |= attached
    column.has_older_index |= not attached
    target = column.name
    if dice.chance(0.05):
        target = f"{dice.choice(['KEYS', 'VALUES', 'ENTRIES', 'FULL'])}({target})"
    elif column.type.frozen and column.type.kind in COLLECTIONS:
        target = f"FULL({target})"
    elif column.type.kind == "map":
        target = f"{dice.choice(['KEYS', 'VALUES', 'ENTRIES'])}({target})"
    options = " WITH OPTIONS = {'case_sensitive': 'false'}" * (
        column.type.kind == "ascii" and dice.chance(0.5)
    )
    using = f" USING 'sai'{options}" * attached
    return [f"CREATE INDEX {dice.choice(['', '', 'IF NOT EXISTS ', 'named '])}ON t ({target}){using}"]


def drop_and_add(dice: Dice, table: Table) -> list[str]:
    column = dice.choice(table.others)
    if table.has_counters or column in table.indexed:
        return []
    when = "" if table.server_timestamps else f" USING TIMESTAMP {1000 + dice.randrange(100)}"
    other = Column(column.name, dice.type(), column.static != dice.slips())
    # It may come back with another type. Then, or if it cannot come back, statements that use it fail.
    retyped = [f"ALTER TABLE t ADD {definition(other)}"] * (
        "inet" not in dice.kinds_in(other.type) and dice.chance(0.3)
    )
    return [f"ALTER TABLE t DROP {column.name}{when}", *retyped, f"ALTER TABLE t ADD {definition(column)}"]


def add_column(dice: Dice, table: Table) -> list[str]:
    of = Type("counter") if table.has_counters else dice.type()
    table.others.append(Column(f"added{len(table.others)}", of, bool(table.clustering) and dice.chance(0.2)))
    return [f"ALTER TABLE t ADD {definition(table.others[-1])}"]


def rename_column(dice: Dice, table: Table) -> list[str]:
    column = dice.choice(table.columns)
    if column in table.indexed:
        return []
    text = f"ALTER TABLE t RENAME {column.name} TO {column.name.strip(chr(34))}r"
    column.name += "r" * (column not in table.others)
    return [text]


def alter_type(dice: Dice, table: Table) -> list[str]:
    if "x" in dice.fields and dice.chance(0.4):
        dice.fields = {"w" if name == "x" else name: of for name, of in dice.fields.items()}
        return ["ALTER TYPE pair RENAME x TO w"]
    name, of = f"f{len(dice.fields)}", dice.type(2, ordered=True)
    # Left out: a new field in a type that an index holds. Cassandra can then no longer flush the index.
    if table.indexed and any("pair" in str(column.type) for column in table.indexed + table.clustering):
        return []
    if dice.fields and not any("pair" in str(column.type) for column in table.partition):
        dice.fields[name] = of
    return [f"ALTER TYPE pair ADD {name} {of}"]


def set_option(dice: Dice, table: Table) -> list[str]:
    # Only the longest outlasts the day by which the requests' clock is ahead of the server's.
    seconds = 30 if table.inserts_expire else 3000 if table.expires else 100_000
    ttl = f"default_time_to_live = {dice.choice([0, seconds])}"
    return [f"ALTER TABLE t WITH {ttl if dice.chance(0.5) else dice.choice(OPTIONS)}"]


def drop_index(dice: Dice, table: Table) -> list[str]:
    name = dice.choice(table.indexed or table.columns).name.strip('"')
    return ["DROP INDEX " + dice.choice(["named", f'"t_{name}_idx"'])]


def change(dice: Dice, table: Table) -> list[str]:
    if dice.chance(0.35):
        column = dice.choice(table.columns)
        misused = [
            f"ADD {definition(column)}",
            f"ALTER {column.name} TYPE blob",
            f"DROP {table.partition[0].name}",
        ]
        futile = [text for text in FUTILE if dice.fields or "CREATE TYPE" not in text]
        return [dice.choice(futile + [f"ALTER TABLE t {text}" for text in misused])]
    if dice.chance(0.02):
        return ["TRUNCATE t"]
    changes = [create_index, create_index, drop_index, drop_and_add, drop_and_add, add_column]
    return dice.choice([*changes, rename_column, alter_type, set_option])(dice, table)
