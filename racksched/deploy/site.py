"""The network around `racksched switch`: its interfaces, and the hosts' MAC addresses.

A site fills in what a rack file leaves out, and keeps it true while the switch runs. This module
has what all sites share, and the site of a machine that is cabled as a switch. `host` has that of
an ordinary host.
"""

import logging
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TypeVar

from racksched.controller.xdp import cabled_interfaces
from racksched.deploy import arp
from racksched.model.rack import Host, Rack
from racksched.switches.xdp.datapath import XdpDatapath

log = logging.getLogger(__name__)
AnyHost = TypeVar("AnyHost", bound=Host)
# In seconds.
_PATIENCE = 1.0  # for the first answer of a new neighbour
_ANSWER_POLL = 0.01


class Site(ABC):
    """Any thread may call its methods."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._asker = arp.Asker()
        self._macs: dict[arp.Neighbour, str] = {}  # the latest that is known of each
        self._served: Rack | None = None

    @abstractmethod
    def interfaces(self, rack: Rack) -> dict[int, str]:
        """The interface of each port. Raises RackSchedError if the rack cannot be served here."""

    @abstractmethod
    def _neighbours(self, rack: Rack) -> dict[str, arp.Neighbour]:
        """For each host whose MAC address is not given, by its address: who takes its frames."""

    @abstractmethod
    def _ask(self, rack: Rack, neighbours: set[arp.Neighbour]) -> None:
        """Bring `_macs` up to date, and ask again where that is due."""

    def complete(self, rack: Rack) -> Rack:
        """Return `rack` with the MAC addresses that can be found. It waits briefly for new ones."""
        with self._lock:
            self.interfaces(rack)
            neighbours = self._neighbours(rack)
            new = {each for each in neighbours.values() if not self._asker.has_asked(each)}
            give_up_at = time.monotonic() + _PATIENCE
            self._ask(rack, set(neighbours.values()))
            while new - self._macs.keys() and time.monotonic() < give_up_at:
                time.sleep(_ANSWER_POLL)
                self._ask(rack, new)
            for silent in sorted(new - self._macs.keys()):
                log.warning("%s does not answer ARP on %s yet", silent.address, silent.interface)

            def completed(host: AnyHost) -> AnyHost:
                found = host.address in neighbours and self._macs.get(neighbours[host.address])
                return replace(host, mac=found or host.mac)

            return replace(
                rack,
                servers=tuple(map(completed, rack.servers)),
                clients=tuple(map(completed, rack.clients)),
                uplink=completed(rack.uplink) if rack.uplink else None,
            )

    def prepare(self, rack: Rack, datapath: XdpDatapath) -> None:
        """Do what must come before the switch serves `rack`. Raises RackSchedError."""
        datapath.set_interfaces(self.interfaces(rack))

    def serve(self, rack: Rack) -> None:
        """Note that the switch now serves `rack`."""
        with self._lock:
            before = {host.address: host.mac for host in self._served.hosts} if self._served else {}
            for host in rack.hosts:
                if before.get(host.address, host.mac) != host.mac:
                    log.info("%s is now reached at %s", host.name, host.mac)
            self._served = rack

    def is_outdated(self, kernel_changed: bool) -> bool:
        """Keep asking the neighbours, and tell whether the served rack must be completed again.

        Call this several times a second. `kernel_changed` says that a link, an address, a route or
        a neighbour has changed since the last call.
        """
        with self._lock:
            if (rack := self._served) is None:
                return False
            neighbours = self._neighbours(rack)
            self._ask(rack, set(neighbours.values()))
            return any(
                self._macs.get(neighbours[host.address], host.mac) != host.mac
                for host in rack.hosts
                if host.address in neighbours
            )

    def close(self) -> None:  # noqa: B027 - most sites have nothing to undo
        """Undo what was done to this host."""


class CabledSite(Site):
    """A machine with an interface for each host. It has no address of its own on them."""

    def interfaces(self, rack: Rack) -> dict[int, str]:
        """The interfaces that the rack file names."""
        return cabled_interfaces(rack)

    def _neighbours(self, rack: Rack) -> dict[str, arp.Neighbour]:
        return {
            host.address: arp.Neighbour(host.interface, host.address)
            for host in rack.hosts
            if host.interface and not host.mac_given
        }

    def _ask(self, rack: Rack, neighbours: set[arp.Neighbour]) -> None:
        self._macs |= self._asker.new_answers()
        self._asker.ask(neighbours, rack.switch.mac, arp.NO_ADDRESS)

    def prepare(self, rack: Rack, datapath: XdpDatapath) -> None:
        """Attach to the interfaces, and let the answers to our questions past the program."""
        super().prepare(rack, datapath)
        datapath.set_arp_asker(rack.switch.mac if self._neighbours(rack) else None)
