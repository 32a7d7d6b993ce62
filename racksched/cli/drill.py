"""`racksched drill`: runs a rack with one fault, and prints which promises held."""

import argparse
from pathlib import Path

from racksched.base.output import check_writable
from racksched.cli import options
from racksched.cli.display import print_json, print_table, progress
from racksched.cli.report import conclude
from racksched.errors import InputError, require_extra
from racksched.rackfile.kinds import seconds

# The keys of `testbed.drills.DRILLS`, which is too slow to import for `--help`.
NAMES = (
    "loss",
    "server-crash",
    "switch-restart",
    "controller-restart",
    "reconfigure",
    "overflow",
    "surge",
    "black-hole",
    "hung-server",
    "rolling-restart",
    "cold-start",
)
HOST_NAMES = ("host-sharing", "host-restart", "host-neighbours")  # and those of `HOST_DRILLS`


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    parser.add_argument("drill", choices=NAMES + HOST_NAMES)
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_time_scale_option(parser, None)
    parser.add_argument(
        "--duration",
        type=options.checked(seconds("s")),
        help="wall-clock seconds of traffic (10, or what a rolling restart needs)",
    )
    parser.add_argument("--plot", type=Path, help="draw throughput and p99 to a PNG or SVG file")
    parser.add_argument(
        "--without-remedy", action="store_true", help="turn the remedy off, to see the drill fail"
    )


def run(args: argparse.Namespace) -> int:
    """Run the drill. Return 1 if a promise broke."""
    from racksched.testbed.drills import DRILLS
    from racksched.testbed.run import RunOptions

    if args.drill in HOST_NAMES:
        return _run_on_host(args)
    if not (args.rack or args.servers or args.workers):
        args.servers = "8"
    args.packets = args.packets or 3
    args.load = args.load or (None if args.rack else 0.6)
    kind = DRILLS[args.drill]
    args.policy = args.policy or (None if args.rack else kind.usual_policy)
    rack = options.rack_from(args)
    args.duration = args.duration or kind.usual_duration(rack)
    if args.plot:
        if args.plot.suffix.lower() not in (".png", ".svg"):
            raise InputError(f"--plot: cannot draw {args.plot}; end its name in .png or .svg")
        require_extra("matplotlib", "plot")
        check_writable(args.plot)
    chosen = RunOptions(
        args.switch, args.duration, args.seed, time_scale=args.time_scale, endpoints=args.endpoints
    )
    drill = kind(rack, chosen, remedy=not args.without_remedy)
    with progress(args.drill, drill.load.duration) as update:
        report = drill.run(update)
    if args.plot:
        from racksched.experiments.timeline import plot_timeline

        plot_timeline(report.offered, drill.events, args.drill, args.plot)
    status = conclude(rack, report.figures, args.json)
    if not args.json:
        _print_promises(report.figures["promises"])
    return status


def _run_on_host(args: argparse.Namespace) -> int:
    from racksched.testbed.drills.host import HOST_DRILLS

    given = args.rack or args.duration or args.plot or args.load or options.rack_flags(args)
    if given or args.switch not in (None, "auto", "xdp"):
        raise InputError(
            f"{args.drill} brings its own rack, traffic and XDP switch; "
            "give it no flags but --json and --without-remedy"
        )
    result = HOST_DRILLS[args.drill](remedy=not args.without_remedy).run()
    if args.json:
        print_json(result)
    else:
        figures = [(name, value) for name, value in result.items() if isinstance(value, int)]
        print_table(args.drill, ("figure", "value"), figures)
        _print_promises(result["promises"])
    return 1 if result["problems"] else 0


def _print_promises(promises: dict[str, bool]) -> None:
    for promise, held in promises.items():
        print(f"{'held ' if held else 'BROKE'}  {promise}")
