"""Checks a live rack hop by hop, for `racksched doctor RACK`.

On one of the rack's hosts, it follows a request's way with harmless probes. Beside a controller, it
also compares the switch's tables with the file, and listens for heartbeats.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from racksched.deploy import probes
from racksched.model.rack import Host, Rack


class Finding(NamedTuple):
    """The outcome of one check, at one hop of a request's way."""

    hop: str
    fault: str | None  # None, or link, mac, port, route, agent, mtu, program, interface or machine
    text: str


@dataclass(frozen=True)
class ControllerView:
    """What a controller on this machine says."""

    differences: dict[str, Any]  # as from a dry run of `apply`
    status: Callable[[], dict[str, Any]]


@dataclass(frozen=True)
class _Heard:
    servers: set[str]  # whose heartbeats reach the switch
    strangers: bool  # some come from a port or an address that is no server's


def check_rack(rack: Rack, controller: ControllerView | None) -> Iterator[Finding]:
    """Yield findings in the order of a request's way.

    The caller must stop at the first fault, since the later checks depend on what it broke.
    """
    if rack.on_host or not rack.own_services:
        # Stock servers send no heartbeats, and behind a host there are no cables to follow.
        if controller:
            yield from _switch(controller)
            yield from _by_health(controller)
        return
    interfaces = probes.interfaces()
    by_name = {interface.name: interface for interface in interfaces}
    here = [(h, each) for h in rack.hosts for each in interfaces if h.address in each.addresses]
    heard = None
    if here:
        yield from _this_host(rack, *here[0])
    else:
        for host in rack.hosts:
            if (cable := by_name.get(host.interface or "")) and not cable.is_up:
                yield Finding(
                    host.name, "link", f"its link, {cable.name}, is down; check the cable"
                )
    if controller:
        yield from _switch(controller)
        heard = _listen(rack, controller)
    if here:
        yield from _servers(rack, *here[0], heard)
    elif heard:
        for server in rack.servers:
            if server.name not in heard.servers:
                yield _unreachable(server, heard, "agent")
        yield Finding("servers", None, "all are heard; run this on a client to check the rest")


def _this_host(rack: Rack, host: Host, interface: probes.Interface) -> Iterator[Finding]:
    """Check this host's own link, its MAC address and its way to the switch."""

    def fault(kind: str, text: str) -> Finding:
        return Finding(host.name, kind, text)

    if not interface.is_up:
        yield fault("link", f"its link, {interface.name}, is down; bring it up, or check the cable")
    if interface.mac != host.mac:
        yield fault("mac", f"its MAC is {interface.mac}, not {host.mac}; correct the rack file")
    for address, port in {service.address: service.l4_port for service in rack.services}.items():
        remedy = f"run `ip route add {address} dev {interface.name}`"
        # A route that leads elsewhere is not tried, since nothing there is the rack's.
        if probes.route_to(address, host.address) != (interface.name, None):
            yield fault("route", f"it has no direct route to the anycast address; {remedy}")
        mac = probes.mac_of(host.address, address, port)
        if mac is None:
            yield Finding("switch", "program", f"nothing answers ARP for {address}; is it running?")
        if mac != rack.switch.mac:
            text = f"{address} is at {mac}, not {rack.switch.mac}: another program or host has it"
            yield Finding("switch", "program", text)
    yield Finding(host.name, None, f"{interface.name} is up, and reaches the switch")


def _switch(controller: ControllerView) -> Iterator[Finding]:
    """Check that the switch runs this rack's program and tables."""
    if reasons := controller.differences["needs_new_program"]:
        text = f"it runs another program than this rack's ({'; '.join(reasons)}); load this one"
        yield Finding("switch", "program", text)
    for change in controller.differences["changes"]:
        kind = next(
            (part for part in ("mac", "port") if part in change.partition(":")[2]), "program"
        )
        yield Finding("switch", kind, f"its tables differ from the file ({change}); run `apply`")
    for name in controller.status().get("links_down", ()):
        yield Finding(name, "link", "its link is down; check the cable, the speed and the fec")
    yield Finding("switch", None, "it runs this rack's program")


def _by_health(controller: ControllerView) -> Iterator[Finding]:
    for server in controller.status()["servers"]:
        if server["state"] == "down":
            text = f"it is down ({server['reason']}); check that it runs, and that it is reachable"
            yield Finding(server["name"], "agent", text)
    yield Finding("servers", None, "none is down")


def _listen(rack: Rack, controller: ControllerView) -> _Heard:
    """Watch the switch's counters until every server has been heard, or should have been."""
    before = controller.status()
    counts = {server["name"]: server["heard"] for server in before["servers"]}
    give_up_at = time.monotonic() + max(rack.timing.dead_after, 2.0)
    while True:
        time.sleep(rack.timing.heartbeat)
        after = controller.status()
        spoke = {s["name"] for s in after["servers"] if s["heard"] > counts.get(s["name"], 0)}
        if spoke >= counts.keys() or time.monotonic() > give_up_at:
            # A stranger's heartbeat is for the anycast address, and so counts as rejected.
            return _Heard(spoke, after["packets"]["rejected"] > before["packets"]["rejected"])


def _unreachable(server: Host, heard: _Heard | None, otherwise: str) -> Finding:
    """Name the likeliest reason that a server does not answer. `otherwise` is the fallback."""
    if heard and server.name in heard.servers:
        text = f"it is heard, but takes nothing that is sent to {server.mac}; is that its MAC?"
        return Finding(server.name, "mac", text)
    if heard and heard.strangers:
        text = f"heartbeats come in by another port than its {server.port}; check the cabling"
        return Finding(server.name, "port", text)
    if otherwise == "agent":
        return Finding(server.name, "agent", "it is silent; check its agent, and then its link")
    others = "" if heard else f", or it does not have port {server.port} and MAC {server.mac}"
    return Finding(server.name, "link", f"it does not answer: its link is down{others}")


def _servers(
    rack: Rack, host: Host, interface: probes.Interface, heard: _Heard | None
) -> Iterator[Finding]:
    """Probe each server for its link, its agent and its MTU."""
    servers = [server for server in rack.servers if server != host]
    for server in servers:
        if probes.route_to(server.address, host.address) != (interface.name, None):
            yield Finding(host.name, "route", f"it has no direct route to {server.name}; add one")

    def answering(among: list[Any], port: int, size: int = probes.HEADERS) -> set[str]:
        found = probes.refusals(host.address, [(each.address, port) for each in among], size)
        return {each.name for each in among if (each.address, port) in found}

    reached = answering(servers, probes.DISCARD_PORT)
    if heard and heard.servers - {host.name} and len(servers) > 1 and not reached:
        text = f"servers are heard, but no answer comes back; is it cabled to port {host.port}?"
        yield Finding(host.name, "port", text)
    for server in servers:
        if server.name not in reached:
            yield _unreachable(server, heard, "link")
    for service in rack.services if servers else ():
        runs_it = [each for each in servers if each.name in service.servers]
        closed = answering(runs_it, service.l4_port) if service.protocol == "udp" else set()
        for server in runs_it:
            if server.name in closed or (heard and server.name not in heard.servers):
                text = (
                    f"it is up, but its agent is silent; run `racksched agent --host {server.name}`"
                )
                yield Finding(server.name, "agent", text)
    size = min(interface.mtu, 1500)
    for name in sorted(reached - answering(servers, probes.DISCARD_PORT, size)):
        text = (
            f"packets of {size} bytes do not reach it; give its link the MTU that {host.name} has"
        )
        yield Finding(name, "mtu", text)
    yield Finding("servers", None, f"all answer, with an agent, and take packets of {size} bytes")
