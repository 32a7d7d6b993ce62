"""`racksched simulate`: models one rack, and prints its latencies or its max load."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.cli import experiment_options, options
from racksched.cli.display import note, print_json, print_policy_figures, print_table
from racksched.cli.workloads import print_workloads
from racksched.errors import InputError
from racksched.experiments import api, over_time, saving
from racksched.experiments.inputs import Parameters, shape_of
from racksched.experiments.tables import TOGETHER
from racksched.model.rack import Rack
from racksched.model.trace import Window
from racksched.simulator.settings import Settings

if TYPE_CHECKING:
    from racksched.experiments.simulation import Simulation
    from racksched.simulator.results import Summary


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    experiment_options.add_model_options(parser, Settings.requests)
    experiment_options.add_jobs_option(parser)
    options.add_trace_option(parser)
    parser.add_argument(
        "--find-max-load",
        action="store_true",
        help="search for the highest load that meets --slo, or else whose p99 is within 1.2 times "
        "an idle rack's; --slo with no --load or --rate does this too",
    )
    add_plot_option(parser)


def add_plot_option(parser: argparse.ArgumentParser) -> None:
    """Add --plot, for a run over time, and the flags that go with it."""
    parser.add_argument(
        "--plot",
        type=Path,
        help="draw latency and each server's load over time to a .png, .svg or .pdf; "
        "the CSV goes beside it",
    )
    experiment_options.add_picture_options(parser)


def check_plot(args: argparse.Namespace) -> None:
    """Raise `InputError` if --plot could not be written when the run is over."""
    if not args.plot:
        return
    saving.check_picture(args.plot, named=True, force=args.force)
    if args.trace and args.trace.resolve() == args.plot.with_suffix(".csv").resolve():
        raise InputError(f"--plot saves its points to {args.trace}; give --trace another name")


def save_plot(
    args: argparse.Namespace, rack: Rack, windows: list[Window], parameters: Parameters, how: str
) -> dict[str, str]:
    """Draw --plot and save its points, and return their paths under their JSON keys."""
    title, kind = f"{rack.policy} on {shape_of(rack)} ({how})", saving.kind_of(args.plot)
    image = over_time.picture_of(windows, rack, title, kind, args.xlim, args.ylim)
    return saving.save_picture(args.plot, image, over_time.rows_of(windows, parameters))


def run(args: argparse.Namespace) -> int:
    """Simulate the rack and print the result. Returns the exit status."""
    check_plot(args)
    with experiment_options.working("Simulating") as update:
        result = api.simulate(
            options.description_from(args),
            find_max_load=args.find_max_load,
            trace=args.trace,
            force=args.force,
            progress=update,
            **experiment_options.keywords_from(args),
        )
        files = {}
        if args.plot:
            first_seed = result.parameters | {"seeds": 1}
            files = save_plot(args, result.rack, result.timeline, first_seed, "simulated")
    print_workloads(result.rack, args.json, warn=False)
    if args.json:
        print_json(result.to_json() | files)
    else:
        _print_max_load(result)
        _print_figures(result)
        _print_verdicts(result)
        print_policy_figures(vars(result))
        if files:
            print(f"wrote {' and '.join(files.values())}")
    experiment_options.print_warnings(result.warnings)
    if result.overloaded:
        note("the rack is overloaded, so these latencies are not steady ones; lower --load")
    return 0


def _print_max_load(result: "Simulation") -> None:
    if result.max_load is None:
        return
    limits = " and ".join(map(str, result.slos)) or f"p99 stays within {result.limit_us:.1f} µs"
    if not result.max_load:
        print(f"Max load 0.000: the search found no load at which {limits}")
        print(f"An idle rack's p99 is {result.idle_p99_us:.1f} µs.\n")
        return
    print(f"Max load {result.max_load:.3f}: {limits}")
    spread = ""
    if result.max_load_interval:
        low, high = result.max_load_interval
        spread = f"; over {result.seeds} seeds, the load's 95% interval is {low:.3f} to {high:.3f}"
    print(f"That is {result.max_rate_rps:,.0f} requests a second{spread}.\n")


def _print_figures(result: "Simulation") -> None:
    rack = result.rack
    parts: list[tuple[str, Summary]] = list(result.classes.items())
    if len(parts) > 1:
        parts.append((TOGETHER, result))
    repeats = f"; means of {result.seeds} seeds, with intervals across them"
    print_table(
        f"Simulated: {rack.policy}, {len(rack.servers)} servers, {rack.workers} workers, "
        f"load {result.load:.3g}{repeats if result.seeds > 1 else ''}",
        (
            *("traffic", "requests/s", "p50 µs", "p90 µs", "p99 µs", "95% interval", "p99.9 µs"),
            *("refused", "overloaded"),
        ),
        [
            (
                name,
                f"{each.throughput_rps:,.0f}",
                *(value and f"{value:.1f}" for value in (each.p50_us, each.p90_us, each.p99_us)),
                each.p99_interval_us and "{:.1f} to {:.1f}".format(*each.p99_interval_us),
                each.p999_us and f"{each.p999_us:.1f}",
                each.refused,
                "yes" if each.overloaded else "no",
            )
            for name, each in parts
        ],
    )
    if rack.hand_backs:
        print(f"hand-backs for each request: {result.hand_backs_per_request:.2f}")
    if result.retries_per_request or result.lost:
        print(f"retries for each request: {result.retries_per_request:.3f}; lost: {result.lost}")
        if result.first_try_p99_us:
            print(f"p99 of the requests that lost no packet: {result.first_try_p99_us:.1f} µs")


def _print_verdicts(result: "Simulation") -> None:
    for verdict in result.slos:
        measured = f"{verdict.measured_us:,.1f} µs" if verdict.measured_us else "unknown"
        outcome = "meets" if verdict.met else "misses"
        print(
            f"{verdict.subject} is {measured}, and {outcome} its limit of {verdict.limit_us:,g} µs"
        )
