"""A bare client of protocol version 5. It leaves values as bytes, so that answers compare exactly."""

import socket
import struct
import zlib
from dataclasses import dataclass
from enum import Enum
from functools import cache

from .answer import LIST, MAP, SET, TUPLE, USER_TYPE, Answer, Row, WireType

STARTUP, QUERY, PREPARE, EXECUTE = 0x01, 0x07, 0x09, 0x0A
QUORUM = 4
MAX_PAYLOAD_BYTES = 2**17 - 1
CRC32_START = zlib.crc32(bytes([0xFA, 0x2D, 0x55, 0xCA]))
INT = struct.Struct(">i")


class Absent(Enum):
    """Each is the length that stands for it."""

    NULL = -1
    UNSET = -2


@dataclass
class Options:
    values: list[bytes | Absent]
    page_size: int | None = None
    paging_state: bytes | None = None
    timestamp: int | None = None
    now_seconds: int | None = None

    def encode(self) -> bytes:
        parts = {
            0x01: struct.pack(">H", len(self.values)) + b"".join(map(sized, self.values)),
            0x04: None if self.page_size is None else INT.pack(self.page_size),
            0x08: None if self.paging_state is None else sized(self.paging_state),
            0x20: None if self.timestamp is None else struct.pack(">q", self.timestamp),
            0x100: None if self.now_seconds is None else INT.pack(self.now_seconds),
        }
        given = {flag: part for flag, part in parts.items() if part is not None}
        return struct.pack(">Hi", QUORUM, sum(given)) + b"".join(given.values())


def sized(value: bytes | Absent) -> bytes:
    return INT.pack(len(value)) + value if isinstance(value, bytes) else INT.pack(value.value)


@cache
def segment_header(length: int) -> bytes:
    header, crc = (length | 1 << 17).to_bytes(3, "little"), 0x875060
    for byte in header:
        crc ^= byte << 16
        for _ in range(8):
            crc = (crc << 1) ^ (0x1974F0B if crc & 0x800000 else 0)
    return header + crc.to_bytes(3, "little")


class Reader:
    def __init__(self, body: bytes, position: int) -> None:
        self.body, self.position = body, position

    def take(self, count: int) -> bytes:
        self.position += count
        return self.body[self.position - count : self.position]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width), signed=width == 4)

    def string(self) -> str:
        return self.take(self.number(2)).decode()

    def values(self, count: int) -> Row:
        body, position = self.body, self.position
        values: Row = []
        for _ in range(count):
            [length] = INT.unpack_from(body, position)
            position += 4
            if length < 0:
                values.append(None)
            else:
                values.append(body[position : position + length])
                position += length
        self.position = position
        return values

    def type(self) -> WireType:
        kind = hex(self.number(2))
        if kind == "0x0":
            name = self.string()
            # Left out: the internal class that Cassandra gives some functions of a timeuuid.
            return WireType("0xf" if name.endswith(".LegacyTimeUUIDType") else name)
        if kind == USER_TYPE:
            name = f"{self.string()}.{self.string()}"
            names, parts = zip(*[(self.string(), self.type()) for _ in range(self.number(2))], strict=True)
            return WireType(kind, parts, (name, *names))
        count = self.number(2) if kind == TUPLE else {LIST: 1, MAP: 2, SET: 1}.get(kind)
        return WireType(kind, tuple(self.type() for _ in range(count)) if count else ())

    def columns(self, flags: int, count: int) -> list[tuple[str, WireType]]:
        columns = []
        for position in range(count):
            if position == 0 or not flags & 0x01:
                self.string(), self.string()
            columns.append((self.string(), self.type()))
        return columns

    def result(self) -> Answer:
        answer, kind = Answer(), self.number(4)
        if kind == 2:
            flags, count = self.number(4), self.number(4)
            answer.paging_state = self.values(1)[0] if flags & 0x02 else None
            if flags & 0x08:
                self.take(self.number(2))
            answer.columns = self.columns(flags, count)
            answer.rows = [self.values(count) for _ in range(self.number(4))]
        elif kind == 4:
            start = self.position
            self.take(self.number(2)), self.take(self.number(2))
            answer.ids = self.body[start : self.position]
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

    @staticmethod
    def frame(opcode: int, body: bytes) -> bytes:
        return struct.pack(">BBhBi", 5, 0, 0, opcode, len(body)) + body

    def request(self, opcode: int, body: bytes) -> Answer:
        payload = self.frame(opcode, body)
        checksum = zlib.crc32(payload, CRC32_START).to_bytes(4, "little")
        self.socket.sendall(segment_header(len(payload)) + payload + checksum)
        reply = b""
        while len(reply) < 9 + int.from_bytes(reply[5:9]):
            header = self.input.read(6)
            if not header:
                raise ConnectionError("the server closed the connection")
            reply += self.input.read((int.from_bytes(header[:3], "little") & MAX_PAYLOAD_BYTES) + 4)[:-4]
        reader = Reader(reply, 9)
        for _ in range(reader.number(2) if reply[1] & 0x08 else 0):
            reader.string()
        return Answer(error=reader.number(4), message=reader.string()) if reply[4] == 0 else reader.result()

    def query(self, text: str, options: Options | None = None) -> Answer:
        return self.request(QUERY, sized(text.encode()) + (options or Options([])).encode())

    def require(self, text: str) -> list[Row]:
        answer = self.query(text)
        if answer.error is not None:
            raise RuntimeError(f"{text}: {answer.message}")
        return answer.rows

    def prepare(self, text: str) -> Answer:
        return self.request(PREPARE, sized(text.encode()) + bytes(4))

    def execute(self, prepared: Answer, options: Options) -> Answer:
        answer = self.request(EXECUTE, prepared.ids + options.encode())
        if answer.error is None:
            answer.variables, answer.routing = prepared.variables, prepared.routing
        return answer
