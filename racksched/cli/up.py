"""`racksched up`: keeps a testbed running, for `exec`, `status` and the other commands to use."""

import argparse
import math
import time
from collections.abc import Iterator
from dataclasses import replace

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.cli.report import SWITCH_NAMES
from racksched.model.rack import Rack


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_time_scale_option(parser, None)
    options.add_name_option(parser)
    options.add_metrics_option(parser)
    parser.add_argument("--no-agents", action="store_true", help="leave the servers to you")


def run(args: argparse.Namespace) -> int:
    """Keep the rack up until a signal ends this process."""
    from racksched.controller.metrics import serve_metrics
    from racksched.testbed.pacing import USUAL_PACE
    from racksched.testbed.run import RunOptions, set_up
    from racksched.testbed.testbed import Testbed

    chosen = RunOptions(args.switch, time_scale=args.time_scale, endpoints=args.endpoints)
    # With no agents of ours, the ends are most likely Python's.
    setup = set_up(
        options.rack_from(args), chosen, USUAL_PACE.packets if args.no_agents else math.inf
    )
    scale = setup.time_scale
    testbed = Testbed(
        replace(setup, journals=False, agents=not args.no_agents, spin=False), args.name
    )
    port = serve_metrics(args.metrics, testbed.status) if args.metrics else None
    with testbed:
        switch = testbed.setup.switch
        if args.json:
            print_json(
                {
                    "switch": switch,
                    "endpoints": setup.endpoints,
                    "time_scale": scale,
                    "metrics_port": port,
                }
            )
        note(
            f"{args.name!r} is up on {SWITCH_NAMES[switch]}, with --time-scale {scale:g}. "
            "Try `racksched status`; Ctrl-C stops it."
        )
        for line in _advice(setup.rack, args):
            note(line)
        while True:
            time.sleep(0.5)
            testbed.check()
            while testbed.crashes:
                note(testbed.crashes.pop())


def _advice(rack: Rack, args: argparse.Namespace) -> Iterator[str]:
    """Say how to reach each stock service, and what in the rack file `up` does not act on."""
    exec_command = "racksched exec" if args.name == "rack" else f"racksched exec --name {args.name}"
    for service in rack.stock_services:
        where = f"{service.name} is at {service.address}, port {service.l4_port}"
        if service.command and not args.no_agents:
            yield f"{where}. Run a client with: {exec_command} {rack.clients[0].name} COMMAND"
        else:
            yield f"{where}. Start its servers with: {exec_command} {service.servers[0]} COMMAND"
    if rack.events:
        yield "The rack's events are timed from the start of its traffic, so only `run` plays them."
