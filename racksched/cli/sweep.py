import argparse
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from racksched.base.output import check_writable, write_files
from racksched.cli import options, simulate
from racksched.cli.display import print_json, print_table, progress
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.errors import InputError, quoted, require_extra
from racksched.experiments import sweep
from racksched.experiments.runners import runner
from racksched.model.rack import Rack
from racksched.rackfile.kinds import integer
from racksched.rackfile.schema import LOAD, POLICY
from racksched.simulator.settings import Settings

IMAGE_KINDS = ("png", "svg")
_USUAL_POLICIES = ["random", "power-of-k", "idle-first"]


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    usual = ",".join(_USUAL_POLICIES)
    add_policies_option(parser, f"one curve for each ({usual}, and global in the simulator)")
    load = options.checked(LOAD)
    parser.add_argument(
        "--loads",
        type=lambda text: sorted(set(map(load, text.split(",")))),
        help="such as 0.5,0.7,0.9 (0.1 to 0.99; fewer on the testbed)",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("sweep.png"), help="a .png or .svg; the CSV goes beside it"
    )
    parser.add_argument("--source", choices=("simulator", "testbed"), default="simulator")
    add_runner_options(parser)
    simulate.add_requests_option(parser, 500_000)
    simulate.add_model_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_duration_option(parser, 10)


def add_policies_option(parser: argparse.ArgumentParser, meaning: str) -> None:
    policy = options.checked(POLICY)
    parser.add_argument(
        "--policies",
        type=lambda text: list(dict.fromkeys(map(policy, text.split(",")))),
        help=meaning,
    )


def add_runner_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=options.checked(integer(1, 1024)),
        help="simulations at a time (one for each core)",
    )
    parser.add_argument(
        "--cluster", metavar="ADDRESS", help="simulate on the Dask cluster of this scheduler"
    )


def by_name(racks: Sequence[Rack]) -> dict[str, Rack]:
    named: dict[str, Rack] = {}
    for rack in racks:
        if named.setdefault(rack.policy, rack).policy_file != rack.policy_file:
            raise InputError(f"two policy files are called {rack.policy}; rename one")
    return named


def check_picture(out: Path) -> None:
    if out.suffix.lower().removeprefix(".") not in IMAGE_KINDS:
        raise InputError(f"--out: {quoted(str(out))} is no picture; end it in .png or .svg")
    check_writable(out)
    check_writable(out.with_suffix(".csv"), (b"format,curve,",))
    require_extra("matplotlib", "plot")


def save_picture(
    out: Path, title: str, panels: Mapping[str, list[sweep.Point]], name_panels: bool = False
) -> None:
    """With its points in a CSV beside it."""
    from racksched.experiments.plot import latency_panel, render

    drawn = [latency_panel(name, points) for name, points in panels.items()]
    rows = [
        asdict(point) | ({"panel": name} if name_panels else {})
        for name, points in panels.items()
        for point in points
    ]
    image = render(title, drawn, out.suffix.lower().removeprefix("."))
    write_files(out.parent, {out.name: image, out.with_suffix(".csv").name: sweep.to_csv(rows)})


def run(args: argparse.Namespace) -> int:
    simulated = args.source == "simulator"
    racks, settings = _racks(args, simulated), simulate.settings_from(args)
    named, usual_loads = by_name(racks), sweep.LOADS if simulated else sweep.TESTBED_LOADS
    loads = args.loads or ([args.load] if args.load else usual_loads)
    shaped = settings != Settings(requests=args.requests, seed=args.seed)
    if not simulated and (shaped or args.cluster):
        raise InputError(
            "--cluster, --loss, --clients and --jbsq-bound shape only the simulator; "
            "remove them, or use --source simulator"
        )
    check_picture(args.out)
    if simulated:
        require_extra("numba", "simulator")
        simulate.warn_if_short(racks[0], settings)
    with progress(f"{len(racks) * len(loads)} points on the {args.source}", 1) as update:
        if simulated:
            with runner(args.jobs, args.cluster) as chosen:
                results = sweep.simulate_loads(named, loads, settings, chosen, update)
            points = [sweep.point_of(name, result) for (name, _), result in results.items()]
        else:
            from racksched.testbed.run import RunOptions

            how_to_run = RunOptions(args.switch, args.duration, args.seed, endpoints=args.endpoints)
            points = sweep.sweep_testbed(racks, loads, how_to_run, update)
    how = "simulated" if simulated else "emulated; latency over the time scale"
    workloads = ", ".join(dict.fromkeys(each.workload.name for each in racks[0].traffic))
    lossy = f"; requests that lost no packet at {settings.loss:.1%} loss" if settings.loss else ""
    save_picture(args.out, f"{shape_of(racks[0])} ({how})", {workloads[:70] + lossy: points})
    table = args.out.with_suffix(".csv")
    print_workloads(racks[0], args.json)
    if args.json:
        files = {"plot": str(args.out), "csv": str(table)}
        print_json(
            {**files, "workloads": workloads_json(racks[0]), "points": [*map(asdict, points)]}
        )
    else:
        _print(f"p99 in µs ({how}{lossy})", points)
        print(f"wrote {args.out} and {table}")
    return 0


def _racks(args: argparse.Namespace, simulated: bool) -> list[Rack]:
    for one, many in (("policy", "policies"), ("load", "loads")):
        if getattr(args, one) and getattr(args, many):
            raise InputError(f"--{one} and --{many} say the same thing; give only --{many}")
    usual = _USUAL_POLICIES + ["global"] * simulated
    policies = args.policies or ([args.policy] if args.policy else usual)
    racks = []
    for policy in policies:
        flags = vars(args) | {"policy": policy}
        if "idle-first" in policies and policy != "idle-first":
            flags["hand_backs"] = None
        racks.append(simulate.model_rack_from(argparse.Namespace(**flags)))
    return racks


def shape_of(rack: Rack) -> str:
    sizes = Counter(server.workers for server in rack.servers)
    if len(sizes) > 3:
        return f"{len(rack.servers)} servers, {rack.workers} workers"
    return " + ".join(f"{count}×{workers}" for workers, count in sizes.items()) + " workers"


def _print(title: str, points: list[sweep.Point]) -> None:
    rows: dict[float, list[str | None]] = {}
    for point in points:
        p99 = f"{point.p99_us:.1f}" if point.p99_us else None
        rows.setdefault(point.load, []).append("overloaded" if point.overloaded else p99)
    headings = ("load", *dict.fromkeys(point.curve for point in points))
    print_table(title, headings, [(f"{load:g}", *cells) for load, cells in rows.items()])
