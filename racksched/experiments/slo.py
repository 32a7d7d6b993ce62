"""Limits on latency, such as "p99 within 2 ms", which a search for max load must meet."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from racksched.base.units import parse_duration_us
from racksched.errors import InputError, quoted, unknown_name
from racksched.model.rack import Rack

_BETWEEN_LIMITS = re.compile(r"(?<!\d),|,(?!\d)")  # not the comma in 1,500us
_PERCENTILE = re.compile(r"(?i)p([0-9]+(?:\.[0-9]+)?)")
_EXAMPLES = "write it like 2ms, p99.9=5ms or CLASS:p99=1ms"
_EVERY_CLASS = "each"

SloLike = str | float | Iterable[str]


@dataclass(frozen=True)
class Slo:
    """A limit on one percentile of latency, for the class called `traffic` or for all requests."""

    limit_us: float
    percentile: float = 99.0
    traffic: str | None = None

    @property
    def subject(self) -> str:
        """What is limited, such as "p99" or "get's p99.9"."""
        owner = f"{self.traffic}'s " if self.traffic else ""
        return f"{owner}p{self.percentile:g}"

    def __str__(self) -> str:
        return f"{self.subject} is within {self.limit_us:,.1f} µs"


def parse_slos(written: SloLike) -> tuple[Slo, ...]:
    """Read one limit or several. A bare number is in microseconds. Raises `InputError`."""
    texts = written if isinstance(written, Iterable) and not isinstance(written, str) else [written]
    slos = [_parse(part) for text in texts for part in _BETWEEN_LIMITS.split(str(text))]
    return tuple(dict.fromkeys(slos))


def _parse(text: str) -> Slo:
    *names, limit = re.split(r"\s*(?:<=|[:=<@≤])\s*", text.strip())
    names = [word for name in names for word in name.split()]
    percentile = 99.0
    if names and (match := _PERCENTILE.fullmatch(names[-1])):
        # People write p999 for p99.9.
        percentile = float(re.sub(r"^99(?=[0-9]+$)", "99.", match[1]))
        names.pop()
    if len(names) > 1:
        raise InputError(f"{quoted(text)} is not a limit; {_EXAMPLES}")
    if not 0 < percentile < 100:
        raise InputError(f"p{percentile:g} is out of range; use a percentile above 0 and below 100")
    try:
        limit_us = parse_duration_us(limit)
    except InputError:
        raise InputError(f"{quoted(text)} does not end in a duration; {_EXAMPLES}") from None
    if not limit_us:
        raise InputError(f"no request can meet a limit of 0; {_EXAMPLES}")
    return Slo(limit_us, percentile, names[0] if names else None)


def for_rack(slos: Sequence[Slo], rack: Rack) -> tuple[Slo, ...]:
    """Match the limits' classes to the rack's, and expand `each`. Raises `InputError`."""
    names = {traffic.name.lower(): traffic.name for traffic in rack.traffic}

    def matched(slo: Slo) -> Iterator[Slo]:
        if slo.traffic is None:
            yield slo
        elif slo.traffic.lower() in names:
            yield replace(slo, traffic=names[slo.traffic.lower()])
        elif slo.traffic.lower() == _EVERY_CLASS:
            yield from (replace(slo, traffic=name) for name in names.values())
        else:
            valid = [*names.values(), _EVERY_CLASS]
            raise InputError(f"slo: {unknown_name('class', slo.traffic, valid)}")

    return tuple(each for slo in slos for each in matched(slo))
