"""Prints the figures of a run, a drill or a lone client."""

from typing import Any

from racksched.cli.display import note, print_json, print_policy_figures, print_table
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.model.rack import Rack

SWITCH_NAMES = {"bmv2": "BMv2", "builtin": "the built-in switch", "xdp": "XDP"}


def milliseconds(microseconds: float | None) -> str | None:
    """Format a latency in milliseconds, to about three figures."""
    if microseconds is None:
        return None
    return f"{microseconds / 1000:.{3 if microseconds < 1000 else 2 if microseconds < 1e4 else 1}f}"


def stretching(scale: float) -> str:
    """Describe a time scale, for the title of a table."""
    return "at true speed" if scale == 1 else f"time is stretched {scale:g} times"


def print_figures(figures: dict[str, Any]) -> None:
    """Print a report as tables: each class of traffic, each server's share, and the counts."""
    classes = figures["classes"]
    counts = ("sent", "completed", "lost", "refused")
    where = f", emulated on {SWITCH_NAMES[figures['switch']]}" if "switch" in figures else ""
    print_table(
        f"Wall-clock latency{where}; {stretching(figures['time_scale'])}",
        ("traffic", *counts, "p50 ms", "p90 ms", "p99 ms", "workers' time"),
        [
            (
                name,
                *(each[count] for count in counts),
                *(milliseconds(each[key]) for key in ("p50_us", "p90_us", "p99_us")),
                f"{each['worker_share']:.1%}",
            )
            for name, each in classes.items()
        ],
    )

    def share(each: dict[str, Any], server: str) -> str:
        return f"{each['per_server'][server] / max(each['completed'], 1):.1%}"

    print_table(
        "Each server's share",
        ("server", "requests", *classes),
        [
            (server, count, *(share(each, server) for each in classes.values()))
            for server, count in figures["per_server"].items()
        ],
    )
    shown = ("affinity_violations", "reexecuted", "retries", "hand_backs", "overflows")
    print(", ".join(f"{key.replace('_', ' ')}: {figures[key]}" for key in shown if key in figures))
    print_policy_figures(figures)
    if figures.get("link_delay_us") is not None:
        print(
            "the testbed's own delays: links {link_delay_us:,.0f} µs one way; the generator was "
            "late by {lateness_p50_us:,.0f} µs at p50 and {lateness_p99_us:,.0f} µs at p99".format(
                **figures
            )
        )


def conclude(rack: Rack, figures: dict[str, Any], as_json: bool) -> int:
    """Print the figures and any problems, and give the exit status."""
    print_workloads(rack, as_json)
    if as_json:
        print_json(figures | {"workloads": workloads_json(rack)})
    else:
        print_figures(figures)
    for warning in figures.get("warnings", ()):
        note(f"warning: {warning}")
    for problem in figures["problems"]:
        note(problem)
    return 1 if figures["problems"] else 0
