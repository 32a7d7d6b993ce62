"""Latency and each server's load over the course of a simulation.

Pass a `Recorder` to `run.simulate`, which pauses the model at the end of each window for it.
"""

import math

import numpy as np

from racksched.errors import InputError
from racksched.model.arrivals import SECOND_US
from racksched.model.rack import Rack
from racksched.model.trace import Window
from racksched.simulator.histogram import COARSENESS, quantile
from racksched.simulator.layout import server_names
from racksched.simulator.settings import Settings
from racksched.simulator.state import Table, World
from racksched.simulator.traffic import expected_length_us

_USUAL_WINDOWS = 100
MAX_WINDOWS = 10_000


class Recorder:
    """Collects the `windows` of one simulation, warm-up included.

    `window_us` is their length. By default it is a round time that gives 100 to 250 of them.
    """

    def __init__(self, window_us: float | None = None) -> None:
        if window_us is not None and not window_us > 0:
            raise InputError(f"a window of {window_us} us is too short; use a time above 0")
        self.windows: list[Window] = []
        self._asked_us = window_us

    def begin(self, rack: Rack, settings: Settings) -> None:
        """Start afresh. Raises InputError if the run would have too many windows."""
        length_us = expected_length_us(rack, settings)
        self._window_us = self._asked_us or _round_down(length_us / _USUAL_WINDOWS)
        if length_us / self._window_us > MAX_WINDOWS:
            raise InputError(
                f"a run of about {length_us:,.0f} us has over {MAX_WINDOWS:,} such windows; "
                f"use windows of {math.ceil(length_us / MAX_WINDOWS)} us or more"
            )
        self.windows = []
        self._names = server_names(rack)
        self._failed = 0
        self._held_time: Table = np.zeros(len(self._names))

    @property
    def _start_us(self) -> float:
        return self.windows[-1].end_us if self.windows else 0.0

    @property
    def next_at(self) -> float:
        """When the window that is open ends."""
        # Requests may take far longer to end than to arrive, so the last window is open-ended.
        if len(self.windows) >= 2 * MAX_WINDOWS:
            return math.inf
        return (len(self.windows) + 1) * self._window_us

    def sample(self, world: World, is_last: bool) -> None:
        """Close the open window, if its time or the end of the run has come."""
        now, start_us = float(world.run["now"]), self._start_us
        if is_last:
            # A request that ends just as a window does would otherwise be in none.
            now = max(now, math.nextafter(start_us, math.inf))
        elif now < self.next_at:
            return
        held_time = world.servers["held_time"] + world.servers["held"] * now
        outstanding = dict.fromkeys(filter(None, self._names), 0.0)
        for name, mean in zip(
            self._names, (held_time - self._held_time) / (now - start_us), strict=True
        ):
            if name:
                outstanding[name] += max(float(mean), 0.0)
        completed, failed = int(world.recent.sum()), int(world.run["failed"])
        self.windows.append(
            Window(
                start_us=start_us,
                end_us=now,
                completed=completed,
                failed=failed - self._failed,
                throughput_rps=completed * SECOND_US / (now - start_us),
                p50_us=quantile(world.recent, 0.5, COARSENESS),
                p99_us=quantile(world.recent, 0.99, COARSENESS),
                outstanding=outstanding,
            )
        )
        self._held_time, self._failed = held_time, failed
        world.recent[:] = 0


def _round_down(time_us: float) -> float:
    """The nearest 1, 2 or 5 times a power of ten that is no greater."""
    power = 10.0 ** math.floor(math.log10(time_us))
    return next((each * power for each in (5, 2) if each * power <= time_us), power)
