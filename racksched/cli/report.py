"""Prints the figures of a run, a drill or a lone client."""

from typing import Any

from racksched.cli.display import note, print_json, print_table

SWITCH_NAMES = {"bmv2": "BMv2", "builtin": "the built-in switch"}


def milliseconds(microseconds: float | None) -> str | None:
    return None if microseconds is None else f"{microseconds / 1000:.1f}"


def print_figures(figures: dict[str, Any]) -> None:
    classes = figures["classes"]
    counts = ("sent", "completed", "lost", "refused")
    where = f", emulated on {SWITCH_NAMES[figures['switch']]}" if "switch" in figures else ""
    print_table(
        f"Wall-clock latency{where}; time is stretched {figures['time_scale']:g} times",
        ("traffic", *counts, "p50 ms", "p99 ms", "workers' time"),
        [
            (
                name,
                *(each[count] for count in counts),
                *(milliseconds(each[key]) for key in ("p50_us", "p99_us")),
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


def conclude(figures: dict[str, Any], as_json: bool) -> int:
    """Print the figures and any problems, and give the exit status."""
    if as_json:
        print_json(figures)
    else:
        print_figures(figures)
    for problem in figures["problems"]:
        note(problem)
    return 1 if figures["problems"] else 0
