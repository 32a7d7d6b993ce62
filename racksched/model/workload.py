"""Service-time distributions, in microseconds."""

import math
import random
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path

from racksched.base.units import parse_duration_us, parse_number
from racksched.errors import InputError, quoted, unknown_name
from racksched.model.service_times import read_service_times

_MODE_COUNTS = {"bimodal": 2, "trimodal": 3}
_EXAMPLES = "exp(50), fixed(50), bimodal(90%-50,10%-500) or the path of a file of service times"


@dataclass(frozen=True)
class Workload:
    """Either exponential with mean `times_us[0]`, or `times_us` drawn with `shares`."""

    name: str
    times_us: tuple[float, ...]
    shares: tuple[float, ...] = (1.0,)
    exponential: bool = False

    @cached_property
    def mean_us(self) -> float:
        return math.fsum(t * share for t, share in zip(self.times_us, self.shares, strict=True))

    @cached_property
    def cumulative(self) -> list[float]:
        return list(accumulate(self.shares))

    def quantile_us(self, fraction: float) -> float:
        if self.exponential:
            return -self.mean_us * math.log1p(-fraction)
        covered = 0.0
        for time, share in sorted(zip(self.times_us, self.shares, strict=True)):
            covered += share
            if covered >= fraction:
                return time
        return max(self.times_us)

    def draw_us(self, rng: random.Random) -> float:
        if self.exponential:
            return rng.expovariate(1 / self.mean_us)
        return rng.choices(self.times_us, cum_weights=self.cumulative)[0]


def parse_workload(text: str, folder: Path = Path()) -> Workload:
    """A named distribution, or a file of measured service times relative to `folder`."""
    text = text.strip()
    if len(text) > 255 or "\0" in text:
        raise InputError(f"workload {quoted(text)} is too long or not text; use {_EXAMPLES}")
    match = re.fullmatch(r"([a-z]+)\s*\((.*)\)", text.lower())
    if match:
        return _named(match[1], match[2])
    if not text or not (folder / text).is_file():
        raise InputError(f"workload {quoted(text)} is no distribution or file; use {_EXAMPLES}")
    times = read_service_times(folder / text)
    return Workload(text, times, (1 / len(times),) * len(times))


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
