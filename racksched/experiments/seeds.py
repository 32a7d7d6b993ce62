"""Combines runs that differ only in their seed, and gives 95% intervals across them."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

Record = TypeVar("Record")
Interval = tuple[float, float]

# Student's t for 95% confidence, by degrees of freedom, where the series below is too rough.
_FEW_DEGREES = {1: 12.706, 2: 4.303, 3: 3.182, 4: 2.776, 5: 2.571}
_Z = statistics.NormalDist().inv_cdf(0.975)


def student_t(degrees: int) -> float:
    """How many standard errors a 95% interval reaches on each side of a mean."""
    if degrees in _FEW_DEGREES:
        return _FEW_DEGREES[degrees]
    # The Cornish-Fisher expansion (Abramowitz and Stegun, 26.7.5), good to 0.1% from here on.
    terms = (
        _Z,
        (_Z**3 + _Z) / 4,
        (5 * _Z**5 + 16 * _Z**3 + 3 * _Z) / 96,
        (3 * _Z**7 + 19 * _Z**5 + 17 * _Z**3 - 15 * _Z) / 384,
    )
    return sum(term / degrees**power for power, term in enumerate(terms))


def margin_of(samples: Sequence[float]) -> float:
    """Half the width of the 95% interval of the mean of two or more samples."""
    return student_t(len(samples) - 1) * statistics.stdev(samples) / math.sqrt(len(samples))


def interval_of(samples: Sequence[float | None]) -> Interval | None:
    """The 95% interval of a figure that is never negative. None if a run lacks the figure."""
    known = [each for each in samples if each is not None]
    if len(known) < max(len(samples), 2):
        return None
    mean, margin = statistics.fmean(known), margin_of(known)
    return max(mean - margin, 0.0), mean + margin


def combined(runs: Sequence[Record]) -> Record:
    """Merge results field by field: counts add up, figures are averaged, and any flag carries.

    A field such as `p99_interval_us` becomes the interval of `p99_us` across the runs.
    """
    first: Any = runs[0]
    if len(runs) == 1:
        return runs[0]
    changes = {}
    for name in (each.name for each in fields(first)):
        if "_interval" in name:
            figure = name.replace("_interval", "")
            changes[name] = interval_of([getattr(run, figure) for run in runs])
        elif name.endswith("percentiles"):
            changes[name] = _percentiles([getattr(run, name) for run in runs])
        else:
            changes[name] = _merged([getattr(run, name) for run in runs])
    merged: Record = replace(first, **changes)
    return merged


def _percentiles(tables: Sequence[dict[float, Any]]) -> Any:
    """Each table has a value and its interval for each percentile."""
    merged = {}
    for percentile in tables[0]:
        values = [table[percentile][0] for table in tables]
        merged[percentile] = _merged(values), interval_of(values)
    return merged


def _merged(values: Sequence[Any]) -> Any:
    first = values[0]
    if any(each is None for each in values):
        return None
    if isinstance(first, bool):
        return any(values)
    if isinstance(first, int):
        return sum(values)
    if isinstance(first, float):
        return first if len(set(values)) == 1 else statistics.fmean(values)
    if isinstance(first, dict):
        return {key: _merged([each[key] for each in values]) for key in first}
    return combined(values) if is_dataclass(first) else first
