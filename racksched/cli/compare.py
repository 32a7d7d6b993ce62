"""`racksched compare`: finds each policy's max load on a rack, and names the best."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.cli import experiment_options, options
from racksched.cli.display import print_json, print_policy_figures, print_table
from racksched.cli.sweep import save_curves
from racksched.cli.workloads import print_workloads
from racksched.experiments import api, saving
from racksched.experiments.inputs import shape_of
from racksched.experiments.sweep import ALL_REQUESTS
from racksched.model.rack import BASELINES
from racksched.simulator.settings import Settings

if TYPE_CHECKING:
    from racksched.experiments.compare import Comparison, Standing


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_traffic_options(parser, takes_lists=True)
    experiment_options.add_variation_options(
        parser, "names or FILE.p4.j2, with commas between (all)"
    )
    parser.add_argument(
        "--out",
        type=Path,
        help="draw p99 against load, for each class too, to a .png, .svg or .pdf",
    )
    experiment_options.add_metric_option(parser)
    experiment_options.add_picture_options(parser)
    experiment_options.add_runner_options(parser)
    experiment_options.add_model_options(parser, Settings.requests)


def run(args: argparse.Namespace) -> int:
    """Compare the policies and print their ranking. Returns the exit status."""
    if args.out:
        saving.check_picture(args.out, named=True, force=args.force)
    with experiment_options.working("Comparing policies") as update:
        result = api.compare(
            options.description_from(args),
            curves=args.out is not None,
            cluster=args.cluster,
            progress=update,
            **experiment_options.keywords_from(args, lists=True),
        )
    files = {}
    if result.curves:
        files = save_curves(args, args.out, result.curves, "simulated", ALL_REQUESTS, by_panel=True)
    print_workloads(result.rack, args.json, warn=False)
    if args.json:
        print_json(result.to_json() | files)
    else:
        for conditions in result.best_under:
            _print(result, conditions)
        if files:
            print(f"wrote {' and '.join(files.values())}")
    experiment_options.print_warnings(result.warnings)
    return 0


def _print(result: "Comparison", conditions: str) -> None:
    """Print the standings of the policies that ran under the same `conditions`."""

    def short(name: str) -> str:
        return name.removesuffix(f", {conditions}")

    names = [name for name in result.ranking if result.policies[name].conditions == conditions]
    standings = {short(name): result.policies[name] for name in names}
    _print_tables(result, conditions or shape_of(result.rack), standings)
    for name, each in standings.items():
        print_policy_figures(vars(each), name)
        if each.why_not and each.parameters["policy"] not in BASELINES:
            print(f"{name} does not run here: {each.why_not}")
        elif each.unchecked:
            print(f"{name} is unchecked: {each.unchecked}")
    best = result.best_under[conditions]
    if best:
        verb = "may be able to" if result.policies[best].unchecked else "can"
        print(f"The best that your switch {verb} run is {short(best)}.")
    else:
        print("None of these both runs on your switch and meets the limit.")
    ties = [
        f"{short(name)} can't be told apart from {' or '.join(map(short, lower))}."
        for place, name in enumerate(names)
        if (lower := [n for n in names[place + 1 :] if n in result.policies[name].tied_with])
    ]
    if ties:
        print(*ties, "More --seeds or --requests may tell them apart.", sep="\n")
    if len(result.best_under) > 1:
        print()


def _print_tables(result: "Comparison", rack: str, standings: "dict[str, Standing]") -> None:
    first = next(iter(standings.values()))
    limits = " and ".join(map(str, result.slos)) or f"p99 is within {first.limit_us:.1f} µs"
    repeats = f"; means of {result.seeds} seeds" if result.seeds > 1 else ""
    print_table(
        f"Simulated: {rack}; the highest load at which {limits}{repeats}",
        ("policy", "max load", "95% interval", "of the ideal", "requests/s", "hand-backs", "runs"),
        [
            (
                name,
                f"{each.max_load:.3f}",
                "{:.3f} to {:.3f}".format(*each.max_load_interval),
                None if each.share_of_ideal is None else f"{each.share_of_ideal:.2f}",
                f"{each.offered_rps:,.0f}",
                f"{each.hand_backs_per_request:.2f}" if each.hand_backs_per_request else None,
                "unchecked" if each.unchecked else "yes" if each.runs_on_switch else "no",
            )
            for name, each in standings.items()
        ],
    )
    if len(first.classes) > 1:
        latencies = ("p50_us", "p99_us", "p999_us")
        print_table(
            "Each class, at that load",
            ("policy", "traffic", "requests/s", "p50 µs", "p99 µs", "p99.9 µs"),
            [
                (
                    name,
                    traffic,
                    f"{own['offered_rps']:,.0f}",
                    *(own[key] and f"{own[key]:.1f}" for key in latencies),
                )
                for name, each in standings.items()
                for traffic, own in each.classes.items()
            ],
        )
