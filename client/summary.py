"""Turns the outcomes of a run into the figures of its report, in memory that does not grow."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from racksched.client.load import Observer, Outcome
from racksched.model.rack import Rack

MIN_OFFERED = 0.95
_WARM_UP = 0.1  # the share of a run that latencies leave out, while queues are still filling
_PERCENTILES = {"p50_us": 0.5, "p90_us": 0.9, "p99_us": 0.99, "p999_us": 0.999}
_RESULTS = ("completed", "lost", "refused", "failed")


def percentile_us(latencies: Sequence[float], fraction: float) -> float | None:
    """Return a percentile of sorted seconds, in microseconds, or None if there are none."""
    if not latencies:
        return None
    return round(latencies[math.ceil(fraction * len(latencies)) - 1] * 1e6, 1)


class Histogram:
    """Counts times in buckets that are each 0.1% wider than the last."""

    _BUCKETS_PER_E = 1000
    _SHORTEST = 1e-8  # seconds; anything shorter counts as this, which rounds to 0 µs

    def __init__(self, seconds: Iterable[float] = ()) -> None:
        self._counts: Counter[int] = Counter()
        self.add(seconds)

    def add(self, seconds: Iterable[float]) -> None:
        """Count more times."""
        scale, shortest = self._BUCKETS_PER_E, self._SHORTEST
        self._counts.update(
            [round(math.log(each if each > shortest else shortest) * scale) for each in seconds]
        )

    def merge(self, other: "Histogram") -> None:
        """Count the other's times too."""
        self._counts.update(other._counts)

    def percentile_us(self, fraction: float) -> float | None:
        """Return a percentile in microseconds, to within 0.05%, or None if it is empty."""
        remaining = math.ceil(fraction * self._counts.total())
        for bucket in sorted(self._counts):
            remaining -= self._counts[bucket]
            if remaining <= 0:
                return round(math.exp(bucket / self._BUCKETS_PER_E) * 1e6, 1)
        return None


@dataclass
class _Totals:
    """What is kept of one class of traffic, or of all."""

    results: Counter[str] = field(default_factory=Counter)
    per_server: Counter[str | None] = field(default_factory=Counter)
    latencies: Histogram = field(default_factory=Histogram)
    work: float = 0.0  # seconds of it that were completed after the warm-up

    def merge(self, other: "_Totals") -> None:
        self.results.update(other.results)
        self.per_server.update(other.per_server)
        self.latencies.merge(other.latencies)
        self.work += other.work


class Summary(Observer):
    """Summarises a load generator's outcomes as they come, and keeps none of them."""

    def __init__(self, rack: Rack) -> None:
        super().__init__()
        self._rack = rack
        self._classes = [_Totals() for _ in rack.traffic]
        self._lateness = Histogram()
        self._first_failure: bytes | None = None

    def take(self, outcomes: list[Outcome]) -> None:
        """Count outcomes. A synthetic request's reply is the name of the server that ran it."""
        self.count(outcomes, [each.reply.decode(errors="replace") for each in outcomes])

    def count(self, outcomes: Sequence[Outcome], servers: Iterable[str | None]) -> None:
        """Count outcomes, given the server that ran each."""
        start, end = _WARM_UP * self.offered.duration, self.offered.duration
        known = {server.name for server in self._rack.servers}
        latencies: list[list[float]] = [[] for _ in self._classes]
        for outcome, server in zip(outcomes, servers, strict=True):
            totals = self._classes[outcome.traffic]
            totals.results[outcome.result] += 1
            if outcome.result == "completed":
                totals.per_server[server if server in known else None] += 1
                if outcome.due >= start:
                    latencies[outcome.traffic].append(outcome.ended - outcome.due)
                if start <= outcome.ended <= end:
                    totals.work += outcome.work
            elif outcome.result == "failed" and self._first_failure is None:
                self._first_failure = outcome.reply
        for totals, seconds in zip(self._classes, latencies, strict=True):
            totals.latencies.add(seconds)
        self._lateness.add([each.sent - each.due for each in outcomes])

    def figures(self) -> dict[str, Any]:
        """Return the report's JSON keys, with any `problems` that make the run a failure."""
        offered, overall = self.offered, _Totals()
        for totals in self._classes:
            overall.merge(totals)
        sent = overall.results.total()
        share = sent / offered.planned if offered.planned else 1.0
        problems = []
        if share < MIN_OFFERED:
            problems.append(
                f"only {share:.0%} of the load was offered; raise --time-scale, or free the CPU"
            )
        if not offered.planned:
            problems.append("no request was due; raise --duration or --load")
        if self._first_failure is not None:
            reason = self._first_failure.decode()
            problems.append(f"{overall.results['failed']} requests failed: {reason}")
        return {
            **self._figures_of(overall),
            "classes": {
                traffic.name: self._figures_of(totals)
                for traffic, totals in zip(self._rack.traffic, self._classes, strict=True)
            },
            "time_scale": offered.time_scale,
            "offered": round(share, 4),
            "lateness_p50_us": self._lateness.percentile_us(0.5),
            "lateness_p99_us": self._lateness.percentile_us(0.99),
            "never_sent": max(offered.planned - sent, 0),
            "retries": offered.retries,
            "problems": problems,
        }

    def _figures_of(self, totals: _Totals) -> dict[str, Any]:
        measured_seconds = (1 - _WARM_UP) * self.offered.duration
        return {
            "sent": totals.results.total(),
            **{result: totals.results[result] for result in _RESULTS},
            **{key: totals.latencies.percentile_us(share) for key, share in _PERCENTILES.items()},
            "worker_share": round(totals.work / measured_seconds / self._rack.capacity, 4),
            "per_server": {each.name: totals.per_server[each.name] for each in self._rack.servers},
        }
