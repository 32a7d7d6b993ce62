import argparse
from dataclasses import replace

from racksched.cli import options
from racksched.cli.display import note, print_json, print_table, progress
from racksched.cli.report import SWITCH_NAMES, milliseconds, stretching
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.errors import InputError
from racksched.rackfile.kinds import seconds

POLICIES = ("random", "power-of-k", "idle-first")
_LATENCIES = ("p50_us", "p90_us", "p99_us")


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    options.add_switch_option(parser)
    options.add_endpoints_option(parser)
    options.add_time_scale_option(parser, None)
    parser.add_argument(
        "--duration",
        type=options.checked(seconds("s")),
        help="wall-clock seconds of traffic for each policy (18; 4 with native ends on XDP)",
    )
    parser.set_defaults(load=0.85)


def run(args: argparse.Namespace) -> int:
    from racksched.testbed.run import RunOptions, run_rack, set_up

    if args.policy:
        raise InputError(f"--policy: demo compares {', '.join(POLICIES)}; for one, use run")
    if not (args.rack or args.servers or args.workers):
        args.servers = "8"
        args.workload = args.workload or "bimodal(90%-50,10%-500)"
    racks = [options.rack_from(args, policy=policy) for policy in POLICIES]
    chosen = RunOptions(
        args.switch, seed=args.seed, time_scale=args.time_scale, endpoints=args.endpoints
    )
    slowest = max((set_up(rack, chosen) for rack in racks), key=lambda setup: setup.time_scale)
    scale, fast = slowest.time_scale, (slowest.switch, slowest.endpoints) == ("xdp", "native")
    chosen = replace(chosen, time_scale=scale, duration=args.duration or (4 if fast else 18))
    runs = {}
    for rack in racks:
        with progress(rack.policy, chosen.duration) as update:
            runs[rack.policy] = run_rack(rack, chosen, update).to_json()
    print_workloads(racks[0], args.json)
    if args.json:
        print_json({"runs": runs, "workloads": workloads_json(racks[0])})
    else:
        rack, switch = racks[0], SWITCH_NAMES[runs["random"]["switch"]]
        counts = ("completed", "lost", "affinity_violations")
        print_table(
            f"\n{len(rack.servers)} servers, {rack.workers} workers, "
            f"{rack.traffic[0].workload.name} at load {args.load:g}\n"
            f"Emulated on {switch}; {stretching(scale)}",
            ("policy", "completed", "lost", "split", "p50 ms", "p90 ms", "p99 ms"),
            [
                (
                    policy,
                    *(each[key] for key in counts),
                    *(milliseconds(each[p]) for p in _LATENCIES),
                )
                for policy, each in runs.items()
            ],
        )
    for policy, each in runs.items():
        for warning in each["warnings"][:1]:
            note(f"warning: {policy}: {warning}")
    problems = [f"{policy}: {text}" for policy, each in runs.items() for text in each["problems"]]
    for problem in problems:
        note(problem)
    return 1 if problems else 0
