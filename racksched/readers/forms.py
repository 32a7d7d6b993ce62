"""Turns the rows of a file of service times into a distribution.

A file's form is samples, a histogram, a CDF or percentiles. `rows` has already read each row's time
and weight, and this module checks that the weights make sense together.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, repeat

from racksched.readers.bins import TimeBins
from racksched.readers.layout import NAME_FORM, Weighing
from racksched.readers.rows import Points
from racksched.readers.source import Source

MAX_POINTS = 1_000_000
# A smaller file of samples is kept whole and in order.
KEPT_BYTES = 16 << 20
# Shares may be rounded, and a percentile table may stop at p99.
_SLACK = 0.0101


@dataclass
class Distribution:
    """Times and their weights, with what the file said about itself."""

    form: str
    times_us: list[float]
    weights: list[float] | None  # None if all are equal
    rows: int
    count: int | None  # of the requests that were measured, if the file says
    warnings: list[str] = field(default_factory=list)


def from_samples(source: Source, batches: Iterable[Points]) -> Distribution:
    """Make a distribution in which each row is one request. A long file is binned."""
    if source.size > KEPT_BYTES:
        bins, rows = TimeBins(), 0
        for batch in batches:
            bins.add(batch.times_us)
            rows += len(batch.times_us)
        return Distribution("samples", *bins.points(), rows, rows)
    times: list[float] = []
    last_line = 0
    for batch in batches:
        # Rounded so that 0.05ms is exactly 50us. Equal times share their memory.
        distinct = set(batch.times_us)
        rounded = dict(zip(distinct, map(round, distinct, repeat(6)), strict=True))
        times += map(rounded.__getitem__, batch.times_us)
        last_line = batch.lines[-1] if batch.lines else last_line
    found = Distribution("samples", times, None, len(times), len(times))
    if len(times) > 3 and math.isclose(math.fsum(times), 2 * times[-1], rel_tol=1e-6):
        found.warnings.append(
            source.at(last_line, "this is the sum of the times above; if it is a total, remove it")
        )
    return found


def gathered(source: Source, batches: Iterable[Points]) -> Points:
    """Join batches into one. Raises `InputError` if there are over `MAX_POINTS` rows."""
    times: list[float] = []
    weights: list[float] = []
    lines: list[int] = []
    for batch in batches:
        times += batch.times_us
        weights += batch.weights
        lines += batch.lines
        if len(times) > MAX_POINTS:
            raise source.error(
                lines[MAX_POINTS],
                f"a histogram or CDF may have {MAX_POINTS:,} rows; use wider bins, or samples",
            )
    return Points(times, weights, lines)


def from_weights(source: Source, points: Points, weighing: Weighing, percent: bool) -> Distribution:
    """Make a distribution from weighted rows. `percent` says that a weight had a % sign.

    Raises `InputError` if shares do not add up, or a CDF falls or stops short.
    """
    total = math.fsum(points.weights)
    adds_up = any(abs(total / whole - 1) <= _SLACK for whole in ([100] if percent else [1, 100]))
    if weighing == Weighing.EITHER:
        in_order = [
            weight for _, weight in sorted(zip(points.times_us, points.weights, strict=True))
        ]
        climbs = len(in_order) > 1 and in_order == sorted(in_order)
        weighing = Weighing.CUMULATIVE if climbs and not adds_up else Weighing.SHARES
    if weighing == Weighing.SHARES and not adds_up:
        raise source.error(
            points.lines[-1],
            f"the shares add up to {total:g}, not to 1 or 100; mend them, or head them `weight` "
            f"to have them scaled, or say samples with {NAME_FORM}",
        )
    if weighing in (Weighing.COUNTS, Weighing.SHARES):
        all_whole = all(weight.is_integer() for weight in points.weights)
        counted = weighing == Weighing.COUNTS and not percent and all_whole
        found = Distribution(
            "histogram", [], [], len(points.lines), int(total) if counted else None
        )
        return _filled(
            source, found, zip(points.times_us, points.weights, points.lines, strict=True)
        )
    return _from_cumulative(source, points, weighing, percent)


def _from_cumulative(
    source: Source, points: Points, weighing: Weighing, percent: bool
) -> Distribution:
    """Each time takes the whole step up to it, and nothing is drawn between two points."""
    levels, top = points.weights, max(points.weights)
    counted = weighing == Weighing.CUMULATIVE_COUNTS and top > 1 and not percent
    all_shares = 100 if percent or top > 1 + _SLACK else 1
    whole = top if counted else all_shares
    if weighing == Weighing.TAIL:
        levels = [whole - level for level in levels]
    steps = sorted(zip(points.times_us, levels, points.lines, strict=True))
    for (low, before, _), (high, level, line) in pairwise(steps):
        if level < before:
            raise source.error(
                line,
                f"the cumulative share falls between {low:g} and {high:g} µs; mend it, "
                f"or say histogram or samples with {NAME_FORM}",
            )
    time, reached, line = steps[-1]
    if top > whole * (1 + _SLACK):
        raise source.error(line, f"a cumulative share of {top:g} is over 100%; end it at 1 or 100")
    if reached < whole * (1 - _SLACK):
        raise source.error(
            line,
            f"the table stops at {100 * reached / whole:g}% of the requests, so the tail is "
            "unknown; add a row for 100%",
        )
    form = "percentiles" if weighing == Weighing.PERCENTILES else "cdf"
    found = Distribution(form, [], [], len(steps), round(top) if counted else None)
    if reached < whole * (1 - 1e-6):
        found.warnings.append(
            source.at(
                line,
                f"the table stops at {100 * reached / whole:g}%, so the slower requests are given "
                f"{time:g} µs too; add a row for 100%",
            )
        )
    steps[-1] = time, max(whole, reached), line
    rises = pairwise([(0.0, 0.0, 0), *steps])
    rows = ((time, level - before, line) for (_, before, _), (time, level, line) in rises)
    return _filled(source, found, rows)


def _filled(
    source: Source, found: Distribution, rows: Iterable[tuple[float, float, int]]
) -> Distribution:
    """Give `found` these rows of time, weight and line, with equal times merged."""
    weights: dict[float, float] = {}
    for time, weight, line in rows:
        if weight and time < 1e-6:
            raise source.error(line, "a service time must be above 0; give this bin's middle")
        if weight and math.isinf(time):
            raise source.error(line, "some requests have no upper bound; give the longest time")
        if weight:
            time = round(time, 6)
            weights[time] = weights.get(time, 0.0) + weight
    found.times_us = sorted(weights)
    found.weights = [weights[time] for time in found.times_us]
    return found
