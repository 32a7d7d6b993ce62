"""`racksched run`: sends a rack its traffic in a testbed, and prints the report."""

import argparse
from contextlib import nullcontext
from pathlib import Path

from racksched.cli import options
from racksched.cli.display import progress
from racksched.cli.report import conclude


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_duration_option(parser, 10)
    options.add_time_scale_option(parser, None)
    options.add_transport_option(parser)
    options.add_trace_option(parser)
    parser.add_argument("--pcap", type=Path, help="save the switch's traffic to this file")


def run(args: argparse.Namespace) -> int:
    """Run the rack. Return 1 if the report has a problem, such as a lost request."""
    from racksched.experiments.trace import trace_file
    from racksched.testbed.run import RunOptions, run_rack

    rack = options.rack_from(args)
    pcap = args.pcap.absolute() if args.pcap else None
    chosen = RunOptions(
        args.switch,
        args.duration,
        args.seed,
        args.transport,
        args.time_scale,
        pcap,
        endpoints=args.endpoints,
    )
    with (
        trace_file(args.trace) if args.trace else nullcontext() as on_rows,
        progress(f"{rack.policy} on {len(rack.servers)} servers", args.duration) as update,
    ):
        report = run_rack(rack, chosen, update, on_rows)
    return conclude(rack, report.to_json(), args.json)
