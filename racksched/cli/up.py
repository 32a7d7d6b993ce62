import argparse
import time

from racksched.cli import options
from racksched.cli.display import note, print_json
from racksched.cli.report import SWITCH_NAMES


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_switch_option(parser)
    options.add_time_scale_option(parser, None)
    options.add_name_option(parser)
    options.add_metrics_option(parser)
    parser.add_argument("--no-agents", action="store_true", help="leave the servers to you")


def run(args: argparse.Namespace) -> int:
    from racksched.controller.metrics import serve_metrics
    from racksched.testbed.pacing import choose_time_scale
    from racksched.testbed.settings import Setup
    from racksched.testbed.testbed import Testbed

    rack = options.rack_from(args)
    scale = args.time_scale or choose_time_scale(rack)
    setup = Setup(rack, args.switch, scale, journals=False, agents=not args.no_agents)
    testbed = Testbed(setup, args.name)
    port = serve_metrics(args.metrics, testbed.status) if args.metrics else None
    with testbed:
        switch = testbed.setup.switch
        if args.json:
            print_json({"switch": switch, "time_scale": scale, "metrics_port": port})
        note(
            f"{args.name!r} is up on {SWITCH_NAMES[switch]}, with --time-scale {scale:g}. "
            "Try `racksched status`; Ctrl-C stops it."
        )
        while True:
            time.sleep(0.5)
            testbed.check()
