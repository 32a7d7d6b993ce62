"""Describes what went into a run, so that its result can be checked and made again."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any

from racksched.base.version import __version__
from racksched.codegen.plan import template_of, unchecked_plan
from racksched.model.arrivals import Arrivals, Bursts, ClosedLoop, Profile, Replay
from racksched.model.rack import Rack, Traffic
from racksched.readers.arrivals import ArrivalFile
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import expected_arrivals

Parameters = dict[str, object]
# With fewer, the warm-up is over before the workers have filled up.
_SETTLED_REQUESTS_PER_WORKER = 100


def shape_of(rack: Rack) -> str:
    """The rack's servers in a few words, such as "4×4 + 4×7 workers"."""
    sizes = Counter((server.workers, server.relative_speed) for server in rack.servers)
    if len(sizes) > 3:
        return f"{len(rack.servers)} servers, {rack.workers} workers"
    kinds = (
        f"{count}×{workers}" + (f" at speed {speed:g}" if speed != 1 else "")
        for (workers, speed), count in sizes.items()
    )
    unequal_speeds = any(speed != 1 for _, speed in sizes)
    return " + ".join(kinds) + ("" if unequal_speeds else " workers")


def parameters_of(rack: Rack, settings: Settings, seeds: int = 1) -> Parameters:
    """The columns that every table of results has, whatever was varied."""
    return {
        "policy": rack.policy,
        "servers": len(rack.servers),
        "workers": _one_or_each(server.workers for server in rack.servers),
        "speeds": _one_or_each(server.relative_speed for server in rack.servers),
        "k": rack.k,
        "tracking": rack.tracking,
        "hand_backs": rack.hand_backs,
        "link_delay_us": rack.link_delay_us,
        "discipline": rack.scheduler.discipline,
        "quantum_us": rack.scheduler.quantum_us,
        "workload": _one_or_each(each.workload.name for each in rack.traffic),
        "arrivals": _one_or_each(name_of_arrivals(each.arrivals) for each in rack.traffic),
        "events": len(rack.events),
        **{f"parameters.{name}": value for name, value in rack.parameters},
        "loss": settings.loss,
        "requests": expected_arrivals(rack, settings) if _replays(rack) else settings.requests,
        "seed": settings.seed,
        "seeds": seeds,
        "version": __version__,
    }


def _replays(rack: Rack) -> bool:
    return any(isinstance(each.arrivals, Replay) for each in rack.traffic)


def _one_or_each(values: Iterable[object]) -> object:
    listed = list(values)
    return listed[0] if len(set(listed)) == 1 else " ".join(map(str, listed))


def name_of_arrivals(arrivals: Arrivals) -> str:
    """A kind of arrivals and its numbers, as one word."""
    match arrivals:
        case Bursts(peak, length_us, share):
            return f"bursts(peak={peak:g},length={length_us:g}us,share={share:g})"
        case Profile():
            return "ramp" if arrivals.ramps else "steps"
        case ClosedLoop(callers, think_us):
            return f"closed(callers={callers},think={think_us:g}us)"
        case Replay():
            return arrivals.name
    return type(arrivals).__name__.lower()


def replayed_file(traffic: Traffic) -> ArrivalFile | None:
    """The file whose arrivals this class replays, if any."""
    source = traffic.arrivals.read if isinstance(traffic.arrivals, Replay) else None
    return source if isinstance(source, ArrivalFile) else None


def workloads_of(rack: Rack) -> dict[str, dict[str, Any]]:
    """What was read for each class of traffic: the value of the JSON key `workloads`."""
    return {each.name: _facts(each) for each in rack.traffic}


def _facts(traffic: Traffic) -> dict[str, Any]:
    workload, file = traffic.workload, replayed_file(traffic)
    how: dict[str, Any] = {"column": None, "unit": "us", "count": None, "warnings": []}
    if workload.reading:
        how = asdict(workload.reading)
    elif file and file.has_service_times:
        column, unit = file.reading.service_column, file.reading.service_unit
        how |= {"form": "replay", "column": column, "unit": unit, "count": file.count}
    else:
        how["form"] = workload.name.partition("(")[0]
    arrivals: dict[str, Any] = {"name": name_of_arrivals(traffic.arrivals)}
    if file:
        own = {"count": file.count, "rate_rps": file.rate_rps, "span_us": file.span_us}
        arrivals |= asdict(file.reading) | own | {"classes": list(file.classes)}
    return {
        "workload": workload.name,
        **how,
        "mean_us": round(workload.mean_us, 9),
        "p50_us": workload.quantile_us(0.5),
        "p99_us": workload.quantile_us(0.99),
        "arrivals": arrivals,
    }


def file_warnings(rack: Rack) -> list[str]:
    """The readers' doubts about the files that the rack names, each once."""
    warnings: list[str] = []
    for traffic in rack.traffic:
        if traffic.workload.reading:
            warnings += traffic.workload.reading.warnings
        if file := replayed_file(traffic):
            warnings += file.reading.warnings
    return list(dict.fromkeys(warnings))


def parameter_warnings(racks: Sequence[Rack]) -> list[str]:
    """A warning for each parameter that none of these racks' policy files reads."""
    own = [rack for rack in racks if template_of(rack)]
    given = dict.fromkeys(name for rack in own for name, _ in rack.parameters)
    if not given:
        return []
    from racksched.codegen.policy_names import with_needs  # It loads Jinja, which is slow.

    read = {name for r in own for name in with_needs(r, unchecked_plan(r)).needs.parameters}
    known = f"they read {', '.join(sorted(read))}" if read else "use parameter(NAME) in one"
    return [
        f"no policy file reads the parameter {name}; {known}" for name in given if name not in read
    ]


def short_run_warnings(rack: Rack, settings: Settings) -> list[str]:
    """Warnings that a simulation is too short for what is asked of it."""
    if _replays(rack):
        return []  # A replay is as long as its file.
    warnings = []
    if settings.requests < (enough := _SETTLED_REQUESTS_PER_WORKER * rack.workers):
        warnings.append(
            f"{rack.workers} workers may not settle in so short a run; use --requests {enough}"
        )
    for percentile in settings.percentiles:
        # A percentile needs about a hundred requests beyond it.
        if settings.requests < (enough := round(100 * 100 / (100 - percentile))):
            warnings.append(f"p{percentile:g} is rough in so short a run; use --requests {enough}")
    return warnings
