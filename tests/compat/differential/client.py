"""A bare client of protocol version 5. It leaves values as bytes, so that answers compare exactly."""

import socket
import struct
import zlib
from dataclasses import dataclass, field
from itertools import takewhile

STARTUP, QUERY, PREPARE, EXECUTE = 0x01, 0x07, 0x09, 0x0A
QUORUM = 4
MAX_PAYLOAD_BYTES = 2**17 - 1
CRC32_START = zlib.crc32(bytes([0xFA, 0x2D, 0x55, 0xCA]))


@dataclass
class Answer:
    """What takes part in the comparison: error messages and page breaks do not."""

    error: int | None = None
    columns: list[str] = field(default_factory=list)
    rows: list[list[bytes | None]] = field(default_factory=list)
    variables: list[str] = field(default_factory=list)
    routing: list[int] = field(default_factory=list)
    schema_change: bytes = b""
    message: str = field(default="", compare=False)
    paging_state: bytes | None = field(default=None, compare=False, repr=False)
    ids: bytes = field(default=b"", compare=False, repr=False)

    def beside(self, other: "Answer") -> str:
        """What this answer has that the other has not."""
        if self.error is not None:
            return f"error {self.error:#x}: {self.message}"
        if self.rows != other.rows and other.error is None and self.columns == other.columns:
            same = len(
                list(takewhile(lambda pair: pair[0] == pair[1], zip(self.rows, other.rows, strict=False)))
            )
            rows = [
                ["null" if value is None else value.hex() for value in row] for row in self.rows[same:][:3]
            ]
            names = [column.split(":")[0] for column in self.columns]
            return f"{len(self.rows)} rows of {names}; after {same} equal ones: {rows}"
        parts = ["columns", "rows", "variables", "routing", "schema_change"]
        differing = [part for part in parts if getattr(self, part) != getattr(other, part)]
        return (
            ", ".join(f"{part} {getattr(self, part)}" for part in differing)
            if other.error is None
            else "success"
        )


@dataclass
class Options:
    values: list[bytes | None]
    page_size: int | None = None
    paging_state: bytes | None = None
    timestamp: int | None = None
    now_seconds: int | None = None

    def encode(self) -> bytes:
        parts = {
            0x01: struct.pack(">H", len(self.values)) + b"".join(map(sized, self.values)),
            0x04: None if self.page_size is None else struct.pack(">i", self.page_size),
            0x08: None if self.paging_state is None else sized(self.paging_state),
            0x20: None if self.timestamp is None else struct.pack(">q", self.timestamp),
            0x100: None if self.now_seconds is None else struct.pack(">i", self.now_seconds),
        }
        given = {flag: part for flag, part in parts.items() if part is not None}
        return struct.pack(">Hi", QUORUM, sum(given)) + b"".join(given.values())


def sized(value: bytes | None) -> bytes:
    return struct.pack(">i", -1) if value is None else struct.pack(">i", len(value)) + value


def crc24(data: bytes) -> int:
    crc = 0x875060
    for byte in data:
        crc ^= byte << 16
        for _ in range(8):
            crc = (crc << 1) ^ (0x1974F0B if crc & 0x800000 else 0)
    return crc


class Reader:
    def __init__(self, body: bytes) -> None:
        self.body, self.position = body, 0

    def take(self, count: int) -> bytes:
        self.position += count
        return self.body[self.position - count : self.position]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), signed=width == 4)

    def string(self) -> str:
        return self.take(self.number(2)).decode()

    def value(self) -> bytes | None:
        length = self.number(4)
        return None if length < 0 else self.take(length)

    def type(self) -> str:
        code = self.number(2)
        if code == 0:
            name = self.string()
            return "0xf" if name.endswith(".LegacyTimeUUIDType") else name
        if code == 0x30:
            name = f"{self.string()}.{self.string()}"
            return f"{name}{[f'{self.string()} {self.type()}' for _ in range(self.number(2))]}"
        count = self.number(2) if code == 0x31 else {0x20: 1, 0x21: 2, 0x22: 1}.get(code, 0)
        return f"{code:#x}" + "".join(f"<{self.type()}>" for _ in range(count))

    def columns(self, flags: int, count: int) -> list[str]:
        columns = []
        for position in range(count):
            if position == 0 or not flags & 0x01:
                self.string(), self.string()
            # For some types of argument, Cassandra names the column by the function's old name.
            name = self.string().replace("system.tojson(", "system.to_json(")
            columns.append(f"{name}: {self.type()}")
        return columns

    def result(self) -> Answer:
        answer, kind = Answer(), self.number(4)
        if kind == 2:
            flags, count = self.number(4), self.number(4)
            answer.paging_state = self.value() if flags & 0x02 else None
            if flags & 0x08:
                self.take(self.number(2))
            answer.columns = self.columns(flags, count)
            answer.rows = [[self.value() for _ in range(count)] for _ in range(self.number(4))]
        elif kind == 4:
            self.take(self.number(2)), self.take(self.number(2))
            answer.ids = self.body[4 : self.position]
            flags, count = self.number(4), self.number(4)
            answer.routing = [self.number(2) for _ in range(self.number(4))]
            answer.variables = self.columns(flags, count)
        elif kind == 5:
            answer.schema_change = self.body[self.position :]
        return answer


class Client:
    def __init__(self, address: str, port: int = 9042) -> None:
        self.socket = socket.create_connection((address, port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.input = self.socket.makefile("rb")
        self.socket.sendall(self.frame(STARTUP, b"\0\1\0\x0bCQL_VERSION\0\x053.0.0"))
        if self.input.read(9)[4] != 0x02:
            raise ConnectionError(f"{address} refused STARTUP")

    def close(self) -> None:
        self.input.close()
        self.socket.close()

    @staticmethod
    def frame(opcode: int, body: bytes) -> bytes:
        return struct.pack(">BBhBi", 5, 0, 0, opcode, len(body)) + body

    def request(self, opcode: int, body: bytes) -> Answer:
        payload = self.frame(opcode, body)
        header = (len(payload) | 1 << 17).to_bytes(3, "little")
        header += crc24(header).to_bytes(3, "little")
        self.socket.sendall(header + payload + zlib.crc32(payload, CRC32_START).to_bytes(4, "little"))
        reply = b""
        while len(reply) < 9 + int.from_bytes(reply[5:9]):
            header = self.input.read(6)
            if not header:
                raise ConnectionError("the server closed the connection")
            reply += self.input.read((int.from_bytes(header[:3], "little") & MAX_PAYLOAD_BYTES) + 4)[:-4]
        reader = Reader(reply[9:])
        for _ in range(reader.number(2) if reply[1] & 0x08 else 0):
            reader.string()
        if reply[4] == 0x00:
            return Answer(error=reader.number(4), message=reader.string())
        return Reader(reply[9 + reader.position :]).result()

    def query(self, text: str, options: Options | None = None) -> Answer:
        return self.request(QUERY, sized(text.encode()) + (options or Options([])).encode())

    def prepare_and_execute(self, text: str, options: Options) -> Answer:
        prepared = self.request(PREPARE, sized(text.encode()) + bytes(4))
        if prepared.error is not None:
            return prepared
        answer = self.request(EXECUTE, prepared.ids + options.encode())
        if answer.error is None:
            answer.variables, answer.routing = prepared.variables, prepared.routing
        return answer
