"""Service-time distributions, in microseconds."""

import math
import random
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import accumulate
from operator import mul
from pathlib import Path

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError, quoted, unknown_name
from racksched.readers.layout import Hints
from racksched.readers.service_times import Reading, read_measurements

NO_HINTS = Hints()
_DISTRIBUTION = re.compile(r"([a-z]+)\s*\((.*)\)")
_CACHED_BYTES = 1 << 20
_ROUNDING = 1e-9  # of a running sum of shares
_MODE_COUNTS = {"bimodal": 2, "trimodal": 3}
_EXAMPLES = "exp(50), fixed(50), bimodal(90%-50,10%-500) or the path of a file of service times"


@dataclass(frozen=True)
class Workload:
    """Either exponential with mean `times_us[0]`, or `times_us` drawn with `shares`."""

    name: str
    times_us: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    exponential: bool = False
    reading: Reading | None = None  # of a file

    @cached_property
    def mean_us(self) -> float:
        return math.fsum(map(mul, self.times_us, self.shares))

    @cached_property
    def cumulative(self) -> Sequence[float]:
        return array("d", accumulate(self.shares))

    @cached_property
    def _in_order(self) -> tuple[Sequence[float], Sequence[float]]:
        """The times from the shortest, and the share of requests up to each."""
        if len(set(self.shares)) == 1:
            return sorted(self.times_us), self.cumulative
        times, shares = zip(*sorted(zip(self.times_us, self.shares, strict=True)), strict=True)
        return times, array("d", accumulate(shares))

    def quantile_us(self, fraction: float) -> float:
        if self.exponential:
            return -self.mean_us * math.log1p(-fraction)
        times, covered = self._in_order
        return times[bisect_left(covered, fraction - _ROUNDING, hi=len(times) - 1)]

    def share_within(self, time_us: float) -> float:
        if self.exponential:
            return -math.expm1(-time_us / self.mean_us)
        times, covered = self._in_order
        return covered[within - 1] if (within := bisect_right(times, time_us)) else 0.0

    def draw_us(self, rng: random.Random) -> float:
        if self.exponential:
            return rng.expovariate(1 / self.mean_us)
        covered = self.cumulative
        return self.times_us[bisect_right(covered, rng.random() * covered[-1], 0, len(covered) - 1)]


def is_distribution(text: str) -> bool:
    return bool(_DISTRIBUTION.fullmatch(text.strip().lower()))


def parse_workload(text: str, folder: Path = Path(), hints: Hints = NO_HINTS) -> Workload:
    """A named distribution, or a file of measured service times relative to `folder`."""
    text = text.strip()
    if len(text) > 255 or "\0" in text:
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
    """A command that compares policies builds its rack once for each."""
    return _measured(name, path, hints)


def _named(kind: str, arguments: str) -> Workload:
    if kind in ("exp", "fixed"):
        time = _service_time(arguments)
        return Workload(f"{kind}({time:g})", (time,), exponential=kind == "exp")
    if kind not in _MODE_COUNTS:
        raise InputError(unknown_name("distribution", kind, ["exp", "fixed", *_MODE_COUNTS]))
    modes = [mode.partition("-") for mode in arguments.split(",")]
    if len(modes) != _MODE_COUNTS[kind] or not all(s.strip().endswith("%") for s, _, _ in modes):
        raise InputError(
            f"{kind} takes {_MODE_COUNTS[kind]} modes with commas between; write each like 90%-50"
        )
    shares = [parse_number(share) for share, _, _ in modes]
    times = tuple(_service_time(time) for _, _, time in modes)
    total = sum(shares)
    # Three times 33% is meant to be everything.
    if abs(total - 1) > 0.0101:
        raise InputError(f"the shares of {kind} add up to {total:.1%}; make them 100%")
    written = ",".join(f"{100 * s:g}%-{t:g}" for s, t in zip(shares, times, strict=True))
    return Workload(f"{kind}({written})", times, tuple(share / total for share in shares))


def _service_time(text: str) -> float:
    time = parse_duration_us(text)
    if not 0.01 <= time <= 60e6:
        raise InputError(f"a service time of {time:g} us is out of range; use 10ns to 60s")
    return time
