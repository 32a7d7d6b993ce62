"""Time-outs that nearly all get cleared, at a fraction of the cost of the event loop's timers."""

import asyncio
import time
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

T = TypeVar("T", bound=Hashable)
_SWEEP = 0.05


class Alarms(Generic[T]):
    """One alarm for each item. It gets a timer of its own only when its time is near."""

    def __init__(self, ring: Callable[[T], object]) -> None:
        self._ring = ring
        self._far: dict[T, float] = {}
        self._near: dict[T, asyncio.TimerHandle] = {}
        self._sweeper: asyncio.TimerHandle | None = None

    def set(self, item: T, when: float, now: float) -> None:
        """Times are on the monotonic clock. The item has no alarm yet."""
        if when - now <= 2 * _SWEEP:
            self._near[item] = asyncio.get_running_loop().call_later(when - now, self._fire, item)
            return
        self._far[item] = when
        if self._sweeper is None:
            self._sweeper = asyncio.get_running_loop().call_later(_SWEEP, self._sweep)

    def clear(self, item: T) -> None:
        if self._far.pop(item, None) is None and (timer := self._near.pop(item, None)):
            timer.cancel()

    def close(self) -> None:
        for timer in filter(None, (self._sweeper, *self._near.values())):
            timer.cancel()
        self._far, self._near, self._sweeper = {}, {}, None

    def _fire(self, item: T) -> None:
        del self._near[item]
        self._ring(item)

    def _sweep(self) -> None:
        now = time.monotonic()
        horizon = now + 2 * _SWEEP
        for item in [item for item, when in self._far.items() if when < horizon]:
            self.set(item, self._far.pop(item), now)
        loop = asyncio.get_running_loop()
        self._sweeper = loop.call_later(_SWEEP, self._sweep) if self._far else None
