"""Random types, tables and values. Values come from small pools, so that statements meet each other's rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from random import Random

SCALARS = {
    "ascii": ["'a'", "'B'", "'ab'", "''", "'it''s'"],
    "bigint": ["0", "-1", "7", "9223372036854775807", "-9223372036854775808"],
    "blob": ["0x00", "0x0000", "0xff", "0x", "0x00ff01"],
    "boolean": ["true", "false"],
    "date": ["'1970-01-01'", "'1969-12-31'", "'2024-02-29'", "2147483700", "'0001-01-01'"],
    "decimal": ["0", "1.5", "-1.25", "1E+3", "12345678901234567890.123"],
    "double": ["0.0", "-0.0", "1.5", "NaN", "-Infinity", "1e100", "3"],
    "duration": ["1d", "-2h30m", "1mo2d3ns", "P1Y", "1mo", "90s", "P2W", "P0000-00-01T02:00:00"],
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
MAY_BE_EMPTY = [
    "bigint",
    "boolean",
    "decimal",
    "double",
    "float",
    "inet",
    "int",
    "timestamp",
    "uuid",
    "varint",
]

# A value that may be sent as a bind marker is written between these, as its type, the literal that
# is bound, and the text that stands there otherwise.
VALUE_START, VALUE_NEXT, VALUE_END = "\x01", "\x02", "\x03"
VALUE = re.compile(f"{VALUE_START}(.*?){VALUE_NEXT}(.*?){VALUE_NEXT}(.*?){VALUE_END}", re.DOTALL)


@dataclass(frozen=True)
class Type:
    """`kind` is a scalar's name, a collection's, "tuple", "vector" (of two), or "pair", the user type."""

    kind: str
    parts: tuple["Type", ...] = ()
    frozen: bool = False

    def __str__(self) -> str:
        inside = ", ".join(map(str, self.parts)) + (", 2" if self.kind == "vector" else "")
        name = f"{self.kind}<{inside}>" if self.parts else self.kind
        return f"frozen<{name}>" if self.frozen else name

    def freeze(self) -> "Type":
        return replace(self, frozen=self.kind in (*COLLECTIONS, "pair"))


INT, TEXT, BIGINT, DURATION = Type("int"), Type("text"), Type("bigint"), Type("duration")


@dataclass(eq=False)
class Column:
    name: str
    type: Type
    static: bool = False
    descending: bool = False
    has_older_index: bool = False


@dataclass
class Table:
    partition: list[Column]
    clustering: list[Column]
    others: list[Column]
    # Left out: timestamps of the client's beside conditions, counters and dropped columns, which go
    # by the server's clock. In a table that has those, all writes do.
    server_timestamps: bool
    # Left out: reading only some columns of a row whose INSERT has expired, which Cassandra may then
    # lose. So only in some tables do INSERTs expire, and there every SELECT reads all columns.
    inserts_expire: bool
    # Whether any value expires before the scenario ends.
    expires: bool
    is_written: bool = False
    has_sai: bool = False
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

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.fields: dict[str, Type] = {}
        self.fields = {"x": self.type(2, ordered=True), "y": self.type(1, ordered=True)}

    def chance(self, probability: float) -> bool:
        return self.random() < probability

    def slips(self) -> bool:
        return self.chance(0.01)

    def some(self, columns: list[Column], most: int = 3) -> list[Column]:
        return self.sample(columns, self.randint(1, min(most, len(columns))))

    def kinds_in(self, of: Type) -> Iterator[str]:
        yield of.kind
        for part in self.fields.values() if of.kind == "pair" else of.parts:
            yield from self.kinds_in(part)

    def type(self, depth: int = 0, ordered: bool = False) -> Type:
        """An `ordered` type can be part of a key. Below the top level, a type is frozen."""
        if self.chance([0.55, 0.85, 1][depth] + (0.3 if ordered and not depth else 0)):
            kinds = [kind for kind in SCALARS if not (ordered and kind == "duration")]
            return Type(self.choice(kinds + ["int", "text"] * 4))
        frozen = ordered or depth > 0 or self.chance(0.25)
        kind = self.choice([*COLLECTIONS, *COLLECTIONS, "tuple", "vector"] + ["pair"] * len(self.fields))
        if kind == "pair":
            return Type(kind, (), frozen)
        if kind == "vector":
            return Type(kind, (Type(self.choice(["float", "float", "int", "text"])),))
        first = self.type(depth + 1, ordered or kind in ("set", "map"))
        if kind in ("list", "set"):
            return Type(kind, (first,), frozen)
        parts = (first, self.type(depth + 1, ordered))
        return Type("map", parts, frozen) if kind == "map" else Type("tuple", parts)

    def keys(self, of: Type, count: int, pool: int | None) -> list[str]:
        """Left out: a map with one key twice, of which Cassandra keeps either value."""
        drawn = {self.literal(of, pool) for _ in range(count if of.kind in SCALARS else min(count, 1))}
        return sorted(drawn, reverse=True)

    def literal(self, of: Type, pool: int | None = None) -> str:
        """One of the first `pool` values of the type, or of all."""
        if of.kind == "counter":
            return self.choice(["1", "-3", "0", "1000000"])
        if of.kind in SCALARS:
            return self.choice(SCALARS[of.kind][:pool])
        count = 2 if of.kind == "vector" else self.choice([1, 2] if pool else [0, 1, 1, 2, 3])
        pool = pool and 2
        if of.kind == "map":
            key, value = of.parts
            entries = (f"{key}: {self.literal(value, pool)}" for key in self.keys(key, count, pool))
            return "{" + ", ".join(entries) + "}"
        if of.kind in ("list", "set", "vector"):
            elements = ", ".join(self.literal(of.parts[0], pool) for _ in range(count))
            return f"{{{elements}}}" if of.kind == "set" else f"[{elements}]"

        def part(of: Type) -> str:
            return "null" if self.chance(0.15) else self.literal(of, pool)

        if of.kind == "tuple":
            return f"({', '.join(map(part, of.parts))})"
        return "{" + ", ".join(f"{name}: {part(of)}" for name, of in self.fields.items()) + "}"

    def value(self, of: Type, pool: int | None = None) -> str:
        if self.slips():
            return self.mistake(of)
        return self.bindable(of, self.literal(of, pool))

    def mistake(self, of: Type) -> str:
        """A value that is meant for another type, or none."""
        if self.chance(0.25):
            return self.bindable(of, self.choice(["null", "unset"]))
        # Left out: text for an address, which Cassandra looks up as a host's name, and a number that
        # could be an equal decimal key with other digits.
        if {"inet", "decimal"} & set(self.kinds_in(of)):
            return "[[true]]"
        literal = self.literal(self.type())
        # Left out: times before the year 1, whose sign Cassandra drops in text and JSON.
        is_ancient = literal.lstrip("-").isdigit() and int(literal) < (
            2**31 if of.kind == "date" else -(2**45)
        )
        if is_ancient and of.kind in ("date", "timestamp"):
            return "[[true]]"
        # Left out: a constant that Cassandra stores in a tinyint or a tuple as unchecked bytes.
        if "tinyint" in self.kinds_in(of) and re.search(r"0x(\w{4}|\b)", literal):
            return "[[true]]"
        is_unchecked = literal.startswith("0x") or any(part.kind not in SCALARS for part in of.parts)
        return "[[true]]" if is_unchecked and "tuple" in self.kinds_in(of) else literal

    def bindable(self, of: Type, literal: str, otherwise: str | None = None) -> str:
        otherwise = otherwise or ("null" if literal == "unset" else literal)
        parts = [str(BIGINT if of.kind == "counter" else of), literal, otherwise]
        return VALUE_START + VALUE_NEXT.join(parts) + VALUE_END

    def any_of(self, of: Type, pool: int | None, count: int) -> str:
        """What follows IN."""
        if self.chance(0.25) and of.kind != "counter":
            literals = ", ".join(self.literal(of, pool) for _ in range(count))
            return self.bindable(Type("list", (of.freeze(),)), f"[{literals}]", f"({literals})")
        return f"({', '.join(self.value(of, pool) for _ in range(count))})"


def key_pool(table: Table, column: Column) -> int:
    return 2 + (len(table.partition) == 1) if column in table.partition else 4
