"""What a server said, and when two servers said the same."""

import math
import struct
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

LIST, MAP, SET, USER_TYPE, TUPLE = "0x20", "0x21", "0x22", "0x30", "0x31"
FLOATS = {"0x7": ">d", "0x8": ">f"}

Row = list[bytes | None]


class WireType(NamedTuple):
    """`kind` is the protocol's code, or a class. `names` are those of a user type and its fields."""

    kind: str
    parts: tuple["WireType", ...] = ()
    names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return self.kind + "".join(f"<{part}>" for part in self.parts) + " ".join(self.names)

    def meaning(self, value: bytes | None) -> object:
        """The value without the null fields at the end of a tuple, which the protocol makes optional.

        A NaN's sign and payload go too: they depend on the processor.
        """
        if value and self.kind in FLOATS and math.isnan(struct.unpack(FLOATS[self.kind], value)[0]):
            return "NaN"
        if not value or not self.parts:
            return value
        has_fields = self.kind in (USER_TYPE, TUPLE)
        items, position = [], 0 if has_fields else 4
        while position < len(value):
            length = int.from_bytes(value[position : position + 4], signed=True)
            position += 4 + max(length, 0)
            item = None if length < 0 else value[position - length : position]
            items.append(item)
        while has_fields and items and items[-1] is None:
            items.pop()
        meanings = [self.parts[index % len(self.parts)].meaning(item) for index, item in enumerate(items)]
        return meanings if has_fields else (value[:4], meanings)


@dataclass
class Answer:
    """Error messages and page breaks take no part in the comparison."""

    error: int | None = None
    columns: list[tuple[str, WireType]] = field(default_factory=list)
    variables: list[tuple[str, WireType]] = field(default_factory=list)
    routing: list[int] = field(default_factory=list)
    schema_change: bytes = b""
    rows: list[Row] = field(default_factory=list, compare=False)
    message: str = field(default="", compare=False)
    paging_state: bytes | None = field(default=None, compare=False, repr=False)
    ids: bytes = field(default=b"", compare=False, repr=False)

    def meanings(self) -> list[list[object]]:
        types = [of for _, of in self.columns]
        return [[of.meaning(value) for of, value in zip(types, row, strict=True)] for row in self.rows]

    def agrees_with(self, other: "Answer") -> bool:
        return self == other and (self.rows == other.rows or self.meanings() == other.meanings())

    def beside(self, other: "Answer") -> str:
        """What this answer has that the other has not."""
        if self.error is not None:
            return f"error {self.error:#x}: {self.message}"
        if other.error is not None:
            return f"success, {len(self.rows)} rows"
        if self != other:
            parts = ["columns", "variables", "routing", "schema_change"]
            differing = [part for part in parts if getattr(self, part) != getattr(other, part)]
            return ", ".join(f"{part} {getattr(self, part)}" for part in differing)
        pairs = zip(self.meanings(), other.meanings(), strict=False)
        same = len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        rows = ["(" + ", ".join(map(shown, row)) + ")" for row in self.rows[same:][:2]]
        names = ", ".join(name for name, _ in self.columns)
        return f"{len(self.rows)} rows of ({names}); after {same} equal ones: {' '.join(rows)}"


def shown(value: bytes | None) -> str:
    if value is None:
        return "null"
    text = value.decode(errors="replace")
    return repr(text) if text.isascii() and text.replace("\n", "").isprintable() else value.hex()
