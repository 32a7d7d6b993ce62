"""`racksched status`: shows what the running controller sees of its switch and servers."""

import argparse
import sys
import time
from typing import Any

from racksched.cli.display import print_json, print_table
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.errors import InputError, RackSchedError

_SETBACKS = ("failed", "refused", "expired")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments to `parser`."""
    add_name_option(parser)
    add_json_option(parser)
    parser.add_argument("--watch", action="store_true", help="redraw every second")


def _why(server: dict[str, Any]) -> str:
    if server["reason"] == "warming":
        return f"warming, {server['share']:.0%}"
    if server["retry_in"] is not None:
        return f"{server['reason']}, retry in {server['retry_in']:.0f} s"
    return server["reason"] or ""


def _show(status: dict[str, Any]) -> None:
    print_table(
        f"Policy {status['policy']}",
        ("server", "address", "state", "why", "load", "packets", *_SETBACKS),
        [
            (
                *(server[key] for key in ("name", "address", "state")),
                _why(server),
                " ".join("-" if load is None else str(load) for load in server["load"].values()),
                server["packets"],
                *(server["results"][key] for key in _SETBACKS),
            )
            for server in status["servers"]
        ],
    )
    # A controller of an earlier release says nothing of its switch.
    if summary := status.get("switch", {}).get("summary"):
        print(summary)
    if status["links_down"]:
        print(f"No link to {', '.join(status['links_down'])}: check the cable, speed and fec.")
    if status["failing_open"]:
        print(
            "Failing open: no heartbeat reaches the switch, so silent servers still get requests."
        )
    dropped = (
        "Dropped: {rejected} invalid requests, {unroutable} with no route, {filtered} filtered"
    )
    print(dropped.format(**status["drops"]))
    print(
        "ReqTable: {entries} of {slots} slots taken, {overflows} overflows, {reclaimed} reclaimed; "
        "{no_server} packets had no server".format(**status),
        flush=True,
    )


def run(args: argparse.Namespace) -> int:
    """Print the status once, or every second with --watch."""
    if args.json and args.watch:
        raise InputError("--json prints one object; leave out --watch")
    (print_json if args.json else _show)(ask_controller(args, "status"))
    while args.watch:
        time.sleep(1)
        print("\033[H\033[J" if sys.stdout.isatty() else "\n", end="")
        try:
            _show(ask_controller(args, "status"))
        except RackSchedError as error:
            print(error, flush=True)
    return 0
