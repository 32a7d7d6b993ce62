"""Builds a rack's classes of traffic: those that its file lists, or else one for each service."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from racksched.errors import InputError
from racksched.model.arrivals import Arrivals, ClosedLoop, Profile
from racksched.model.rack import Rack, Traffic, position
from racksched.model.workload import is_distribution, parse_workload
from racksched.rackfile.arrivals import build_arrivals, peak_load
from racksched.rackfile.kinds import Values
from racksched.rackfile.references import function_named, position_named
from racksched.rackfile.replay import folder_for, replaying
from racksched.rackfile.schema import HINTS
from racksched.readers.layout import Hints

DEFAULT_WORKLOAD = "exp(50)"
DEFAULT_LOAD = 0.8


def build_traffic(
    rack: Rack, listed: list[Values], where: str, hints: Mapping[str, str]
) -> tuple[Traffic, ...]:
    """The classes that are `listed`, or the default ones. Raises InputError for a bad one.

    `hints` are keys for each class whose workload is a file, and `where` is the rack file's place.
    """
    classes = listed or _default_classes(rack, where)
    for each in classes:
        if not is_distribution(each.get("workload", DEFAULT_WORKLOAD)):
            each.update(hints)
    files = Counter(each.section("arrivals").get("file") for each in classes)
    built: list[Traffic] = []
    for values in classes:
        traffic = _traffic(values, rack, DEFAULT_LOAD / len(classes))
        keys = values.section("arrivals")
        if arrivals := build_arrivals(keys):
            built.append(_with_arrivals(traffic, arrivals, values, rack))
        else:
            built += replaying(traffic, values, rack, shares_file=files[keys["file"]] > 1)
    return tuple(built)


def _default_classes(rack: Rack, where: str) -> list[Values]:
    """A class for each service. Every server's default load is split among those that it runs."""
    services_on = Counter(name for service in rack.services for name in service.servers)
    classes = []
    for service in rack.services:
        capacity = sum(rack.server(name).capacity / services_on[name] for name in service.servers)
        values = Values(where)
        values["load"] = DEFAULT_LOAD * (capacity / rack.capacity)
        if len(rack.services) > 1:
            values["name"] = values["service"] = service.name
        classes.append(values)
    return classes


def _traffic(values: Values, rack: Rack, default_load: float) -> Traffic:
    hints = Hints(**{key: values[key] for key in HINTS if key in values})
    try:
        folder = folder_for(values, "workload", rack)
        workload = parse_workload(values.get("workload", DEFAULT_WORKLOAD), folder, hints)
    except InputError as error:
        raise values.error("workload", str(error)) from None
    client = rack.clients[position_named(values, "client", rack.clients)]
    own_queue = position("queue", client.queue, rack.queues) if client.queue else 0
    # Localities count from 1, since 0 means any server.
    locality = (
        position_named(values, "locality", rack.localities) + 1 if "locality" in values else 0
    )
    traffic = Traffic(
        name=values.get("name", "all"),
        workload=workload,
        load=values.get("load", default_load),
        service=position_named(values, "service", rack.services),
        locality=locality,
        queue=position_named(values, "queue", rack.queues) if "queue" in values else own_queue,
        client=client.name if "client" in values else None,
        packets=values.get("packets", 1),
        steps=values.get("steps", 1),
        driver=function_named(values, "driver", "call", "rng"),
    )
    if not rack.group(traffic.service, traffic.locality).servers:
        raise values.error("locality", "no server of this locality runs the service; add one")
    return traffic


def _with_arrivals(traffic: Traffic, arrivals: Arrivals, values: Values, rack: Rack) -> Traffic:
    """Some kinds of arrivals decide the class's load."""
    section = values.section("arrivals")
    if isinstance(arrivals, Profile):
        load, decided_by = peak_load(section), "`loads` gives"
    elif isinstance(arrivals, ClosedLoop):
        load, decided_by = _closed_loop_load(traffic, arrivals, rack), "the callers decide"
    else:
        return replace(traffic, arrivals=arrivals)
    if "load" in values:
        raise values.error("load", f"{decided_by} this class's load; remove `load`")
    return replace(traffic, arrivals=arrivals, load=load)


def _closed_loop_load(traffic: Traffic, loop: ClosedLoop, rack: Rack) -> float:
    """The load that the callers would offer if they never had to queue, up to what can be done."""
    servers = [rack.server(name) for name in rack.group(traffic.service, traffic.locality).servers]
    capacity = sum(server.capacity for server in servers)
    speed = capacity / sum(server.workers for server in servers)
    work_us = traffic.steps * traffic.workload.mean_us
    cycle_us = loop.think_us + work_us / speed + traffic.steps * 2 * rack.link_delay_us
    return min(loop.callers * work_us / cycle_us, capacity) / rack.capacity
