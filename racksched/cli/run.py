"""`racksched run`: sends a rack its traffic in a testbed, and prints the report."""

import argparse
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path

from racksched.cli import options
from racksched.cli.advice import advise_on_policy
from racksched.cli.display import progress
from racksched.cli.report import conclude
from racksched.cli.simulate import add_plot_option, check_plot, save_plot
from racksched.experiments.inputs import parameters_of
from racksched.experiments.over_time import TraceWindows
from racksched.model.trace import TraceRow
from racksched.simulator.settings import Settings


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
    add_plot_option(parser)
    parser.add_argument("--pcap", type=Path, help="save the switch's traffic to this file")


def run(args: argparse.Namespace) -> int:
    """Run the rack. Return 1 if the report has a problem, such as a lost request."""
    from racksched.experiments.trace import trace_file
    from racksched.testbed.run import RunOptions, run_rack

    rack = options.rack_from(args)
    check_plot(args)
    advise_on_policy(rack)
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
    windows = TraceWindows(rack) if args.plot else None
    with (
        trace_file(args.trace, args.force) if args.trace else nullcontext() as write,
        progress(f"{rack.policy} on {len(rack.servers)} servers", args.duration) as update,
    ):

        def on_rows(rows: Iterable[TraceRow]) -> None:
            listed = list(rows)
            if write:
                write(listed)
            if windows:
                windows.add(listed)

        figures = run_rack(rack, chosen, update, on_rows if write or windows else None).to_json()
    if windows:
        parameters = parameters_of(rack, Settings(seed=args.seed)) | {"requests": figures["sent"]}
        how = "emulated; times over the time scale"
        figures |= save_plot(args, rack, windows.windows(), parameters, how)
    return conclude(rack, figures, args.json)
