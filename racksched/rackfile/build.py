"""Makes the rack model from a rack file's checked values.

It fills in the defaults, and refuses keys that are each valid but do not go together.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from racksched.errors import InputError
from racksched.model.rack import (
    BASELINES,
    POLICIES,
    Health,
    Locality,
    Queue,
    Rack,
    ReqTable,
    Scheduler,
    Service,
    Switch,
    Timing,
)
from racksched.model.stock import DEFAULT_TRANSLATED_PORTS
from racksched.rackfile.events import with_events
from racksched.rackfile.hosts import PORT_SETTINGS, build_hosts
from racksched.rackfile.kinds import Values
from racksched.rackfile.references import position_named, servers_named
from racksched.rackfile.services import address_of, build_services, check_stock_services
from racksched.rackfile.traffic import build_traffic

DEFAULT_SPARE = 8
DEFAULT_LINK_DELAY_US = 5.0
IDLE_FIRST_HAND_BACKS = 8
_SAMPLING_POLICIES = ("power-of-k", "idle-first")


def build_rack(top: Values, overrides: Values, folder: Path, hints: Mapping[str, str]) -> Rack:
    """Return the rack that `top` describes. Raises InputError if its keys conflict.

    `overrides` are the flags, which win over the file. Paths start from `folder`. `hints` are keys
    for each class of traffic whose workload is a file.
    """
    _apply(overrides, top)
    if "servers" not in top:
        if len(top.get("workers", ())) < 2:
            where = f"{top.where}: " if top.where != "rack" else ""
            raise InputError(
                f"{where}the rack has no size; give --servers 8, or a file with `servers: 8`"
            )
        top["servers"], top.sources["servers"] = len(top["workers"]), top.sources["workers"]
    switch = _switch(top.section("switch"))
    listed = _named(top, "services") or [Values(top.where)]
    addresses = [address_of(each, top) for each in listed]
    servers, clients, uplink = build_hosts(top, "workers" in overrides, {switch.mac, *addresses})
    services = build_services(top, listed, servers)
    # A flag's path starts from the current folder.
    policy, policy_file = _policy(top, services, Path() if "policy" in overrides else folder)
    default_hand_backs = IDLE_FIRST_HAND_BACKS if policy == "idle-first" else 0
    rack = Rack(
        servers=servers,
        spare_servers=top.get("spare_servers", _default_spare(policy, len(servers), services)),
        clients=clients,
        uplink=uplink,
        policy=policy,
        policy_file=policy_file,
        k=top.get("k", min(2, len(servers))),
        tracking=top.get("tracking", "queue-length"),
        hand_backs=top.get("hand_backs", default_hand_backs),
        link_delay_us=top.get("link_delay", DEFAULT_LINK_DELAY_US),
        parameters=top.get("parameters", ()),
        custom_select=folder / top["custom_select"] if "custom_select" in top else None,
        one_armed=top.get("deployment") == "one-armed",
        on_host=top.get("deployment") == "host",
        translated_ports=top.get("translated_ports", DEFAULT_TRANSLATED_PORTS),
        services=services,
        libraries=tuple(top.get("libraries", ())),
        localities=tuple(
            Locality(each["name"], servers_named(each, servers))
            for each in _named(top, "localities")
        ),
        queues=tuple(map(_queue, _named(top, "queues"))) or (Queue("default"),),
        scheduler=_scheduler(top.section("scheduler")),
        req_table=_req_table(top.section("req_table")),
        timing=_timing(top.section("timing")),
        health=_health(top.section("health")),
        switch=switch,
        traffic=(),
        folder=folder,
        sources=top.sources,
    )
    _check_policy(rack)
    check_stock_services(rack)
    _check_host(rack, top, listed)
    for client in top["clients"] if isinstance(top.get("clients"), list) else ():
        position_named(client, "queue", rack.queues)
    traffic = build_traffic(rack, _named(top, "traffic"), top.where, hints)
    return with_events(replace(rack, traffic=traffic), top.get("events", []))


def _apply(overrides: Values, top: Values) -> None:
    """Lay the flags over the file's keys. `--servers` cuts or extends a list of servers."""
    listed, wanted = top.get("servers"), overrides.get("servers")
    # Hand-backs that a file chose for its own policy mean nothing to another.
    if overrides.get("policy", "idle-first") != "idle-first":
        top.pop("hand_backs", None)
    top.update(overrides)
    top.sources.update(overrides.sources)
    if isinstance(listed, list) and isinstance(wanted, int):
        added = [Values(overrides.sources["servers"]) for _ in range(wanted - len(listed))]
        top["servers"] = listed[:wanted] + added


def _named(top: Values, key: str) -> list[Values]:
    """Return the list under `key`, after checking that its items have distinct names."""
    items: list[Values] = top.get(key, [])
    seen = set()
    for item in items:
        if "name" not in item:
            if key in ("traffic", "services") and len(items) == 1:
                continue
            raise item.error("name", f"each of the {key} needs a name; add `name:`")
        if item["name"].lower() in seen:
            raise item.error("name", f"two {key} are called {item['name']}; rename one")
        seen.add(item["name"].lower())
    return items


def _switch(values: Values) -> Switch:
    own = {key: value for key, value in values.items() if key not in PORT_SETTINGS}
    own["relay_ports"] = tuple(dict.fromkeys(own.get("relay_ports", ())))
    return Switch(**own)


def _policy(top: Values, services: tuple[Service, ...], folder: Path) -> tuple[str, Path | None]:
    """Return the policy's name, and its file if it is the user's own."""
    has_stock = any(service.is_stock for service in services)
    written = top.get("policy", "least-outstanding" if has_stock else "power-of-k")
    if written in POLICIES + BASELINES:
        return written, None
    path = (folder / written).absolute()
    name = re.sub(r"(?i)(\.p4)?(\.j2)?$", "", path.name)
    if name.lower() in POLICIES + BASELINES or not re.fullmatch(r"\w[\w. +-]*", name):
        raise top.error(
            "policy", f"a policy takes its file's name, and {name!r} will not do; rename the file"
        )
    return name, path


def _queue(values: Values) -> Queue:
    return Queue(**{"target_us" if key == "target" else key: v for key, v in values.items()})


def _scheduler(values: Values) -> Scheduler:
    discipline = values.get("discipline", Scheduler.discipline)
    quantum = 25.0 if discipline == "processor-sharing" else Scheduler.quantum_us
    return Scheduler(
        discipline, values.get("quantum", quantum), values.get("max_queue", Scheduler.max_queue)
    )


def _req_table(values: Values) -> ReqTable:
    table = ReqTable(**values)
    if table.slots & (table.slots - 1):
        above = 1 << table.slots.bit_length()
        raise values.error(
            "slots", f"slots is {table.slots}, not a power of two; use {above // 2} or {above}"
        )
    if table.slots < 2 * table.stages:
        raise values.error("slots", f"each of {table.stages} stages needs 2 slots; give more")
    return table


def _timing(values: Values) -> Timing:
    deadline = values.get("deadline", Timing.deadline)
    heartbeat = values.get("heartbeat", Timing.heartbeat)
    derived = {"max_age": 2 * deadline, "dead_after": 6 * heartbeat, "retry": deadline / 20}
    timing = Timing(**derived | values)
    if timing.max_age <= timing.deadline:
        raise values.error(
            "max_age",
            f"max_age would reclaim live requests; set it above the deadline of {deadline:g}s",
        )
    if timing.dead_after < 3 * heartbeat:
        raise values.error(
            "dead_after",
            f"a late heartbeat would look like death; set dead_after to {3 * heartbeat:g}s or more",
        )
    return timing


def _health(values: Values) -> Health:
    first = values.get("back_off", Health.back_off)
    health = Health(**{"max_back_off": max(Health.max_back_off, first)} | values)
    if health.max_back_off < first:
        raise values.error(
            "max_back_off", f"max_back_off is below back_off; set it to {first:g}s or more"
        )
    return health


def _default_spare(policy: str, servers: int, services: tuple[Service, ...]) -> int:
    has_tree = policy == "least-outstanding" and not all(each.is_stock for each in services)
    if has_tree:  # each doubling of the tree takes a Tofino stage
        return min(DEFAULT_SPARE, max(16, 1 << (servers - 1).bit_length()) - servers)
    return 0 if policy == "shortest" else DEFAULT_SPARE


def _check_host(rack: Rack, top: Values, services: list[Values]) -> None:
    if not rack.on_host:
        if "translated_ports" in top:
            raise rack.error(
                "translated_ports", "only `deployment: host` translates ports; remove this key"
            )
        return
    if "anycast" not in top and not all("address" in each for each in services):
        raise rack.error("deployment", "name the address that clients send to; add `anycast:`")
    for service in rack.services:
        if service.l4_port in rack.translated_ports:
            ports = rack.translated_ports
            raise rack.error(
                "translated_ports" if "translated_ports" in top else "services",
                f"{service.name}'s port {service.l4_port} is among the translated ports, "
                f"{ports[0]}-{ports[-1]}; set translated_ports to a range without it",
            )


def _check_policy(rack: Rack) -> None:
    size = len(rack.servers)
    if rack.k > size:
        raise rack.error("k", f"k is {rack.k}, but the rack has {size} servers; choose k <= {size}")
    if rack.hand_backs and rack.policy != "idle-first":
        raise rack.error("hand_backs", "only idle-first hands requests back; remove hand_backs")
    if rack.policy == "idle-first" and rack.tracking in ("minimum", "proactive"):
        raise rack.error(
            "tracking", "idle-first needs each server's reports; use queue-length or work-left"
        )
    if rack.custom_select and (rack.policy not in _SAMPLING_POLICIES or rack.tracking == "minimum"):
        raise rack.error(
            "custom_select",
            "custom_select chooses among k sampled loads; use power-of-k or idle-first",
        )
