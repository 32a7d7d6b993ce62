"""`racksched sweep`: measures latency against load or any other number, and draws it."""

import argparse
from pathlib import Path

from racksched.cli import experiment_options, options
from racksched.cli.display import print_json, print_policy_figures, print_table
from racksched.cli.experiment_options import METRICS
from racksched.cli.workloads import print_workloads
from racksched.errors import InputError
from racksched.experiments import api, saving
from racksched.experiments.inputs import shape_of
from racksched.experiments.plot import render
from racksched.experiments.points import Point
from racksched.experiments.sweep import Sweep

_USUAL_PICTURE = Path("sweep.png")


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_traffic_options(parser, takes_lists=True)
    usual = ",".join(api.SWEEP_POLICIES)
    experiment_options.add_variation_options(
        parser, f"one curve for each ({usual}, and global in the simulator)"
    )
    parser.add_argument("--loads", help="such as 0.5,0.7,0.9 (0.1 to 0.99; fewer on the testbed)")
    parser.add_argument("--rates", help="in place of loads, requests a second, such as 100k,200k")
    parser.add_argument(
        "--out", type=Path, help=f"a .png, .svg or .pdf; the CSV goes beside it ({_USUAL_PICTURE})"
    )
    experiment_options.add_metric_option(parser)
    experiment_options.add_picture_options(parser)
    parser.add_argument("--source", choices=api.SOURCES, default="simulator")
    experiment_options.add_runner_options(parser)
    experiment_options.add_model_options(parser, api.SWEEP_REQUESTS)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_duration_option(parser, 10)


def run(args: argparse.Namespace) -> int:
    """Run the sweep, save its picture and its points, and print them. Returns the exit status."""
    for one, many in (("policy", "policies"), ("load", "loads"), ("rate", "rates")):
        if getattr(args, one) and getattr(args, many):
            raise InputError(f"--{one} and --{many} say the same thing; give only --{many}")
    picture = args.out or _USUAL_PICTURE
    saving.check_picture(picture, named=args.out is not None, force=args.force)
    with experiment_options.working(f"Sweeping on the {args.source}") as update:
        result = api.sweep(
            options.description_from(args),
            loads=experiment_options.listed(args, "loads"),
            rates=experiment_options.listed(args, "rates"),
            source=args.source,
            switch=args.switch,
            endpoints=args.endpoints,
            duration=args.duration,
            cluster=args.cluster,
            progress=update,
            **experiment_options.keywords_from(args, lists=True),
        )
    how = "simulated" if args.source == "simulator" else "emulated; latency over the time scale"
    workloads = ", ".join(dict.fromkeys(str(p.parameters["workload"]) for p in result.points))
    lossy = any(point.parameters["loss"] for point in result.points) and args.metric == "p99"
    caveat = "; of the requests that lost no packet" if lossy else ""
    files = save_curves(args, picture, result, how, workloads[:70] + caveat)
    print_workloads(result.rack, args.json, warn=False)
    if args.json:
        print_json(files | result.to_json())
    else:
        _print(result, args.metric, how, caveat)
        print(f"wrote {' and '.join(files.values())}")
    experiment_options.print_warnings(result.warnings)
    return 0


def save_curves(
    args: argparse.Namespace,
    picture: Path,
    result: Sweep,
    how: str,
    first_title: str,
    by_panel: bool = False,
) -> dict[str, str]:
    """Draw a sweep, with a panel for each class too, and save its points beside the picture."""
    panels = [
        panel.within(args.xlim, args.ylim)
        for panel in result.panels(first_title, METRICS[args.metric], args.ylim)
    ]
    shapes = {
        (p.parameters["servers"], p.parameters["workers"], p.parameters["speeds"])
        for p in result.points
    }
    title = f"{shape_of(result.rack)} ({how})" if len(shapes) == 1 else how.capitalize()
    image = render(title, panels, saving.kind_of(picture))
    return saving.save_picture(picture, image, result.rows(by_panel))


def _print(result: Sweep, metric: str, how: str, caveat: str) -> None:
    what = "Requests a second" if metric == "throughput" else f"{metric} in µs"
    missed = "; * misses the SLO" if result.slos else ""
    if missed and caveat:
        missed += ", which counts every request"
    _print_points(f"{what} ({how}{caveat}{missed})", result.points_of(None), result.axis, metric)
    for name in result.classes:
        _print_points(f"{what}, for {name}", result.points_of(name), result.axis, metric)
    # The CSV has these for every point.
    for curve, last in {point.curve: point for point in result.points}.items():
        place = f"at {result.axis} {(last.figures() | last.parameters)[result.axis]:g}"
        print_policy_figures(vars(last), f"{place}, {curve}")


def _print_points(title: str, points: list[Point], axis: str, metric: str) -> None:
    cells: dict[str, dict[str, str | None]] = {}
    for point in points:
        figures = point.figures() | point.parameters
        place = f"{figures[axis]:,.0f}" if axis == "offered_rps" else f"{figures[axis]:g}"
        value = figures[METRICS[metric]]
        text = f"{value:.1f}{'*' if point.meets_slo is False else ''}" if value else None
        unsteady = point.overloaded and metric != "throughput"
        cells.setdefault(place, {})[point.curve] = "overloaded" if unsteady else text
    curves = list(dict.fromkeys(point.curve for point in points))
    rows = [(place, *map(row.get, curves)) for place, row in cells.items()]
    print_table(title, ("requests/s" if axis == "offered_rps" else axis, *curves), rows)
