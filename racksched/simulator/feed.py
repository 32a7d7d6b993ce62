"""Supplies the compiled model with arrivals that are not plain Poisson ones.

Each class's arrivals are drawn, or read from their file, a block at a time, and merged in order of
time. Only a block for each class is ever in memory, however long the run. These are the vectorised
forms of `draw` in `racksched.model.arrivals`.
"""

import random
from collections.abc import Iterable, Iterator
from itertools import count, islice

import numpy as np

from racksched.model.arrivals import (
    SECOND_US,
    Bursts,
    ClosedLoop,
    Constant,
    Period,
    Poisson,
    Profile,
    Replay,
)
from racksched.model.rack import Rack, Traffic
from racksched.simulator.state import ARRIVAL, Table, World

BLOCK = 1 << 14  # arrivals
_PERIODS_AT_ONCE = 256
_TO_BE_DRAWN = -1.0  # as a size
Times = Iterator[tuple[Table, Table | float]]  # blocks of arrival times, with their sizes


def needs_feed(rack: Rack) -> bool:
    """False if every class is Poisson, since the model draws those faster by itself."""
    return not all(isinstance(each.arrivals, Poisson) for each in rack.traffic)


class Feed:
    """Refills `World.feed`, and closes the run when the arrivals end."""

    def __init__(self, rack: Rack, seed: int) -> None:
        kinds = [each.arrivals for each in rack.traffic]
        streams = {
            number: _blocks(rack, number, seed)
            for number, kind in enumerate(kinds)
            if not isinstance(kind, ClosedLoop)
        }
        replays = {number for number, kind in enumerate(kinds) if isinstance(kind, Replay)}
        self._blocks = _merged(streams, replays)
        self._callers_go_on = len(streams) < len(kinds) and not replays

    def refill(self, world: World) -> None:
        """Put in the next block, if the model has used up the last one."""
        run = world.run
        if run["closed"] or run["fed"] < run["feed_length"]:
            return
        block = next(self._blocks, None)
        if block is not None:
            world.feed[: len(block)] = block
            run["fed"], run["feed_length"], run["next_arrival"] = 0, len(block), block["time"][0]
        elif not self._callers_go_on:
            run["closed"], run["window_end"] = True, run["now"]


def _merged(streams: dict[int, Iterator[Table]], replays: set[int]) -> Iterator[Table]:
    """Blocks of all the classes' arrivals, in order. They end when the last replayed file does."""
    waiting = {number: np.zeros(0, ARRIVAL) for number in streams}
    while True:
        for number in [each for each, block in waiting.items() if not len(block)]:
            if (block := next(streams[number], None)) is None:
                del waiting[number]
            else:
                waiting[number] = block
        if not waiting or (replays and not replays & waiting.keys()):
            return
        # No class can still bring an arrival before the earliest end of a block.
        horizon = min(block["time"][-1] for block in waiting.values())
        ready = []
        for number, block in waiting.items():
            cut = np.searchsorted(block["time"], horizon, side="right")
            ready.append(block[:cut])
            waiting[number] = block[cut:]
        rows = ready[0]
        if len(ready) > 1:
            rows = np.concatenate(ready, dtype=ARRIVAL)
            rows = rows.take(np.argsort(rows["time"], kind="stable"))
        for start in range(0, len(rows), BLOCK):
            yield rows[start : start + BLOCK]


def _blocks(rack: Rack, number: int, seed: int) -> Iterator[Table]:
    """One class's arrivals. Each class has its own stream, so a change to another leaves it be."""
    traffic = rack.traffic[number]
    for times, sizes in _times(traffic, rack.arrival_rate(traffic), (seed, number)):
        if len(times):
            block = np.empty(len(times), ARRIVAL)
            block["time"], block["size"], block["traffic"] = times, sizes, number
            yield block


def _times(traffic: Traffic, rate_rps: float, seed: tuple[int, int]) -> Times:
    gap_us, kind = SECOND_US / rate_rps, traffic.arrivals
    if isinstance(kind, Replay):
        stretch = kind.stretch(rate_rps)
        for chunk in kind.read():
            sizes = _TO_BE_DRAWN if chunk.service_us is None else np.asarray(chunk.service_us)
            yield np.asarray(chunk.times_us) * stretch, sizes
    elif isinstance(kind, Constant):
        for first in count(1, BLOCK):
            yield np.arange(first, first + BLOCK) * gap_us, _TO_BE_DRAWN
    else:
        blocks = _poisson(gap_us, np.random.default_rng(seed))
        if isinstance(kind, Bursts | Profile):
            blocks = _within(kind.periods(random.Random(str(seed))), blocks)
        for times in blocks:
            yield times, _TO_BE_DRAWN


def _poisson(gap_us: float, rng: np.random.Generator) -> Iterator[Table]:
    last = 0.0
    while True:
        times = last + np.cumsum(rng.exponential(gap_us, BLOCK))
        last = times[-1]
        yield times


def _within(periods: Iterable[Period], steady: Iterator[Table]) -> Iterator[Table]:
    """Move each `steady` arrival to the time at which the area under the rate reaches its own."""
    periods = iter(periods)
    start_us, start_area, areas = 0.0, 0.0, next(steady)
    while some := list(islice(periods, _PERIODS_AT_ONCE)):
        length, first_rate, last_rate = np.array(some).T
        time_edges = start_us + np.cumsum([0, *length])
        area_edges = start_area + np.cumsum([0, *(length * (first_rate + last_rate) / 2)])
        slope = (last_rate - first_rate) / length
        start_us, start_area = time_edges[-1], area_edges[-1]
        while cut := np.searchsorted(areas, start_area):
            inside, areas = areas[:cut], areas[cut:] if cut < len(areas) else next(steady)
            index = np.searchsorted(area_edges, inside, side="right") - 1
            area, rate = inside - area_edges[index], first_rate[index]
            reached = np.sqrt(np.maximum(rate**2 + 2 * slope[index] * area, 0))
            yield time_edges[index] + 2 * area / (rate + reached)
