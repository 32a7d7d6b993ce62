"""`racksched status`: shows what the running controller sees of its switch and servers."""

import argparse
import sys
import time
from collections.abc import Callable
from operator import itemgetter
from typing import Any

from racksched.cli.display import print_json, print_policy_figures, print_table
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.errors import InputError, RackSchedError

_DROPS = {
    "rejected": "invalid requests",
    "unroutable": "with no route",
    "filtered": "filtered",
    "malformed": "malformed",
    "unmatched": "that matched no request",
    "no_port": "for want of a free port",
}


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
    if server["state"] == "active" and server.get("down_for"):
        return f"down for {', '.join(server['down_for'])}"
    return server["reason"] or ""


def _probes(server: dict[str, Any]) -> str:
    verdicts = []
    for service, probe in server["probes"].items():
        verdict = {True: "ok", False: probe["failure"], None: "not yet"}[probe["passing"]]
        verdicts.append(f"{service}: {verdict}" if len(server["probes"]) > 1 else verdict)
    return ", ".join(verdicts)


def _numbers(counts: dict[str, int | None]) -> str:
    return " ".join("-" if count is None else str(count) for count in counts.values())


def _columns(servers: list[dict[str, Any]]) -> dict[str, Callable[[dict[str, Any]], object]]:
    """Return the table's headings and how to fill each, leaving out what no server has."""
    columns: dict[str, Callable[[dict[str, Any]], object]] = {
        "server": itemgetter("name"),
        "address": itemgetter("address"),
        "state": itemgetter("state"),
        "why": _why,
    }
    if any(server.get("outstanding") for server in servers):
        columns["requests"] = itemgetter("requests")
        columns["outstanding"] = lambda server: _numbers(server["outstanding"])
        columns["failed"] = lambda server: server["results"]["failed"]
        columns["probe"] = _probes
    if any(server["heard"] or not server.get("outstanding") for server in servers):
        columns["load"] = lambda server: _numbers(server["load"])
        columns["packets"] = itemgetter("packets")
        columns["failed"] = lambda server: server["results"]["failed"]
        columns["refused"] = lambda server: server["results"]["refused"]
        columns["expired"] = lambda server: server["results"]["expired"]
    return columns


def _show(status: dict[str, Any]) -> None:
    columns = _columns(status["servers"])
    rows = [[cell(server) for cell in columns.values()] for server in status["servers"]]
    print_table(f"Policy {status['policy']}", list(columns), rows)
    print_policy_figures(status, "The policy")
    # A controller of an earlier release says nothing of its switch.
    if summary := status.get("switch", {}).get("summary"):
        print(summary)
    if status["links_down"]:
        print(f"No link to {', '.join(status['links_down'])}: check the cable, speed and fec.")
    if services := status.get("services_failing_open"):
        names = ", ".join(services)
        print(f"Failing open: every server of {names} fails its probe, so all still get requests.")
    elif status["failing_open"]:
        print(
            "Failing open: no heartbeat reaches the switch, so silent servers still get requests."
        )
    drops = status["drops"]
    counts = [f"{drops[reason]} {words}" for reason, words in _DROPS.items() if reason in drops]
    print(f"Dropped: {', '.join(counts)}")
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
