import argparse
import sys
import time
from typing import Any

from racksched.cli.display import print_json, print_table
from racksched.cli.options import add_json_option, add_name_option, ask_controller
from racksched.errors import InputError, RackSchedError


def configure(parser: argparse.ArgumentParser) -> None:
    add_name_option(parser)
    add_json_option(parser)
    parser.add_argument("--watch", action="store_true", help="redraw every second")


def _show(status: dict[str, Any]) -> None:
    print_table(
        f"Policy {status['policy']}",
        ("server", "address", "state", "load", "packets"),
        [
            (
                *(server[key] for key in ("name", "address", "state")),
                " ".join("-" if load is None else str(load) for load in server["load"].values()),
                server["packets"],
            )
            for server in status["servers"]
        ],
    )
    print(
        "ReqTable: {entries} of {slots} slots taken, {overflows} overflows, {reclaimed} reclaimed; "
        "{no_server} packets had no server".format(**status),
        flush=True,
    )


def run(args: argparse.Namespace) -> int:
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
