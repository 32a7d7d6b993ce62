"""Lets the main thread wait for other threads, and still hear signals.

The kernel may give a signal to any thread, but Python runs its handler only in the main one, and
only when that next wakes. So the main thread must never sleep without a time limit.
"""

from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import TypeVar

Item = TypeVar("Item")

SIGNAL_POLL = 0.2  # seconds


def next_item(queue: SimpleQueue[Item]) -> Item:
    """Take an item from the queue, however long that takes. A signal's handler may raise."""
    while True:
        with suppress(Empty):
            return queue.get(timeout=SIGNAL_POLL)
