import argparse
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from racksched.base.output import check_writable, write_files
from racksched.cli import options, simulate
from racksched.cli.display import print_json, print_table, progress
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.errors import InputError, quoted, require_extra
from racksched.experiments import sweep
from racksched.model.rack import Rack
from racksched.rackfile.kinds import integer
from racksched.rackfile.schema import LOAD, POLICY
from racksched.simulator.settings import Settings

IMAGE_KINDS = ("png", "svg")
_USUAL_POLICIES = ["random", "power-of-k", "idle-first"]


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    policy, load = options.checked(POLICY), options.checked(LOAD)
    parser.add_argument(
        "--policies",
        type=lambda text: list(dict.fromkeys(map(policy, text.split(",")))),
        help=f"one curve for each ({','.join(_USUAL_POLICIES)}, and global in the simulator)",
    )
    parser.add_argument(
        "--loads",
        type=lambda text: sorted(set(map(load, text.split(",")))),
        help="such as 0.5,0.7,0.9 (0.1 to 0.99; fewer on the testbed)",
    )
    parser.add_argument(
        "--out", type=Path, default=Path("sweep.png"), help="a .png or .svg; the CSV goes beside it"
    )
    parser.add_argument("--source", choices=("simulator", "testbed"), default="simulator")
    add_jobs_option(parser)
    simulate.add_requests_option(parser, 500_000)
    simulate.add_model_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_duration_option(parser, 10)


def add_jobs_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--jobs",
        type=options.checked(integer(1, 1024)),
        help="simulations at a time (one for each core)",
    )


def run(args: argparse.Namespace) -> int:
    simulated = args.source == "simulator"
    racks, settings = _racks(args, simulated), simulate.settings_from(args)
    usual_loads = sweep.LOADS if simulated else sweep.TESTBED_LOADS
    loads = args.loads or ([args.load] if args.load else usual_loads)
    kind = args.out.suffix.lower().removeprefix(".")
    if kind not in IMAGE_KINDS:
        raise InputError(f"--out: {quoted(str(args.out))} is no picture; end it in .png or .svg")
    if not simulated and settings != Settings(requests=args.requests, seed=args.seed):
        raise InputError(
            "--loss, --clients and --jbsq-bound shape only the simulator; "
            "remove them, or use --source simulator"
        )
    table = args.out.with_suffix(".csv")
    check_writable(args.out)
    check_writable(table, (b"format,curve,",))
    require_extra("matplotlib", "plot")
    if simulated:
        require_extra("numba", "simulator")
        simulate.warn_if_short(racks[0], settings)
    from racksched.experiments.plot import latency_panel, render

    with progress(f"{len(racks) * len(loads)} points on the {args.source}", 1) as update:
        if simulated:
            points = sweep.sweep_simulator(racks, loads, settings, args.jobs, update)
        else:
            from racksched.testbed.run import RunOptions

            chosen = RunOptions(args.switch, args.duration, args.seed, endpoints=args.endpoints)
            points = sweep.sweep_testbed(racks, loads, chosen, update)
    how = "simulated" if simulated else "emulated; latency over the time scale"
    workloads = ", ".join(dict.fromkeys(each.workload.name for each in racks[0].traffic))
    lossy = f"; requests that lost no packet at {settings.loss:.1%} loss" if settings.loss else ""
    panel = latency_panel(workloads[:70] + lossy, points)
    image = render(f"{_shape(racks[0])} ({how})", [panel], kind)
    write_files(args.out.parent, {args.out.name: image, table.name: sweep.points_csv(points)})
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


def _shape(rack: Rack) -> str:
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
