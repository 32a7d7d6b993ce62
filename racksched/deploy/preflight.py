"""Says what would stop `racksched switch` on this machine, and changes nothing."""

from collections.abc import Iterator
from pathlib import Path

from racksched.base.localrpc import NobodyListening, call, runtime_folder
from racksched.codegen.generate import generate
from racksched.controller.xdp import cabled_interfaces
from racksched.deploy import reserved_ports
from racksched.deploy.checkup import Finding
from racksched.deploy.host import anycast_addresses, find_way, is_spare
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.switches import XDP_CONTROL_SOCKET
from racksched.switches.xdp import cards, kept, netlink
from racksched.switches.xdp.machine import runtime_problem, xdp_problem
from racksched.switches.xdp.ports import check_interface


def is_for_this_machine(rack: Rack) -> bool:
    """Whether this looks like the machine on which `racksched switch` would serve the rack."""
    if rack.on_host:
        return True
    if not any(host.interface for host in rack.hosts):
        return False
    own = {each.address for each in netlink.addresses()}
    return own.isdisjoint(host.address for host in rack.hosts)


def check_switch(rack: Rack, name: str, bundle: Path | None) -> Iterator[Finding]:
    """Check the routes, the interfaces and the machine, for the rack with this --name."""
    generate(rack)  # raises InputError for a rack that cannot fit
    try:
        way = find_way(rack) if rack.on_host else None
    except RackSchedError as error:
        yield Finding("routes", "route", str(error))
        return
    if way:
        yield Finding("routes", None, f"{way.link.name} leads to every server")
    interfaces = [way.link.name] if way else list(cabled_interfaces(rack).values())
    yield from _interfaces(rack, name, interfaces)
    if way:
        yield from _host(rack, way.link.name)
    if problem := runtime_problem() if bundle else xdp_problem():
        yield Finding("machine", "machine", problem)
    else:
        yield Finding("machine", None, "it can run the XDP switch")


def _interfaces(rack: Rack, name: str, interfaces: list[str]) -> Iterator[Finding]:
    links = netlink.links()
    try:
        ours = call(runtime_folder(name) / XDP_CONTROL_SOCKET, "describe").get("interfaces", [])
    except NobodyListening:
        ours = [] if runtime_problem() else [e.name for e in kept.find(name, links.values()).links]
    for interface in interfaces:
        try:
            card = check_interface(
                interface, links, rack.on_host, rack.switch.mac, lambda link: link.name in ours
            )
        except RackSchedError as error:
            yield Finding(interface, "interface", str(error))
            continue
        if trouble := cards.why_down(card.link):
            yield Finding(interface, "link", trouble)
        elif reason := cards.why_generic(card, rack.on_host):
            yield Finding(interface, None, f"it needs generic mode, which is slower: {reason}")
        else:
            yield Finding(interface, None, f"it is up, with the driver {card.driver}")


def _host(rack: Rack, interface: str) -> Iterator[Finding]:
    own = {each.address for each in netlink.addresses() if not is_spare(each)}
    for address in sorted(anycast_addresses(rack)):
        spare = f"a spare address, which the switch adds to {interface}"
        yield Finding("anycast", None, f"{address} is {'this host' if address in own else spare}")
    ports = rack.translated_ports
    if reserved_ports.at_risk(ports) and not reserved_ports.can_reserve():
        yield Finding("ports", "port", reserved_ports.how_to_reserve(ports))
    else:
        yield Finding("ports", None, f"{ports[0]}-{ports[-1]} can be kept for translation")
