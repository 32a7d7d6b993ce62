import argparse
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from racksched.cli import options
from racksched.cli.display import note, print_json, print_table, progress
from racksched.cli.workloads import print_workloads, workloads_json
from racksched.errors import require_extra
from racksched.experiments.trace import check_trace_path, trace_file
from racksched.model.rack import BASELINES, DISCIPLINES, Rack
from racksched.rackfile import load_rack
from racksched.rackfile.kinds import choice, integer, microseconds, number
from racksched.simulator.settings import MAX_LOSS, RANGES, Settings
from racksched.simulator.traffic import at_load

if TYPE_CHECKING:
    from racksched.simulator.results import Result, Summary

# With fewer, the warm-up is over before the workers have filled up.
_SETTLED_REQUESTS_PER_WORKER = 100
_MODEL_FLAGS = {
    "loss": (number(0, MAX_LOSS), "the chance that each link drops a packet"),
    "clients": (integer(*RANGES["clients"]), "clients of the client baseline"),
    "jbsq_bound": (integer(*RANGES["jbsq_bound"]), "requests that jbsq lets a worker hold"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_rack_options(parser)
    options.add_traffic_options(parser)
    add_requests_option(parser, Settings.requests)
    add_model_options(parser)
    options.add_trace_option(parser)
    parser.add_argument(
        "--find-max-load",
        action="store_true",
        help="search for the highest load whose p99 is within 1.2 times an idle rack's",
    )


def add_requests_option(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--requests",
        type=options.checked(integer(*RANGES["requests"])),
        default=default,
        help=f"for each point; the first tenth is warm-up ({default})",
    )


def add_model_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = f"The simulator also has these policies, as baselines: {', '.join(BASELINES)}."
    for name, (kind, meaning) in _MODEL_FLAGS.items():
        default = getattr(Settings, name)
        parser.add_argument(
            f"--{name.replace('_', '-')}",
            type=options.checked(kind),
            default=default,
            help=f"{meaning} ({default:g})",
        )
    parser.add_argument(
        "--link-delay-us",
        type=options.checked(microseconds("0us")),
        help="one way, between the switch and a server (5)",
    )
    parser.add_argument(
        "--discipline", type=options.checked(choice(DISCIPLINES)), help=", ".join(DISCIPLINES)
    )
    parser.add_argument(
        "--quantum-us",
        type=options.checked(microseconds()),
        help="how long a request runs before it yields (250; 25 for processor-sharing)",
    )


def settings_from(args: argparse.Namespace) -> Settings:
    return Settings(**{name: getattr(args, name) for name in ("requests", "seed", *_MODEL_FLAGS)})


def model_rack_from(args: argparse.Namespace, without: Sequence[str] = ()) -> Rack:
    rack = options.rack_with(
        options.description_from(args),
        {options.full_name(k): v for k, v in options.keys_from(args).items()},
        without,
    )
    if args.link_delay_us is not None:
        rack = replace(rack, link_delay_us=args.link_delay_us)
    scheduler = rack.scheduler
    if args.discipline not in (None, scheduler.discipline):
        usual = load_rack(servers=1, scheduler={"discipline": args.discipline}).scheduler
        scheduler = replace(usual, max_queue=scheduler.max_queue)
    quantum_us = args.quantum_us or scheduler.quantum_us
    return replace(rack, scheduler=replace(scheduler, quantum_us=quantum_us))


def warn_if_short(rack: Rack, settings: Settings) -> None:
    if settings.requests < (enough := _SETTLED_REQUESTS_PER_WORKER * rack.workers):
        note(f"{rack.workers} workers may not settle in so short a run; use --requests {enough}")


def run(args: argparse.Namespace) -> int:
    rack, settings = model_rack_from(args), settings_from(args)
    if args.trace:
        check_trace_path(args.trace)
    require_extra("numba", "simulator")
    from racksched.simulator.run import find_max_load, simulate

    warn_if_short(rack, settings)
    with progress(f"Simulating {rack.policy}", 1) as update:
        found = find_max_load(rack, settings, update) if args.find_max_load else None
        if args.trace:
            traced = at_load(rack, found.result.load) if found else rack
            with trace_file(args.trace) as add:
                result = simulate(traced, settings, update, trace=add)
        else:
            result = found.result if found else simulate(rack, settings, update)
    print_workloads(rack, args.json)
    if args.json:
        given = {"policy": rack.policy, "seed": settings.seed, "workloads": workloads_json(rack)}
        print_json(given | (found or result).to_json())
    else:
        if found:
            print(f"Max load {found.max_load:.3f}: p99 stays within {found.limit_us:.1f} µs\n")
        _print(rack, result)
    if result.overloaded:
        note("the rack is overloaded, so these latencies are not steady ones; lower --load")
    return 0


def _print(rack: Rack, result: "Result") -> None:
    parts: list[tuple[str, Summary]] = list(result.classes.items())
    if parts[1:]:
        parts.append(("(together)", result))
    print_table(
        f"Simulated: {rack.policy}, {len(rack.servers)} servers, {rack.workers} workers, "
        f"load {result.load:.3g}",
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
