"""Runs the steps of a scenario on one server."""

import itertools
import json
import time
from collections import Counter
from collections.abc import Iterator
from http.client import HTTPConnection
from typing import Any

from servers import wait_until

from .answer import Answer
from .client import Absent, Client, Options
from .scenario import Step

UNPREPARED = 0x2500
ADMIN_PORT = 7180
MAX_PAGES = 1000
LARGE_PAGE = 5000
POLL_SECONDS = 0.005

Values = list[bytes | Absent]


class Side:
    def __init__(self, addresses: list[str], keyspace: str) -> None:
        self.clients, self.keyspace = [Client(address) for address in addresses], keyspace
        # Each statement and each page goes to the next node.
        self.coordinators = itertools.cycle(self.clients)
        self.start_seconds = 0
        replication = f"{{'class': 'SimpleStrategy', 'replication_factor': {min(3, len(addresses))}}}"
        self.clients[0].require(f"CREATE KEYSPACE IF NOT EXISTS {keyspace} WITH replication = {replication}")
        self.await_schema()
        for client in self.clients:
            client.require(f"USE {keyspace}")

    def await_schema(self) -> None:
        def agree() -> bool:
            local = "SELECT schema_version FROM system.local"
            return len({client.require(local)[0][0] for client in self.clients}) == 1

        wait_until(agree, "the nodes agree on the schema", POLL_SECONDS)

    def begin(self) -> None:
        self.clients[0].require("DROP TABLE IF EXISTS t")
        self.clients[0].require("DROP TYPE IF EXISTS pair")
        self.await_schema()
        # Far enough ahead that nothing expires by the real clock, which compaction goes by.
        self.start_seconds = int(time.time()) + 86_400

    def ask(self, step: Step, values: Values, page_size: int | None) -> Answer:
        """The rows of all pages together."""
        options = Options(values, page_size, None, step.timestamp, self.start_seconds + step.age)
        rows, prepared = [], None
        for client in itertools.islice(self.coordinators, MAX_PAGES):
            if step.prepared:
                answer = client.execute(prepared, options) if prepared else Answer(UNPREPARED)
                if answer.error == UNPREPARED:
                    answer = prepared = client.prepare(step.text)
                    if prepared.error is None:
                        answer = client.execute(prepared, options)
            else:
                answer = client.query(step.text, options)
            if answer.error is not None:
                return answer
            rows += answer.rows
            options.paging_state = answer.paging_state
            if options.paging_state is None:
                if answer.schema_change:
                    self.await_schema()
                answer.rows = rows
                return answer
        return Answer(error=-1, message="the pages never end")


class CassandraSide(Side):
    def __init__(self, address: str, keyspace: str) -> None:
        super().__init__([address], keyspace)
        self.clients[0].require("CREATE TABLE IF NOT EXISTS one_row (k int PRIMARY KEY)")
        self.clients[0].require("INSERT INTO one_row (k) VALUES (1)")
        self.encodings: dict[tuple[str, str], bytes | Absent] = {}

    def answers(self, steps: list[Step]) -> Iterator[tuple[Values, Answer]]:
        """For each step, its bound values and the answer. Firn's small pages must add up to one large one."""
        self.begin()
        for step in steps:
            if step.is_maintenance:
                yield [], Answer()
                continue
            values = [self.encode(of, literal) for of, literal in step.values]
            if step.text.startswith(("CREATE TYPE", "ALTER TYPE")):
                self.encodings = {key: value for key, value in self.encodings.items() if "pair" not in key[0]}
            if step.text.startswith("ALTER"):
                # A dropped column keeps what was written in the millisecond of the drop.
                time.sleep(0.002)
            answer = self.ask(step, values, step.page_size and LARGE_PAGE)
            if answer.schema_change and "INDEX" in step.text:
                wait_until(self.has_built_indexes, "Cassandra has built its indexes", POLL_SECONDS)
            yield values, answer

    def has_built_indexes(self) -> bool:
        defined, built = (
            self.clients[0].require(f"SELECT index_name FROM {source} = '{self.keyspace}'")
            for source in ["system_schema.indexes WHERE keyspace_name", 'system."IndexInfo" WHERE table_name']
        )
        return all(index in built for index in defined)

    def encode(self, of: str, literal: str) -> bytes | Absent:
        """Cassandra itself turns the literal into bytes."""
        if literal in ("null", "unset"):
            return Absent[literal.upper()]
        if (of, literal) not in self.encodings:
            [[value]] = self.clients[0].require(f"SELECT ({of}) {literal} FROM one_row WHERE k = 1")
            self.encodings[of, literal] = Absent.NULL if value is None else value
        return self.encodings[of, literal]


class FirnSide(Side):
    def __init__(self, addresses: list[str], keyspace: str) -> None:
        super().__init__(addresses, keyspace)
        self.addresses = addresses
        self.maintained: Counter[str] = Counter()

    def maintain(self, name: str) -> None:
        self.maintained[name] += 1
        if name == "settle":
            self.clients[0].query("ALTER TABLE t WITH tiering = {'saving_target': 0.6}")
            self.await_schema()
        for address in self.addresses[: 1 if name == "settle" else None]:
            admin(address, "POST", f"{name}?keyspace={self.keyspace}")
        if name == "settle":
            tables = admin(self.addresses[0], "GET", "status")["tables"]
            self.maintained["sealed"] += any(
                table["keyspace"] == self.keyspace and table["sealed_bytes"] for table in tables
            )


def admin(address: str, method: str, path: str) -> Any:
    connection = HTTPConnection(address, ADMIN_PORT, timeout=300)
    connection.request(method, f"/api/{path}")
    response = connection.getresponse()
    body = json.load(response)
    connection.close()
    if response.status != 200:
        raise RuntimeError(f"{path} on {address}: {body}")
    return body
