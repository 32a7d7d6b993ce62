"""Random draws. Traffic has its own stream, so one seed offers every policy the same requests."""

import math

import numpy as np

from racksched.simulator.jit import compiled
from racksched.simulator.state import Record, World

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


@compiled
def _uniform(seed: np.uint64) -> float:
    """SplitMix64's output function, scaled to [0, 1)."""
    seed = (seed ^ (seed >> np.uint64(30))) * _MIX_1
    seed = (seed ^ (seed >> np.uint64(27))) * _MIX_2
    return float(np.int64((seed ^ (seed >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@compiled
def _traffic(run: Record) -> float:
    run.traffic_seed += _STEP
    return _uniform(run.traffic_seed)


@compiled
def below(run: Record, count: int) -> int:
    run.switch_seed += _STEP
    return int(_uniform(run.switch_seed) * count)


@compiled
def request_id(run: Record) -> int:
    """Scattered, as those of many clients are, and taking nothing from any stream."""
    return int(_uniform(run.traffic_seed ^ _MIX_1) * 2.0**32)


@compiled
def dropped(w: World) -> bool:
    if w.rules.loss == 0:
        return False
    w.run.loss_seed += _STEP
    return _uniform(w.run.loss_seed) < w.rules.loss


@compiled
def survivors(w: World, packets: int) -> int:
    count = 0
    for _ in range(packets):
        count += not dropped(w)
    return count


@compiled
def exponential(run: Record, mean: float) -> float:
    return -mean * math.log(1.0 - _traffic(run))


@compiled
def flow(w: World) -> int:
    chosen = 0
    if len(w.flows) > 1:
        draw = _traffic(w.run)
        while chosen < len(w.flows) - 1 and draw >= w.flows[chosen].share:
            chosen += 1
    return chosen


@compiled
def service_time(w: World, of: Record) -> float:
    if of.exponential:
        return exponential(w.run, w.times[of.first])
    draw = _traffic(w.run)
    low, high = of.first, of.last
    while low < high:
        middle = (low + high) >> 1
        if draw < w.shares[middle]:
            high = middle
        else:
            low = middle + 1
    return float(w.times[low])
