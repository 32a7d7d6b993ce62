"""Random draws in the compiled model, from three SplitMix64 streams.

Traffic, the switch and loss each have their own, so one seed offers every policy the same requests.
Dependent requests and closed loops are the exception: they draw when an answer comes.
"""

import math

import numpy as np

from racksched.model.workload import Family
from racksched.simulator.jit import compiled
from racksched.simulator.state import Record, World

_STEP = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)
_EXP, _LOGNORMAL, _PARETO = int(Family.EXP), int(Family.LOGNORMAL), int(Family.PARETO)


@compiled
def _uniform(seed: np.uint64) -> float:
    """SplitMix64's output function, scaled to [0, 1)."""
    seed = (seed ^ (seed >> np.uint64(30))) * _MIX_1
    seed = (seed ^ (seed >> np.uint64(27))) * _MIX_2
    return float(np.int64((seed ^ (seed >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@compiled
def _for_traffic(run: Record) -> float:
    run.traffic_seed += _STEP
    return _uniform(run.traffic_seed)


@compiled
def below(run: Record, count: int) -> int:
    """A whole number from 0 to `count - 1`, from the switch's stream."""
    run.switch_seed += _STEP
    return int(_uniform(run.switch_seed) * count)


@compiled
def request_id(run: Record) -> int:
    """An ID for the next arrival. IDs are scattered, as those of many clients are.

    It depends on the arrival's number and on no stream, so that a replayed trace gets the same IDs.
    """
    return int(_uniform(np.uint64(run.born + 1) * _STEP) * 2.0**32)


@compiled
def dropped(world: World) -> bool:
    """Whether a link loses this packet."""
    if world.rules.loss == 0:
        return False
    world.run.loss_seed += _STEP
    return _uniform(world.run.loss_seed) < world.rules.loss


@compiled
def survivors(world: World, packets: int) -> int:
    """How many of these packets get across one link."""
    count = 0
    for _ in range(packets):
        if not dropped(world):
            count += 1
    return count


@compiled
def exponential(run: Record, mean: float) -> float:
    """An exponential time, from the traffic's stream."""
    return -mean * math.log(1.0 - _for_traffic(run))


@compiled
def traffic_class(world: World) -> int:
    """The class of a Poisson arrival."""
    chosen = 0
    if len(world.traffic) > 1:
        draw = _for_traffic(world.run)
        while chosen < len(world.traffic) - 1 and draw >= world.traffic[chosen].share:
            chosen += 1
    return chosen


@compiled
def service_time(world: World, traffic: Record) -> float:
    """The work that one request of a class asks for."""
    draw = _for_traffic(world.run)
    if traffic.family == _EXP:
        return float(-traffic.scale * math.log(1.0 - draw))
    if traffic.family == _PARETO:
        return float(traffic.scale * math.exp(-math.log(1.0 - draw) / traffic.shape))
    if traffic.family == _LOGNORMAL:
        # Box and Muller's transform makes a normal number from two uniform ones.
        angle = 2 * math.pi * _for_traffic(world.run)
        normal = math.sqrt(-2 * math.log(1.0 - draw)) * math.cos(angle)
        return float(traffic.scale * math.exp(traffic.shape * normal))
    low, high = traffic.first, traffic.last
    while low < high:
        middle = (low + high) >> 1
        if draw < world.shares[middle]:
            high = middle
        else:
            low = middle + 1
    return float(world.times[low])
