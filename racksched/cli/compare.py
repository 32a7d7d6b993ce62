import argparse
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.cli import options, simulate, sweep
from racksched.cli.display import print_json, print_table, progress
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.codegen.plan import MAX_SHORTEST
from racksched.errors import InputError, require_extra
from racksched.experiments.runners import runner
from racksched.experiments.sweep import LOADS, class_points, point_of, simulate_loads
from racksched.model.rack import BASELINES, POLICIES, Rack
from racksched.simulator.settings import Settings

if TYPE_CHECKING:
    from racksched.experiments.compare import Comparison
    from racksched.simulator.results import Result


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    sweep.add_policies_option(parser, "names or FILE.p4.j2, with commas between (all)")
    parser.add_argument(
        "--out", type=Path, help="draw p99 against load, for each class too, to a .png or .svg"
    )
    sweep.add_runner_options(parser)
    simulate.add_requests_option(parser, Settings.requests)
    simulate.add_model_options(parser)


def run(args: argparse.Namespace) -> int:
    if args.load:
        raise InputError("--load: compare searches for each policy's max load; leave it out")
    racks, ideal, settings = _racks(args), _with(args, "global"), simulate.settings_from(args)
    if args.out:
        sweep.check_picture(args.out)
    require_extra("numba", "simulator")
    from racksched.experiments.compare import compare

    simulate.warn_if_short(ideal, settings)
    with runner(args.jobs, args.cluster) as chosen:
        with progress(f"Comparing {len(racks)} policies", 1) as update:
            comparison = compare(racks, ideal, settings, chosen, update)
        if args.out:
            with progress("Drawing the curves", 1) as update:
                _draw(args.out, ideal, simulate_loads(racks, LOADS, settings, chosen, update))
    files = {"plot": str(args.out), "csv": str(args.out.with_suffix(".csv"))} if args.out else {}
    print_workloads(ideal, args.json)
    if args.json:
        given = {"seed": settings.seed, "workloads": workloads_json(ideal)}
        print_json(asdict(comparison) | given | files)
    else:
        _print(ideal, comparison)
        if files:
            print(f"wrote {' and '.join(files.values())}")
    return 0


def _racks(args: argparse.Namespace) -> dict[str, Rack]:
    """By name. The rack's own policy file or template is always among them."""
    own = simulate.model_rack_from(args)
    usual = [
        name
        for name in POLICIES + BASELINES
        if name != "shortest" or len(own.servers) <= MAX_SHORTEST
    ]
    racks = [_with(args, policy) for policy in args.policies or usual]
    if own.policy_file or args.policy:
        racks += [own] * (not own.custom_select and own not in racks)
    named = sweep.by_name(racks)
    if own.custom_select:
        name = re.sub(r"(\.p4)?(\.j2)?$", "", own.custom_select.name)
        named[f"{name} (custom_select)" if name in named else name] = own
    return named


def _with(args: argparse.Namespace, policy: str) -> Rack:
    """The rack under another policy, less the keys that only its own could take."""
    unfit = ["custom_select", *["hand_backs"] * (policy != "idle-first")]
    if policy not in ("power-of-k", "shortest"):
        unfit.append("tracking")
    flags = vars(args) | dict.fromkeys(unfit) | {"policy": policy}
    return simulate.model_rack_from(argparse.Namespace(**flags), without=unfit)


def _draw(out: Path, rack: Rack, results: "dict[tuple[str, float], Result]") -> None:
    whole = [point_of(name, result) for (name, _), result in results.items()]
    panels = {"All requests": whole} | (class_points(results) if rack.traffic[1:] else {})
    sweep.save_picture(out, f"{sweep.shape_of(rack)} (simulated)", panels, name_panels=True)


def _print(rack: Rack, comparison: "Comparison") -> None:
    from racksched.experiments.compare import rank

    def span(interval: tuple[float, float] | None) -> str | None:
        return interval and "{:.3f} to {:.3f}".format(*interval)

    print_table(
        f"Simulated: {sweep.shape_of(rack)}; "
        f"the highest load whose p99 is within {comparison.limit_us:.1f} µs",
        ("policy", "max load", "95% interval", "of the ideal", "requests/s", "hand-backs", "runs"),
        [
            (
                name,
                f"{each.max_load:.3f}",
                span(each.max_load_interval),
                None if each.share_of_ideal is None else f"{each.share_of_ideal:.2f}",
                f"{each.offered_rps:,.0f}",
                f"{each.hand_backs_per_request:.2f}" if each.hand_backs_per_request else None,
                "yes" if each.runs_on_switch else "no",
            )
            for name, each in sorted(comparison.policies.items(), key=lambda pair: rank(pair[1]))
        ],
    )
    for name, each in comparison.policies.items():
        if each.why_not and name not in BASELINES:
            print(f"{name} does not run here: {each.why_not}")
    if comparison.best:
        print(f"The best that your switch can run is {comparison.best}.")
    else:
        print("None of these both runs on your switch and meets the limit.")
