"""The programs in drivers/. Each checks its own answers, and ends with an error at the first wrong one."""

import os
import shutil
from pathlib import Path

import pytest

from servers import HERE, run


def installed(driver, *commands):
    """A copy of the driver's folder in the cache, in which `commands` have fetched and built it."""
    source, folder = HERE / "drivers" / driver, Path(os.environ["COMPAT_CACHE"], driver)
    contents = repr((commands, [path.read_bytes() for path in sorted(source.iterdir())]))
    stamp = folder / "built-from"
    if not stamp.exists() or stamp.read_text() != contents:
        shutil.copytree(source, folder, dirs_exist_ok=True)
        for command in commands:
            run("sh", "-c", command, folder=folder)
        stamp.write_text(contents)
    return folder


def java(driver, program, *arguments):
    fetch = "mvn -q -B dependency:copy-dependencies -DoutputDirectory=lib"
    folder = installed(driver, fetch, "javac -cp 'lib/*' *.java")
    return lambda *more: run(
        "java", "-XX:TieredStopAtLevel=1", "-cp", "lib/*:.", program, *arguments, *more, folder=folder
    )


def test_ycsb_statements_through_java_3_before_and_after_settle(firn, session, keyspace, tiered):
    fields = ", ".join(f"field{number} varchar" for number in range(10))
    session.execute(f"CREATE TABLE {keyspace}.usertable (y_id varchar PRIMARY KEY, {fields}) WITH {tiered}")
    ycsb = java("java3", "Ycsb", firn.host, keyspace, str(len(firn.addresses)))
    ycsb("load", "run")
    firn.seal(keyspace, "usertable")
    ycsb("run")


def go(*arguments):
    folder = installed("go", "go build -o tour .")
    return lambda: run(folder / "tour", *arguments)


def node(*arguments):
    folder = installed("node", "npm install --no-audit --no-fund --prefer-offline")
    return lambda: run("node", "tour.mjs", *arguments, folder=folder)


def cdrs(*arguments):
    folder = installed("cdrs", "cargo build --quiet --locked --target-dir target")
    return lambda: run(folder / "target/debug/tour", *arguments)


TOURS = {
    "java3": lambda *arguments: java("java3", "Tour", *arguments),
    "java4": lambda *arguments: java("java4", "Tour", *arguments),
    "gocql": go,
    "node": node,
    "cdrs": cdrs,
}


@pytest.mark.parametrize("driver", TOURS)
def test_a_tour_of_discovery_prepared_statements_paging_batches_and_conditions(
    firn, session, keyspace, driver
):
    session.execute(
        f"CREATE TABLE {keyspace}.tour (k int, c int, v text, tags set<text>, PRIMARY KEY (k, c))"
    )
    assert "toured" in TOURS[driver](firn.host, keyspace, str(len(firn.addresses)))()
