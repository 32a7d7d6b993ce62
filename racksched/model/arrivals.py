"""When the requests of a class of traffic arrive.

Each kind of arrivals gives only a shape in time. The rate comes from the class's load, so that one
shape can be swept over loads. The load generator calls `draw`, and the simulator has a vectorised
form of it in `simulator/feed.py`. Times are microseconds from the start, at the rack's own scale.
"""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, pairwise
from typing import NamedTuple, Protocol, TypeAlias

SECOND_US = 1e6


class Arrival(NamedTuple):
    """One request. It has a service time only if a replayed file gave it one."""

    time_us: float
    service_us: float | None = None


class Period(NamedTuple):
    """A time in which the rate changes evenly. Rates are multiples of the class's own."""

    length_us: float
    first_rate: float
    last_rate: float

    @property
    def area_us(self) -> float:
        """How long the class's own rate would take to bring as many arrivals."""
        return self.length_us * (self.first_rate + self.last_rate) / 2


@dataclass(frozen=True)
class Poisson:
    """Independent arrivals at a steady rate, as from many users."""

    def draw(self, rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
        """Yield arrivals for ever, `rate_rps` a second on average."""
        time_us = 0.0
        while True:
            time_us += rng.expovariate(rate_rps / SECOND_US)
            yield Arrival(time_us)


@dataclass(frozen=True)
class Constant:
    """Evenly spaced arrivals."""

    def draw(self, rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
        """Yield arrivals for ever, exactly `rate_rps` a second."""
        return (Arrival(number * SECOND_US / rate_rps) for number in count(1))


@dataclass(frozen=True)
class Bursts:
    """Poisson arrivals whose rate switches between calm and bursts: a two-state MMPP.

    Bursts take `share` of the time, last `length_us` on average, and arrive at `peak` times the
    mean rate. The rate between them is whatever keeps the mean.
    """

    peak: float = 2.0
    length_us: float = 1000.0
    share: float = 0.1

    def periods(self, rng: random.Random) -> Iterator[Period]:
        """Yield calm and burst by turns, for ever. Their lengths are exponential."""
        calm_us = self.length_us * (1 - self.share) / self.share
        calm_rate = max(1 - self.peak * self.share, 0.0) / (1 - self.share)
        while True:
            yield Period(rng.expovariate(1 / calm_us), calm_rate, calm_rate)
            yield Period(rng.expovariate(1 / self.length_us), self.peak, self.peak)

    def draw(self, rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
        """Yield arrivals for ever, `rate_rps` a second on average."""
        return _within(self.periods(rng), rate_rps, rng)


@dataclass(frozen=True)
class Profile:
    """Poisson arrivals whose rate steps, or ramps, from one point to the next.

    A point is a time and a share of the class's rate, which is therefore the profile's peak. The
    first point is at time 0, and the last one's rate holds from then on.
    """

    points: tuple[tuple[float, float], ...]
    ramps: bool = False

    @property
    def last_rate(self) -> float:
        """The share of the class's rate that holds after the last point."""
        return self.points[-1][1]

    @property
    def changing(self) -> list[Period]:
        """The periods up to the last point."""
        return [
            Period(end_us - start_us, rate, next_rate if self.ramps else rate)
            for (start_us, rate), (end_us, next_rate) in pairwise(self.points)
        ]

    def periods(self, rng: random.Random) -> Iterator[Period]:
        """Yield periods for ever, or until the last point if its rate is 0."""
        yield from self.changing
        while self.last_rate:
            yield Period(SECOND_US, self.last_rate, self.last_rate)

    def draw(self, rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
        """Yield arrivals, `rate_rps` a second at the peak."""
        return _within(self.periods(rng), rate_rps, rng)


class Chunk(Protocol):
    """Consecutive rows of a file of arrivals."""

    @property
    def times_us(self) -> Iterable[float]:
        """When each request arrived. Times never fall, within a chunk or between two."""

    @property
    def service_us(self) -> Iterable[float] | None:
        """Each request's service time, if the file has them."""


@dataclass(frozen=True)
class Replay:
    """The arrivals in a file, which `read` streams in chunks so that its size does not matter.

    `rate_rps` is the file's own rate. At any other, its times are stretched or squeezed to suit.
    """

    name: str
    count: int
    rate_rps: float
    read: Callable[[], Iterable[Chunk]]

    def stretch(self, rate_rps: float) -> float:
        """What the file's times are multiplied by, to arrive at `rate_rps`."""
        # A rate that has been turned into a load and back may differ in its last bits.
        return 1.0 if math.isclose(rate_rps, self.rate_rps) else self.rate_rps / rate_rps

    def draw(self, rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
        """Yield the file's arrivals, once."""
        stretch = self.stretch(rate_rps)
        for chunk in self.read():
            times_us = (time_us * stretch for time_us in chunk.times_us)
            if chunk.service_us is None:
                yield from map(Arrival, times_us)
            else:
                yield from map(Arrival, times_us, chunk.service_us)


@dataclass(frozen=True)
class ClosedLoop:
    """Callers that each wait for an answer, think, and call again.

    Thinking takes an exponential time with mean `think_us`. The rack's own speed sets the rate, so
    there is nothing to draw in advance, and the class's load is only an estimate.
    """

    callers: int
    think_us: float = 0.0


Arrivals: TypeAlias = Poisson | Constant | Bursts | Profile | Replay | ClosedLoop


def _within(periods: Iterable[Period], rate_rps: float, rng: random.Random) -> Iterator[Arrival]:
    """Poisson arrivals at a changing rate: steady ones, placed by the area under that rate."""
    start_us, area_us = 0.0, rng.expovariate(rate_rps / SECOND_US)
    for period in periods:
        slope = (period.last_rate - period.first_rate) / period.length_us
        while area_us < period.area_us:
            rate = math.sqrt(period.first_rate**2 + 2 * slope * area_us)
            yield Arrival(start_us + 2 * area_us / (period.first_rate + rate))
            area_us += rng.expovariate(rate_rps / SECOND_US)
        start_us += period.length_us
        area_us -= period.area_us
