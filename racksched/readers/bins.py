"""Collects any number of times in bounded memory, for files too long to keep whole."""

import math
from bisect import bisect_left
from collections.abc import Sequence

_BINS_IN_A_DOUBLING = 1024
_PENDING = 1 << 18


class TimeBins:
    """Merges times that are within 0.1% of each other into their mean, so the whole mean holds."""

    def __init__(self) -> None:
        self._bins: dict[float, list[float]] = {}  # by upper edge: how many, and their sum
        self._pending: list[float] = []

    def add(self, times: Sequence[float]) -> None:
        """Count these times. They wait in a list, since sorting many at once is much faster."""
        self._pending += times
        if len(self._pending) >= _PENDING:
            self._merge()

    def _merge(self) -> None:
        times, self._pending, start = sorted(self._pending), [], 0
        while start < len(times):
            edge = _upper_edge(times[start])
            end = bisect_left(times, edge, start)
            sums = self._bins.setdefault(edge, [0.0, 0.0])
            sums[0] += end - start
            sums[1] += math.fsum(times[start:end])
            start = end

    def points(self) -> tuple[list[float], list[float]]:
        """The times in order, and their weights."""
        self._merge()
        bins = [sums for _, sums in sorted(self._bins.items())]
        return [work / weight for weight, work in bins], [weight for weight, _ in bins]


def _upper_edge(time: float) -> float:
    """The top of the time's bin. Bins are evenly spaced within each power of two."""
    mantissa, exponent = math.frexp(time)
    steps = 2 * _BINS_IN_A_DOUBLING
    return math.ldexp((math.floor(mantissa * steps) + 1) / steps, exponent)
