"""Arithmetic on a rack's mix of traffic: its load, its idle tail and the length of a run.

None of it needs numba, so the command line can use it before the model has been loaded.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from racksched.model.arrivals import SECOND_US, ClosedLoop, Period, Profile, Replay
from racksched.model.rack import Rack, Traffic
from racksched.simulator.settings import Settings

_PRECISION = 1e-9  # of a bisection, relative to its result


def at_load(rack: Rack, load: float) -> Rack:
    """The same mix of traffic, adding up to `load`. A closed loop is left as it is.

    Raises InputError if there are only closed loops, which have no load to set.
    """
    adjustable = [each for each in rack.traffic if not isinstance(each.arrivals, ClosedLoop)]
    if not adjustable:
        raise rack.error(
            "traffic", "a closed loop sets its own load, so none can be chosen; vary its callers"
        )
    scale = load / math.fsum(each.load for each in adjustable)
    traffic = (
        each if isinstance(each.arrivals, ClosedLoop) else replace(each, load=each.load * scale)
        for each in rack.traffic
    )
    return replace(rack, traffic=tuple(traffic))


def idle_p99_us(rack: Rack) -> float:
    """The p99 of the whole mix's latency if nothing waited: a service time and one round trip.

    Where servers differ, each class's requests are taken to be spread evenly over its workers.
    """
    # Each part of the mix has a workload, a speed and a round trip, and its requests a second.
    parts: list[tuple[Traffic, float, float, float]] = []
    for traffic in rack.traffic:
        names = rack.group(traffic.service, traffic.locality).servers
        servers = [each for each in rack.servers if each.name in names]
        per_worker = rack.rate_rps(traffic) / sum(each.workers for each in servers)
        parts += [
            (traffic, each.relative_speed, 2 * rack.link_delay_of(each), per_worker * each.workers)
            for each in servers
        ]
    wanted = 0.99 * math.fsum(rate for *_, rate in parts)

    def is_enough(time_us: float) -> bool:
        return wanted <= math.fsum(
            rate * traffic.workload.share_within((time_us - trip) * speed)
            for traffic, speed, trip, rate in parts
        )

    own = [each.workload.quantile_us(0.99) / speed + trip for each, speed, trip, _ in parts]
    return _least(is_enough, min(own), max(own))


def _least(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The least number from `low` to `high` for which `holds`, which it does for all greater."""
    while high - low > _PRECISION * high:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def arrival_limit(rack: Rack, settings: Settings) -> int | None:
    """The arrivals after which a run ends, or None if it ends with the files that it replays."""
    requests = settings.replay_limit if _replay_end_us(rack) < math.inf else settings.requests
    if requests is None:
        return None
    # One arrival brings a whole set of dependent requests.
    steps = sum(map(rack.rate_rps, rack.traffic)) / sum(map(rack.arrival_rate, rack.traffic))
    return max(round(requests / steps), 2)


def expected_arrivals(rack: Rack, settings: Settings) -> int:
    """The arrivals in a run. It is an estimate if they end by themselves before the limit."""
    limit = arrival_limit(rack, settings) or math.inf
    return max(round(min(_arrivals_by(rack, _replay_end_us(rack)), limit)), 1)


def expected_length_us(rack: Rack, settings: Settings) -> float:
    """About how long a run's arrivals go on for."""
    wanted = min(expected_arrivals(rack, settings), _arrivals_by(rack, math.inf) * (1 - _PRECISION))
    high = 1.0
    while _arrivals_by(rack, high) < wanted:
        high *= 2
    return _least(lambda time_us: _arrivals_by(rack, time_us) >= wanted, high / 2, high)


def _replay_end_us(rack: Rack) -> float:
    """About when the last replayed file ends; infinity if none is replayed."""
    replayed = [each for each in rack.traffic if isinstance(each.arrivals, Replay)]
    return max((_steady_us(rack, each, math.inf) for each in replayed), default=math.inf)


def _arrivals_by(rack: Rack, time_us: float) -> float:
    return math.fsum(
        rack.arrival_rate(each) * _steady_us(rack, each, time_us) / SECOND_US
        for each in rack.traffic
    )


def _steady_us(rack: Rack, traffic: Traffic, time_us: float) -> float:
    """How long a class would take, at its own steady rate, to bring what it does by `time_us`."""
    kind = traffic.arrivals
    if isinstance(kind, Replay):
        return min(time_us, kind.count / rack.arrival_rate(traffic) * SECOND_US)
    if not isinstance(kind, Profile):
        return time_us
    area_us = 0.0
    for length_us, first_rate, last_rate in kind.changing:
        passed_us = min(length_us, time_us)
        reached = first_rate + (last_rate - first_rate) * passed_us / length_us
        area_us += Period(passed_us, first_rate, reached).area_us
        time_us -= passed_us
    return area_us + kind.last_rate * time_us if kind.last_rate else area_us


def check_stock_traffic(rack: Rack) -> None:
    """Raise InputError if the rack asks of unmodified clients or servers what they cannot do."""
    for each in rack.traffic:
        if not rack.services[each.service].is_stock:
            continue
        if rack.policy == "horus":
            raise rack.error(
                "policy", "horus needs reports, which unmodified servers do not send; leave it out"
            )
        if each.locality or each.packets > 1:
            raise rack.error(
                "traffic",
                f"{each.name!r} calls an unmodified server, so each request is one packet and "
                "cannot name a locality; remove `packets` and `locality`",
            )


def remarks(rack: Rack, settings: Settings) -> list[str]:
    """What a user should know about the traffic that a run will offer, one sentence each."""
    return [*_about_services(rack), *_about_the_end(rack, settings)]


def _about_services(rack: Rack) -> list[str]:
    found = []
    if "traffic" not in rack.sources and len(rack.services) > 1:
        loads = ", ".join(f"{each.name} {each.load:.3g}" for each in rack.traffic)
        found.append(
            "the rack lists no traffic, so each service gets a share of the load that suits its "
            f"servers ({loads}); add `traffic` to choose"
        )
    called = {each.service for each in rack.traffic}
    if uncalled := [each.name for n, each in enumerate(rack.services) if n not in called]:
        found.append(
            f"no traffic calls {', '.join(uncalled)}; a class names its own with `service`"
        )
    used = {
        name for each in rack.traffic for name in rack.group(each.service, each.locality).servers
    }
    if unused := [each for each in rack.servers if each.name not in used]:
        usable = 1 - sum(each.capacity for each in unused) / rack.capacity
        found.append(
            f"no traffic reaches {len(unused)} of the {len(rack.servers)} servers, but load is a "
            f"fraction of the whole rack's capacity, so the others are full at {usable:.3g}"
        )
    return found


def _about_the_end(rack: Rack, settings: Settings) -> list[str]:
    times = [event.at_us for event in rack.events]
    times += [t.arrivals.points[-1][0] for t in rack.traffic if isinstance(t.arrivals, Profile)]
    needed = _arrivals_by(rack, max(times, default=0.0))
    if round(needed) <= expected_arrivals(rack, settings):
        return []
    remedy = "move it earlier"
    if _replay_end_us(rack) == math.inf:
        remedy += f", or use --requests {round(needed)} or more"
    return [
        f"the run ends after about {expected_length_us(rack, settings) / 1000:,.4g}ms, before the "
        f"event or change of load at {max(times) / 1000:g}ms; {remedy}"
    ]
