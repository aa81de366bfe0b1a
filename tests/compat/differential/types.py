"""Random types, tables and values. Values come from small pools, so that statements meet each other's rows."""

from dataclasses import dataclass, field
from random import Random

SCALARS = {
    "ascii": ["'a'", "'B'", "'ab'", "''", "'it''s'"],
    "bigint": ["0", "-1", "7", "9223372036854775807", "-9223372036854775808"],
    "blob": ["0x00", "0x0000", "0xff", "0x", "0x00ff01"],
    "boolean": ["true", "false"],
    "date": ["'1970-01-01'", "'1969-12-31'", "'2024-02-29'", "2147483700", "'0001-01-01'"],
    "decimal": ["0", "1.5", "-1.25", "1E+3", "12345678901234567890.123"],
    "double": ["0.0", "-0.0", "1.5", "NaN", "-Infinity", "1e100", "3"],
    "duration": ["1d", "-2h30m", "1mo2d3ns", "P1Y"],
    "float": ["0.0", "0.1", "-2.5", "NaN", "Infinity", "16777217"],
    "inet": ["'127.0.0.1'", "'::1'", "'10.0.0.255'", "'2001:db8::ff'"],
    "int": ["0", "1", "-1", "2", "2147483647", "-2147483648"],
    "smallint": ["0", "-1", "300", "32767"],
    "text": ["'a'", "'b'", "'é'", "''", "'a\"b\\'", "$$a\nb$$"],
    "time": ["'00:00:00'", "'12:34:56.789'", "1", "'23:59:59.999999999'"],
    "timestamp": ["0", "-1", "'2024-02-29 01:02:03.004+0100'", "'2000-01-01T00:00Z'", "1700000000000"],
    "timeuuid": [
        "50554d6e-29bb-11e5-b345-feff819cdc9f",
        "50554d6e-29bb-11e5-8045-0eff819cdc9f",
        "00000000-0000-11e6-8000-000000000000",
        "ffffffff-0000-11e4-bfff-ffffffffffff",
    ],
    "tinyint": ["0", "-128", "127", "3"],
    "uuid": [
        "123e4567-e89b-42d3-a456-426614174000",
        "f23e4567-e89b-42d3-8456-426614174000",
        "50554d6e-29bb-11e5-b345-feff819cdc9f",
        "00000000-0000-0000-0000-000000000000",
    ],
    "varint": ["0", "-129", "128", "123456789012345678901234567890", "-1"],
}
NUMBERS = ["tinyint", "smallint", "int", "bigint", "varint", "float", "double", "decimal", "counter"]
COLLECTIONS = ["list", "set", "map"]

# A value that may be sent as a bind marker is written between these, with its type.
VALUE_START, VALUE_TYPE, VALUE_END = "\x01", "\x02", "\x03"


@dataclass(frozen=True)
class Type:
    """`kind` is a scalar's name, a collection's, "tuple", "vector" (of two), or "pair", the user type."""

    kind: str
    parts: tuple["Type", ...] = ()
    frozen: bool = False

    def __str__(self) -> str:
        inside = ", ".join(map(str, self.parts)) + (", 2" if self.kind == "vector" else "")
        name = f"{self.kind}<{inside}>" if self.parts and self.kind != "pair" else self.kind
        return f"frozen<{name}>" if self.frozen else name


INT, TEXT, BIGINT = Type("int"), Type("text"), Type("bigint")


@dataclass
class Column:
    name: str
    type: Type
    static: bool = False


@dataclass
class Table:
    name: str
    partition: list[Column]
    clustering: list[Column]
    others: list[Column]
    # Conditions, counters and dropped columns go by the server's clock. In such a table all writes do.
    server_timestamps: bool
    # Once a row's INSERT has expired, Cassandra's answer can depend on which columns are selected. So
    # only in some tables do INSERTs expire, and there every SELECT reads all columns.
    inserts_expire: bool
    indexed: list[Column] = field(default_factory=list)

    @property
    def columns(self) -> list[Column]:
        return self.partition + self.clustering + self.others

    @property
    def has_counters(self) -> bool:
        return self.others[0].type.kind == "counter"


def names(columns: list[Column]) -> str:
    return ", ".join(column.name for column in columns)


class Dice(Random):
    """Makes types and values, and now and then a mistake."""

    pair: Type | None = None

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def slips(self) -> bool:
        return self.chance(0.012)

    def some(self, columns: list[Column], most: int = 3) -> list[Column]:
        return self.sample(columns, self.randint(1, min(most, len(columns))))

    def type(self, depth: int = 0, ordered: bool = False) -> Type:
        """An `ordered` type can be part of a key. Below the top level, a type is frozen."""
        if self.chance([0.55, 0.85, 1][depth] + (0.3 if ordered else 0)):
            kinds = [kind for kind in SCALARS if not (ordered and kind == "duration")]
            return Type(self.choice(kinds + ["int", "text"] * 4))
        frozen = ordered or depth > 0 or self.chance(0.25)
        kind = self.choice([*COLLECTIONS, *COLLECTIONS, "tuple", "vector", "pair", "pair"])
        if kind == "pair" and self.pair:
            return Type("pair", self.pair.parts, frozen)
        if kind == "vector":
            return Type(kind, (Type(self.choice(["float", "int"])),))
        first = self.type(depth + 1, ordered or kind in ("set", "map"))
        if kind in ("list", "set"):
            return Type(kind, (first,), frozen)
        parts = (first, self.type(depth + 1, ordered))
        return Type("map", parts, frozen) if kind == "map" else Type("tuple", parts)

    def literal(self, of: Type, pool: int | None = None) -> str:
        """One of the first `pool` values of the type, or of all."""
        if of.kind == "counter":
            return self.choice(["1", "-3", "0", "1000000"])
        if of.kind in SCALARS:
            return self.choice(SCALARS[of.kind][:pool])
        count = 2 if of.kind == "vector" else self.choice([1, 2] if pool else [0, 1, 1, 2, 3])
        pool = pool and 2
        if of.kind == "map":
            # Which value Cassandra keeps for a key that is written twice is not defined.
            key, value = of.parts
            keys = sorted({self.literal(key, pool) for _ in range(min(count, 1) if key.parts else count)})
            return "{" + ", ".join(f"{key}: {self.literal(value, pool)}" for key in reversed(keys)) + "}"
        if of.kind in ("list", "set", "vector"):
            elements = ", ".join(self.literal(of.parts[0], pool) for _ in range(count))
            return f"{{{elements}}}" if of.kind == "set" else f"[{elements}]"
        fields = ["null" if self.chance(0.15) else self.literal(part, pool) for part in of.parts]
        return f"({', '.join(fields)})" if of.kind == "tuple" else f"{{x: {fields[0]}, y: {fields[1]}}}"

    def value(self, of: Type, pool: int | None = None) -> str:
        if self.slips():
            # Cassandra reads some scalars as tuples, and checks for nulls only if it gets to them.
            # Another number could be an equal decimal key with other bytes.
            return "[[true]]" if of.parts or of.kind == "decimal" else self.literal(self.type())
        return self.bindable(of, self.literal(of, pool))

    def bindable(self, of: Type, literal: str) -> str:
        return f"{VALUE_START}{BIGINT if of.kind == 'counter' else of}{VALUE_TYPE}{literal}{VALUE_END}"

    def key_value(self, table: Table, column: Column) -> str:
        return self.value(column.type, 2 + (len(table.partition) == 1) if column in table.partition else 4)
