"""A heap of timers for the engines, which read no clock: a caller's retries, a server's deadlines.

Nearly all of them are cleared before they are due, and that is far cheaper here than cancelling
one of the event loop's. `Wakeup` is the one timer on the loop that stands for them all.
"""

import asyncio
import heapq
import math
import time
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)
_SPARE_ENTRIES = 256


class Timers(Generic[T]):
    """At most one timer for each owner."""

    def __init__(self) -> None:
        # A timer that is cleared or moved stays in the heap, and is skipped when it comes up.
        self._heap: list[tuple[float, int]] = []
        self._live: dict[int, tuple[float, T]] = {}

    def set(self, number: int, owner: T, when: float) -> None:
        """Set or move the timer of `owner`, whose `number` is its alone and also breaks ties."""
        self._live[number] = when, owner
        heapq.heappush(self._heap, (when, number))
        if len(self._heap) > 2 * len(self._live) + _SPARE_ENTRIES:
            self._heap = sorted((due, each) for each, (due, _) in self._live.items())

    def clear(self, number: int) -> None:
        """Unset an owner's timer, if it is set."""
        self._live.pop(number, None)

    def next_time(self) -> float:
        """Return when the first timer is due, or infinity if none is set."""
        heap = self._heap
        while heap:
            when, number = heap[0]
            timer = self._live.get(number)
            if timer and timer[0] == when:
                return when
            heapq.heappop(heap)
        return math.inf

    def first(self) -> T:
        """Return the owner of the timer whose time `next_time` has just given. It stays set."""
        _, number = self._heap[0]
        _, owner = self._live[number]
        return owner


class Wakeup:
    """Calls `ring` from the event loop, at the earliest time asked for since it last did."""

    def __init__(self, ring: Callable[[], object]) -> None:
        self._ring = ring
        self._when = math.inf
        self._handle: asyncio.TimerHandle | None = None

    def by(self, when: float) -> None:
        """See that it rings no later than `when`, on the monotonic clock."""
        if when < self._when:
            self.cancel()
            self._when = when
            loop = asyncio.get_running_loop()
            self._handle = loop.call_later(when - time.monotonic(), self._fire)

    def cancel(self) -> None:
        """Forget the times that were asked for."""
        if self._handle:
            self._handle.cancel()
        self._when, self._handle = math.inf, None

    def _fire(self) -> None:
        self._when, self._handle = math.inf, None
        self._ring()
