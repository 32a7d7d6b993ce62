"""Service-time distributions, in microseconds.

`parse_workload` turns the text of a class's `workload` into a `Workload`. The load generator draws
from it here, and the simulator copies its numbers into compiled code.
"""

import math
import random
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, lru_cache
from itertools import accumulate
from operator import mul
from pathlib import Path
from statistics import NormalDist

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError, quoted, unknown_name
from racksched.readers.layout import Hints
from racksched.readers.service_times import Reading, read_measurements

NO_HINTS = Hints()
_DISTRIBUTION = re.compile(r"([a-z]+)\s*\((.*)\)")
_CACHED_BYTES = 1 << 20  # a larger file is slow to read, so what it held is remembered
_MAX_TEXT = 255
_ROUNDING = 1e-9  # of a running sum of shares
_MODE_COUNTS = {"bimodal": 2, "trimodal": 3}
_SHARES_SLACK = 0.0101  # three times 33% is meant to be everything
_EXAMPLES = "exp(50), fixed(50), bimodal(90%-50,10%-500) or the path of a file of service times"
# The name, least and most of each second argument. A Pareto's mean is infinite from a shape of 1.
_SHAPES = {"lognormal": ("sigma", 0.01, 3.0), "pareto": ("shape", 1.01, 100.0)}


class Family(IntEnum):
    """How a workload's times are drawn."""

    LISTED = 0
    EXP = 1
    LOGNORMAL = 2
    PARETO = 3


@dataclass(frozen=True)
class Workload:
    """A distribution of service times.

    A listed one draws from `times_us`, each with its share in `shares`. In the other families, the
    only time is the mean.
    """

    name: str
    times_us: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    family: Family = Family.LISTED
    reading: Reading | None = None  # how its file was read, if it came from one
    shape: float = 0.0  # a lognormal's sigma, or a Pareto's alpha

    @property
    def exponential(self) -> bool:
        """Whether its family is `EXP`. Programs that call `load_rack` may read this."""
        return self.family == Family.EXP

    @cached_property
    def mean_us(self) -> float:
        """The mean service time."""
        return math.fsum(map(mul, self.times_us, self.shares))

    @cached_property
    def scale_us(self) -> float:
        """A lognormal's median, a Pareto's shortest time, and otherwise the mean."""
        if self.family == Family.LOGNORMAL:
            return self.mean_us * math.exp(-(self.shape**2) / 2)
        if self.family == Family.PARETO:
            return self.mean_us * (self.shape - 1) / self.shape
        return self.mean_us

    @cached_property
    def cumulative(self) -> Sequence[float]:
        """The running sum of `shares`."""
        return array("d", accumulate(self.shares))

    @cached_property
    def _in_order(self) -> tuple[Sequence[float], Sequence[float]]:
        """The times from the shortest, and the share of requests up to each."""
        if len(set(self.shares)) == 1:
            return sorted(self.times_us), self.cumulative
        times, shares = zip(*sorted(zip(self.times_us, self.shares, strict=True)), strict=True)
        return times, array("d", accumulate(shares))

    def quantile_us(self, fraction: float) -> float:
        """The time that `fraction` of the requests, above 0 and below 1, take at most."""
        match self.family:
            case Family.EXP:
                return -self.mean_us * math.log1p(-fraction)
            case Family.LOGNORMAL:
                return self.scale_us * math.exp(self.shape * NormalDist().inv_cdf(fraction))
            case Family.PARETO:
                return self.scale_us / math.pow(1 - fraction, 1 / self.shape)
        times, covered = self._in_order
        return times[bisect_left(covered, fraction - _ROUNDING, hi=len(times) - 1)]

    def share_within(self, time_us: float) -> float:
        """The share of the requests that take `time_us` or less."""
        if time_us <= 0:
            return 0.0
        match self.family:
            case Family.EXP:
                return -math.expm1(-time_us / self.mean_us)
            case Family.LOGNORMAL:
                return NormalDist().cdf(math.log(time_us / self.scale_us) / self.shape)
            case Family.PARETO:
                return 1 - math.pow(min(self.scale_us / time_us, 1), self.shape)
        times, covered = self._in_order
        within = bisect_right(times, time_us)
        return covered[within - 1] if within else 0.0

    def draw_us(self, rng: random.Random) -> float:
        """One service time, at random."""
        match self.family:
            case Family.EXP:
                return rng.expovariate(1 / self.mean_us)
            case Family.LOGNORMAL:
                return self.scale_us * rng.lognormvariate(0, self.shape)
            case Family.PARETO:
                return self.scale_us * rng.paretovariate(self.shape)
        covered = self.cumulative
        return self.times_us[bisect_right(covered, rng.random() * covered[-1], 0, len(covered) - 1)]


def is_distribution(text: str) -> bool:
    """Whether `text` has the form of a named distribution, rather than of a file's path."""
    return bool(_DISTRIBUTION.fullmatch(text.strip().lower()))


def parse_workload(text: str, folder: Path = Path(), hints: Hints = NO_HINTS) -> Workload:
    """A named distribution, or a file of measured service times relative to `folder`.

    `hints` say how to read a file. Raises InputError if `text` is neither, or the file is unclear.
    """
    text = text.strip()
    if len(text) > _MAX_TEXT or "\0" in text:
        raise InputError(f"workload {quoted(text)} is too long or not text; use {_EXAMPLES}")
    if match := _DISTRIBUTION.fullmatch(text.lower()):
        if hints != NO_HINTS:
            raise InputError(f"a column, unit or form describes a file, and {quoted(text)} is none")
        return _named(match[1], match[2])
    if not text or not (path := folder / text).is_file():
        raise InputError(f"workload {quoted(text)} is no distribution or file; use {_EXAMPLES}")
    if (status := path.stat()).st_size < _CACHED_BYTES:
        return _measured(text, path, hints)
    return _cached(text, path, hints, (status.st_ino, status.st_size, status.st_mtime_ns))


def _measured(name: str, path: Path, hints: Hints) -> Workload:
    times, shares, reading = read_measurements(path, hints)
    return Workload(name, times, shares, reading=reading)


@lru_cache(maxsize=4)
def _cached(name: str, path: Path, hints: Hints, version: object) -> Workload:
    """Read a file once for each `version` of it, however many racks are built from it."""
    return _measured(name, path, hints)


def _named(kind: str, arguments: str) -> Workload:
    if kind in ("exp", "fixed"):
        time = _service_time(arguments)
        family = Family.EXP if kind == "exp" else Family.LISTED
        return Workload(f"{kind}({time:g})", (time,), family=family)
    if kind in _SHAPES:
        return _heavy_tailed(kind, arguments)
    if kind in _MODE_COUNTS:
        return _modal(kind, arguments)
    raise InputError(unknown_name("distribution", kind, ["exp", "fixed", *_MODE_COUNTS, *_SHAPES]))


def _heavy_tailed(kind: str, arguments: str) -> Workload:
    name, low, high = _SHAPES[kind]
    if arguments.count(",") != 1:
        raise InputError(f"{kind} takes its mean and its {name}; write it like {kind}(50,1.5)")
    mean_text, shape_text = arguments.split(",")
    mean, shape = _service_time(mean_text), parse_number(shape_text)
    if not low <= shape <= high:
        raise InputError(f"a {name} of {shape:g} is out of range; use {low:g} to {high:g}")
    family = Family[kind.upper()]
    return Workload(f"{kind}({mean:g},{shape:g})", (mean,), family=family, shape=shape)


def _modal(kind: str, arguments: str) -> Workload:
    modes = [mode.partition("-") for mode in arguments.split(",")]
    if len(modes) != _MODE_COUNTS[kind] or not all(s.strip().endswith("%") for s, _, _ in modes):
        raise InputError(
            f"{kind} takes {_MODE_COUNTS[kind]} modes with commas between; write each like 90%-50"
        )
    shares = [parse_number(share) for share, _, _ in modes]
    times = tuple(_service_time(time) for _, _, time in modes)
    total = sum(shares)
    if abs(total - 1) > _SHARES_SLACK:
        raise InputError(f"the shares of {kind} add up to {total:.1%}; make them 100%")
    written = ",".join(f"{100 * s:g}%-{t:g}" for s, t in zip(shares, times, strict=True))
    return Workload(f"{kind}({written})", times, tuple(share / total for share in shares))


def _service_time(text: str) -> float:
    time = parse_duration_us(text)
    if not 0.01 <= time <= 60e6:
        raise InputError(f"a service time of {time:g} us is out of range; use 10ns to 60s")
    return time
