"""Latencies in fixed memory, so that a run of any length has percentiles.

A latency's bin is its floating-point form cut to 10 bits of mantissa, which is within 0.05% of it.
A timeline keeps a histogram for each window, so its bins are coarser: within 0.8%.
"""

import math

import numpy as np

from racksched.simulator.jit import compiled
from racksched.simulator.state import Table

_DROPPED_BITS = 42  # of a double's 52
_FIRST = int(np.float64(2.0**-7).view(np.int64)) >> _DROPPED_BITS
BINS = 48 << 10  # 48 powers of two, from 8 ns to 25 days
COARSENESS = 16  # bins in a coarse one
COARSE_BINS = BINS // COARSENESS + 1


@compiled
def bin_of(latency: float) -> int:
    """The nearest bin."""
    bits = int(np.float64(latency).view(np.int64))
    nearest = (bits + (1 << (_DROPPED_BITS - 1))) >> _DROPPED_BITS
    return min(max(nearest - _FIRST, 0), BINS - 1)


@compiled
def coarse_bin(fine_bin: int) -> int:
    """The nearest coarse bin."""
    return (fine_bin + COARSENESS // 2) // COARSENESS


def quantile(counts: Table, fraction: float, coarseness: int = 1) -> float | None:
    """The latency that `fraction` of those counted are within, or None if none were counted."""
    covered = np.cumsum(counts, dtype=np.int64)
    if not covered[-1]:
        return None
    found = int(np.searchsorted(covered, max(math.ceil(fraction * int(covered[-1])), 1)))
    return float(np.int64((found * coarseness + _FIRST) << _DROPPED_BITS).view(np.float64))
