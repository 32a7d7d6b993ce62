"""Keeps the two threads that poll, the clients' and the servers', off each other's core."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

CLIENTS, SERVERS = 0, 1


def can_spin() -> bool:
    """Whether this process may use two cores, one for each thread that polls."""
    return len(os.sched_getaffinity(0)) >= 2


@contextmanager
def on_own_core(side: int, spins: bool) -> Iterator[None]:
    """Hold this thread, and those that it starts, to the cores of `side` if it `spins`.

    The two sides take alternate cores, not just one each, which leaves room for runs side by side.
    """
    allowed = sorted(os.sched_getaffinity(0))
    if spins and len(allowed) > 1:
        os.sched_setaffinity(0, allowed[side::2])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
