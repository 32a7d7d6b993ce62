"""Turns the outcomes of a run into figures."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from racksched.client.load import Offered, Outcome
from racksched.model.rack import Rack

MIN_OFFERED = 0.95
_WARM_UP = 0.1
_PERCENTILES = {"p50_us": 0.5, "p90_us": 0.9, "p99_us": 0.99, "p999_us": 0.999}


def percentile_us(latencies: Sequence[float], fraction: float) -> float | None:
    """`latencies` are sorted seconds."""
    return (
        round(latencies[math.ceil(fraction * len(latencies)) - 1] * 1e6, 1) if latencies else None
    )


def summarize(
    rack: Rack, offered: Offered, server_of: Callable[[Outcome], str | None]
) -> dict[str, Any]:
    start, end = _WARM_UP * offered.duration, offered.duration

    def figures(outcomes: list[Outcome]) -> dict[str, Any]:
        results = Counter(outcome.result for outcome in outcomes)
        done = [outcome for outcome in outcomes if outcome.result == "completed"]
        latencies = sorted(each.ended - each.due for each in done if each.due >= start)
        served = Counter(map(server_of, done))
        work = sum(each.work for each in done if start <= each.ended <= end)
        return {
            "sent": len(outcomes),
            **{result: results[result] for result in ("completed", "lost", "refused", "failed")},
            **{key: percentile_us(latencies, share) for key, share in _PERCENTILES.items()},
            "worker_share": round(work / (end - start) / rack.workers, 4),
            "per_server": {server.name: served[server.name] for server in rack.servers},
        }

    summary = figures(offered.outcomes)
    summary["classes"] = {
        traffic.name: figures([each for each in offered.outcomes if each.traffic == index])
        for index, traffic in enumerate(rack.traffic)
    }
    share = len(offered.outcomes) / offered.planned if offered.planned else 1.0
    summary |= {"time_scale": offered.time_scale, "offered": round(share, 4)}
    lateness = sorted(max(each.sent - each.due, 0.0) for each in offered.outcomes)
    summary["lateness_p50_us"] = percentile_us(lateness, 0.5)
    summary["lateness_p99_us"] = percentile_us(lateness, 0.99)
    summary["never_sent"] = max(offered.planned - len(offered.outcomes), 0)
    summary |= {"retries": offered.retries, "problems": []}
    if share < MIN_OFFERED:
        summary["problems"].append(
            f"only {share:.0%} of the load was offered; raise --time-scale, or free the CPU"
        )
    if not offered.planned:
        summary["problems"].append("no request was due; raise --duration or --load")
    if failed := next((each for each in offered.outcomes if each.result == "failed"), None):
        summary["problems"].append(f"{summary['failed']} requests failed: {failed.reply.decode()}")
    return summary
