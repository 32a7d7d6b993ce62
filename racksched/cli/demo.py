import argparse

from racksched.cli import options
from racksched.cli.display import note, print_json, print_table, progress
from racksched.cli.report import SWITCH_NAMES, milliseconds
from racksched.errors import InputError

POLICIES = ("random", "power-of-k", "idle-first")
_LATENCIES = ("p50_us", "p99_us")


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    options.add_switch_option(parser)
    options.add_duration_option(parser, 18)
    parser.set_defaults(load=0.85)


def run(args: argparse.Namespace) -> int:
    from racksched.testbed.pacing import PACKET_BUDGET, choose_time_scale
    from racksched.testbed.run import RunOptions, run_rack

    if args.policy:
        raise InputError(f"--policy: demo compares {', '.join(POLICIES)}; for one, use run")
    if not (args.rack or args.servers or args.workers):
        args.servers = "8"
        args.workload = args.workload or "bimodal(90%-50,10%-500)"
    racks = [options.rack_from(args, policy=policy) for policy in POLICIES]
    # A gentle packet rate, so that the tails are the policies' and not a busy machine's.
    scale = max(choose_time_scale(rack, budget=PACKET_BUDGET // 2) for rack in racks)
    chosen = RunOptions(args.switch, args.duration, args.seed, time_scale=scale)
    runs = {}
    for rack in racks:
        with progress(rack.policy, args.duration) as update:
            runs[rack.policy] = run_rack(rack, chosen, update).to_json()
    if args.json:
        print_json({"runs": runs})
    else:
        rack, switch = racks[0], SWITCH_NAMES[runs["random"]["switch"]]
        counts = ("completed", "lost", "affinity_violations")
        print_table(
            f"\n{len(rack.servers)} servers, {rack.workers} workers, "
            f"{rack.traffic[0].workload.name} at load {args.load:g}\n"
            f"Emulated on {switch}; time is stretched {scale:g} times",
            ("policy", "completed", "lost", "split", "p50 ms", "p99 ms"),
            [
                (
                    policy,
                    *(each[key] for key in counts),
                    *(milliseconds(each[p]) for p in _LATENCIES),
                )
                for policy, each in runs.items()
            ],
        )
    problems = [f"{policy}: {text}" for policy, each in runs.items() for text in each["problems"]]
    for problem in problems:
        note(problem)
    return 1 if problems else 0
