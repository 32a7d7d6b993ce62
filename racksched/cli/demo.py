"""`racksched demo`: runs three policies on the same arrivals, and prints one table."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from racksched.cli import options
from racksched.cli.display import note, print_json, print_table, progress
from racksched.cli.report import SWITCH_NAMES, milliseconds, stretching
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack
from racksched.rackfile.kinds import seconds

if TYPE_CHECKING:
    from racksched.testbed.run import RunOptions

POLICIES = ("random", "power-of-k", "idle-first")
_COUNTS = ("completed", "lost", "affinity_violations")
_LATENCIES = ("p50_us", "p90_us", "p99_us")
_FAST_SECONDS, _SLOW_SECONDS = 5, 18
# A virtual machine stalls for a few milliseconds several times a second. The demo is about tails,
# so it stretches the mean service time to this, beside which such a stall is small.
_STEADY_MEAN_US = 3800


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the command's arguments."""
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    options.add_switch_option(parser)
    parser.add_argument(
        "--prefer-xdp",
        action="store_true",
        help="use XDP if it runs on this machine; otherwise say why not, and use --switch",
    )
    options.add_endpoints_option(parser)
    options.add_time_scale_option(parser, None)
    parser.add_argument(
        "--duration",
        type=options.checked(seconds("s")),
        help=f"wall-clock seconds of traffic for each policy ({_SLOW_SECONDS}; "
        f"{_FAST_SECONDS} with native ends on XDP)",
    )
    parser.set_defaults(load=0.85)


def run(args: argparse.Namespace) -> int:
    """Run each policy in turn. Return 1 if any run had a problem."""
    from racksched.testbed.run import run_rack

    if args.policy:
        raise InputError(f"--policy: demo compares {', '.join(POLICIES)}; for one, use run")
    if not (args.rack or args.servers or args.workers):
        args.servers = "8"
        args.workload = args.workload or "bimodal(90%-50,10%-500)"
    racks = [options.rack_from(args, policy=policy) for policy in POLICIES]
    chosen = _on_the_best_switch(racks, args)
    runs = {}
    for rack in racks:
        with progress(rack.policy, chosen.duration) as update:
            runs[rack.policy] = run_rack(rack, chosen, update).to_json()
    print_workloads(racks[0], args.json)
    if args.json:
        print_json({"runs": runs, "workloads": workloads_json(racks[0])})
    else:
        _print_runs(racks[0], args.load, runs)
    # The runs share a machine and a length, so one run's warning stands for them all.
    if warnings := [text for each in runs.values() for text in each["warnings"]]:
        note(f"warning: {warnings[0]}")
    problems = [f"{policy}: {text}" for policy, each in runs.items() for text in each["problems"]]
    for problem in problems:
        note(problem)
    return 1 if problems else 0


def _on_the_best_switch(racks: list[Rack], args: argparse.Namespace) -> "RunOptions":
    """Settle the options, on XDP if that is preferred and every policy's program loads."""
    if args.prefer_xdp:
        try:
            return _settle(racks, args, "xdp")
        except InputError:
            raise
        except RackSchedError as error:
            reason = " ".join(str(error).split())
            note(f"Falling back to a slower switch, since XDP cannot run here: {reason}")
    return _settle(racks, args, args.switch)


def _settle(racks: list[Rack], args: argparse.Namespace, switch: str) -> "RunOptions":
    """Build each policy's program for `switch`, and choose one time scale that suits them all."""
    from racksched.testbed.pacing import shortest_mean_us
    from racksched.testbed.run import RunOptions, set_up

    chosen = RunOptions(
        switch, seed=args.seed, time_scale=args.time_scale, endpoints=args.endpoints
    )
    slowest = max((set_up(rack, chosen) for rack in racks), key=lambda setup: setup.time_scale)
    scale = slowest.time_scale
    # Only synthetic work can be stretched further. A handler takes the time that it takes.
    if args.time_scale is None and not any(each.handler for each in racks[0].services):
        scale = max(scale, float(round(_STEADY_MEAN_US / shortest_mean_us(racks[0]))))
    fast = (slowest.switch, slowest.endpoints) == ("xdp", "native")
    duration = args.duration or (_FAST_SECONDS if fast else _SLOW_SECONDS)
    return replace(chosen, time_scale=scale, duration=duration)


def _print_runs(rack: Rack, load: float, runs: dict[str, dict[str, Any]]) -> None:
    first = runs[POLICIES[0]]
    print_table(
        f"\n{len(rack.servers)} servers, {rack.workers} workers, "
        f"{rack.traffic[0].workload.name} at load {load:g}\n"
        f"Emulated on {SWITCH_NAMES[first['switch']]}; {stretching(first['time_scale'])}",
        ("policy", "completed", "lost", "split", "p50 ms", "p90 ms", "p99 ms"),
        [
            (
                policy,
                *(each[key] for key in _COUNTS),
                *(milliseconds(each[key]) for key in _LATENCIES),
            )
            for policy, each in runs.items()
        ],
    )
