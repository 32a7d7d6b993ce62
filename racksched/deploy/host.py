"""The site of `deployment: host`: an ordinary Linux host, whose interface the switch shares.

The kernel's routes say which interface leads to the servers, and through which gateways. The
kernel also answers ARP and ping for the anycast addresses, so a spare one is added to the
interface. Nothing here is needed for a packet's way through the switch.
"""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from racksched.deploy import arp, reserved_ports
from racksched.deploy.site import Site
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.switches.xdp import netlink
from racksched.switches.xdp.datapath import XdpDatapath
from racksched.switches.xdp.netlink import Address, Link
from racksched.tables.ports import software_ports

log = logging.getLogger(__name__)
# A spare address has this at the end of its label, by which any later process knows it for ours.
_LABEL_ENDING = ":rs"
_LONGEST_LABEL = 15
# Seconds. Unless it is to be kept, a spare address is only leased, so it does not outlive a crash.
_LEASE = 15
_ANNOUNCEMENTS = 4  # of the anycast addresses after each change, since the first may be lost


@dataclass(frozen=True)
class Way:
    """How this host reaches a rack's servers."""

    link: Link
    source: str  # this host's address on that link
    next_hops: dict[str, str]  # by each server's address


def find_way(rack: Rack) -> Way:
    """Ask the kernel's routes. Raises RackSchedError unless one interface leads to every server."""
    routes = netlink.routes_to([server.address for server in rack.servers])
    links = {link.index: link for link in netlink.links().values()}
    through: dict[int, str] = {}
    for server in rack.servers:
        route, where = routes.get(server.address), f"{server.name} ({server.address})"
        if route is None or route.interface not in links:
            raise RackSchedError(f"this host has no route to {where}; see `ip route`")
        if route.is_local:
            raise RackSchedError(f"{where} is this host itself; list only other machines")
        if server.interface not in (None, links[route.interface].name):
            found = f"the route to {where} is by {links[route.interface].name}"
            raise rack.error("servers", f"{found}, not {server.interface}; leave `interface` out")
        through.setdefault(route.interface, f"{where} by {links[route.interface].name}")
    if len(through) > 1:
        ways = ", and ".join(through.values())
        raise RackSchedError(f"this host reaches {ways}; route every server by one interface")
    first = routes[rack.servers[0].address]
    hops = {address: route.next_hop for address, route in routes.items()}
    return Way(links[first.interface], first.source or arp.NO_ADDRESS, hops)


def anycast_addresses(rack: Rack) -> set[str]:
    """The addresses that the rack's clients send to."""
    return {service.address for service in rack.services}


def is_spare(address: Address) -> bool:
    """Whether a RackSched switch added this address."""
    return address.label.endswith(_LABEL_ENDING)


def remove_spare_addresses(interfaces: set[int]) -> None:
    """Take the spare addresses off these interfaces."""
    for address in filter(is_spare, netlink.addresses()):
        if address.interface in interfaces:
            with suppress(OSError):  # its lease has just ended
                netlink.remove_address(address)


class HostSite(Site):
    """`folder` is the rack's, for its records. With `keep`, what is done outlives the process."""

    def __init__(self, folder: Path, keep: bool) -> None:
        super().__init__()
        self._folder, self._keep = folder, keep
        self._ways: dict[tuple[str, ...], Way] = {}  # by the servers; forgotten at each change
        self._table: dict[arp.Neighbour, netlink.NeighbourEntry] = {}
        self._looked_up: set[arp.Neighbour] = set()
        self._link: Link | None = None  # where the served rack's addresses are
        self._renew_at = self._announce_at = 0.0
        self._announcements_due = 0

    def _way(self, rack: Rack) -> Way:
        servers = tuple(server.address for server in rack.servers)
        if servers not in self._ways:
            self._ways[servers] = find_way(rack)
        return self._ways[servers]

    def interfaces(self, rack: Rack) -> dict[int, str]:
        """The one interface that leads to the servers."""
        with self._lock:
            return {software_ports(rack).numbers[rack.servers[0].port]: self._way(rack).link.name}

    def _neighbours(self, rack: Rack) -> dict[str, arp.Neighbour]:
        way = self._way(rack)
        return {
            server.address: arp.Neighbour(way.link.name, way.next_hops[server.address])
            for server in rack.servers
            if not server.mac_given
        }

    def _ask(self, rack: Rack, neighbours: set[arp.Neighbour]) -> None:
        way = self._way(rack)
        if unknown := neighbours - self._looked_up:
            found = netlink.resolve_neighbours(way.link.index, {each.address for each in unknown})
            for address, entry in found.items():
                neighbour = arp.Neighbour(way.link.name, address)
                # The table may lag behind an answer that we have heard, so only news in it counts.
                if self._table.get(neighbour) != entry:
                    self._table[neighbour], self._macs[neighbour] = entry, entry.mac
            self._looked_up |= unknown
        static = {each for each, entry in self._table.items() if entry.is_static}
        answers = self._asker.new_answers()
        self._macs |= {each: mac for each, mac in answers.items() if each not in static}
        self._asker.ask(neighbours - static, way.link.mac, way.source)

    def prepare(self, rack: Rack, datapath: XdpDatapath) -> None:
        """Attach to the interface, and keep the translated ports from the host's own sockets."""
        super().prepare(rack, datapath)
        reserved_ports.reserve(rack.translated_ports, self._folder)

    def serve(self, rack: Rack) -> None:
        """Give the interface the rack's spare addresses."""
        with self._lock:
            served = self._served
            super().serve(rack)
            if not served or anycast_addresses(served) != anycast_addresses(rack):
                self._announcements_due = _ANNOUNCEMENTS
            self._hold_addresses(rack, self._way(rack).link)

    def is_outdated(self, kernel_changed: bool) -> bool:
        """Also see to the spare addresses. Raises RackSchedError while a server has no route."""
        with self._lock:
            if kernel_changed:
                self._ways, self._looked_up = {}, set()
            if (rack := self._served) is None:
                return False
            now = time.monotonic()
            try:
                link = self._way(rack).link
            except RackSchedError:
                # The other servers still serve, so the addresses' leases must not run out.
                if self._link and now >= self._renew_at:
                    with suppress(RackSchedError):  # the interface itself may have gone
                        self._hold_addresses(rack, self._link)
                raise
            if self._link and self._link.name != link.name:
                return True
            if kernel_changed or now >= self._renew_at:
                self._hold_addresses(rack, link)
            if self._announcements_due and now >= self._announce_at:
                for address in anycast_addresses(rack):
                    self._asker.announce(arp.Neighbour(link.name, address), link.mac)
                self._announcements_due -= 1
                self._announce_at = now + arp.INTERVAL
            return super().is_outdated(kernel_changed)

    def _hold_addresses(self, rack: Rack, link: Link) -> None:
        """Make the spare addresses on `link` those that the rack needs, and renew their leases."""
        before, self._link = self._link or link, link
        if _identity(before) != _identity(link):
            self._announcements_due, self._announce_at = _ANNOUNCEMENTS, 0.0
        present = netlink.addresses()
        ours = {a for a in present if is_spare(a) and a.interface in (link.index, before.index)}
        spare = anycast_addresses(rack) - {a.address for a in present if a not in ours}
        label = link.name[: _LONGEST_LABEL - len(_LABEL_ENDING)] + _LABEL_ENDING
        wanted = {Address(link.index, address, label) for address in spare}
        renews = time.monotonic() >= self._renew_at
        try:
            for address in ours - wanted:
                netlink.remove_address(address)
            for address in wanted if renews else wanted - ours:
                netlink.put_address(address, netlink.FOR_EVER if self._keep else _LEASE)
        except OSError as error:
            raise RackSchedError(f"cannot set the addresses of {link.name}: {error}") from None
        for address in wanted - ours:
            log.info("added the address %s to %s", address.address, link.name)
        if renews:
            self._renew_at = time.monotonic() + _LEASE / 3

    def close(self) -> None:
        """Give back the addresses and the ports, unless they are to be kept."""
        with self._lock:
            self._served = None
            if self._link and not self._keep:
                remove_spare_addresses({self._link.index})
                reserved_ports.release(self._folder)


def _identity(link: Link) -> object:
    """When this changes, the neighbours may have a wrong MAC address for us, or none."""
    return link.index, link.mac, link.has_carrier
