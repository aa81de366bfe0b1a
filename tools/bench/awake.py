"""Keeps the cores from idling.

A virtual machine's idle core goes back to its host, and takes up to milliseconds to return. That delay is neither
server's, and it is larger than what is measured.
"""

import multiprocessing
import os
from collections.abc import Iterator
from contextlib import contextmanager


def spin(core: int, parent: int) -> None:
    """Any other thread takes the core at once, and gets it back at once when it yields."""
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    while os.getppid() == parent:
        os.sched_yield()


@contextmanager
def cores() -> Iterator[None]:
    context = multiprocessing.get_context("fork")
    loops = [context.Process(target=spin, args=(core, os.getpid())) for core in os.sched_getaffinity(0)]
    for loop in loops:
        loop.start()
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.join()
