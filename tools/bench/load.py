"""Puts load on servers with `firn bench`, and watches what it costs them."""

import itertools
import json
import os
import statistics
import subprocess
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

Report = dict[str, Any]
Variant = TypeVar("Variant")
Result = TypeVar("Result")
RATE, CPU = "operations_per_second", "server_cpu_micros_per_operation"
CORE_WORKLOADS = "abcfde"  # In YCSB's order: D and E add rows.


@dataclass
class Options:
    firn: str
    address: str
    rows: int
    warm_up: int
    seconds: int
    repeats: int
    ycsb: Path | None


@dataclass
class Load:
    options: Options
    host: str
    pids: list[int]
    # Each run picks other rows, or it would find the last one's in the caches.
    seeds: Iterator[int] = field(default_factory=itertools.count)

    def run(self, *arguments: str, rows: int | None = None) -> list[Report]:
        command = [self.options.firn, "bench", "--json", f"--host={self.host}", *arguments]
        command += [f"--seed={next(self.seeds)}"]
        command += [f"--rows={rows or self.options.rows}", f"--server-pids={','.join(map(str, self.pids))}"]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise RuntimeError(f"firn bench failed: {done.stderr}")
        reports: list[Report] = json.loads(done.stdout)["workloads"]
        return reports

    def fill(self, *arguments: str, rows: int | None = None) -> Report:
        return self.run("--workloads=load", *arguments, rows=rows)[0]

    def turn(self, workload: str, *arguments: str) -> Report:
        return self.run(f"--workloads={workload}", f"--seconds={self.options.seconds}", *arguments)[0]

    def warm_up(self, workload: str, *arguments: str, rows: int | None = None) -> None:
        if self.options.warm_up:
            self.run(f"--workloads={workload}", f"--seconds={self.options.warm_up}", *arguments, rows=rows)

    def repeat(self, workload: str, *arguments: str, rows: int | None = None) -> list[Report]:
        """Warms up, and gives a report for each repeat."""
        self.warm_up(workload, *arguments, rows=rows)
        workloads = ",".join([workload] * self.options.repeats)
        return self.run(
            f"--workloads={workloads}", f"--seconds={self.options.seconds}", *arguments, rows=rows
        )

    def cpu_seconds(self) -> float:
        """User and system time so far."""
        fields = (Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split() for pid in self.pids)
        return sum(int(it[11]) + int(it[12]) for it in fields) / os.sysconf("SC_CLK_TCK")

    def memory(self) -> float:
        """Resident megabytes, mapped files aside."""
        texts = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        lines = (line.split() for text in texts for line in text.splitlines())
        return sum(int(line[1]) for line in lines if line[0] in ("RssAnon:", "RssShmem:")) * 1024 / 1e6

    @contextmanager
    def memory_samples(self) -> Iterator[list[float]]:
        samples, done = [self.memory()], threading.Event()

        def sample() -> None:
            while not done.wait(0.1):
                samples.append(self.memory())

        sampler = threading.Thread(target=sample)
        sampler.start()
        try:
            yield samples
        finally:
            done.set()
            sampler.join()


def in_turns(
    options: Options, variants: list[Variant], turn: Callable[..., Result], *arguments: str
) -> list[list[Result]]:
    """Each variant's results. They alternate, so that a machine whose speed varies treats them alike."""
    rounds = [[turn(variant, *arguments) for variant in variants] for _ in range(options.repeats)]
    return [list(results) for results in zip(*rounds, strict=True)]


def ratio(ours: list[float], theirs: list[float]) -> float:
    """The median over the rounds of `in_turns`."""
    return statistics.median(our / their for our, their in zip(ours, theirs, strict=True))


def each(reports: list[Report], name: str) -> list[float]:
    return [report[name] for report in reports]


def median(reports: list[Report], name: str) -> float:
    return statistics.median(each(reports, name))


def latency(reports: list[Report], figure: str) -> float:
    """In milliseconds, of the kind of operation that has the highest."""
    slowest = (max(kind[figure] for kind in report["latency_micros"].values()) for report in reports)
    return float(statistics.median(slowest)) / 1e3


def megabytes(folder: Path, pattern: str) -> float:
    """A file that is deleted meanwhile counts as empty."""

    def size(path: Path) -> int:
        try:
            return path.stat().st_size if path.is_file() else 0
        except FileNotFoundError:
            return 0

    return sum(map(size, folder.glob(pattern))) / 1e6
