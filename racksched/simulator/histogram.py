"""Latencies in fixed memory: a bin is a float cut to 10 bits of mantissa, so within 0.05%."""

import math

import numpy as np

from racksched.simulator.jit import compiled
from racksched.simulator.state import Table

_DROPPED_BITS = 42
_FIRST = int(np.float64(2.0**-7).view(np.int64)) >> _DROPPED_BITS
BINS = 48 << 10  # from 8 ns to 25 days


@compiled
def bin_of(latency: float) -> int:
    bits = int(np.float64(latency).view(np.int64))
    nearest = (bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS
    return min(max(nearest - _FIRST, 0), BINS - 1)


def quantile(counts: Table, fraction: float) -> float | None:
    """None if nothing was counted."""
    covered = np.cumsum(counts, dtype=np.int64)
    if not covered[-1]:
        return None
    found = int(np.searchsorted(covered, math.ceil(fraction * int(covered[-1]))))
    return float(np.int64((found + _FIRST) << _DROPPED_BITS).view(np.float64))
