"""The XDP switch: P4Runtime, and a side channel for what P4Runtime cannot say.

Through that channel the controller attaches the switch to a rack's interfaces, and learns which
links are down and how the program runs.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from racksched.base.localrpc import NobodyListening, call
from racksched.codegen.generate import Program
from racksched.controller.p4runtime import P4RuntimeDevice
from racksched.controller.session import Tls
from racksched.model.rack import Rack
from racksched.switches import XDP_CONTROL_SOCKET
from racksched.tables.ports import Ports, software_ports


def cabled_interfaces(rack: Rack) -> dict[int, str]:
    """Return the interface of each port. Raises InputError if a host names none."""
    numbers, interfaces = software_ports(rack).numbers, {}
    uplinks = [rack.uplink] if rack.uplink else []
    for key, hosts in (("servers", rack.servers), ("clients", rack.clients), ("uplink", uplinks)):
        for host in hosts:
            if host.interface is None:
                remedy = "name its cable's, such as `interface: eth1`"
                raise rack.error(key, f"{host.name} has no interface; {remedy}")
            interfaces[numbers[host.port]] = host.interface
    return interfaces


def side_channel_of(address: str) -> Path | None:
    """Return the side channel that lies beside a P4Runtime socket. A TCP address has none."""
    if not address.startswith("unix:"):
        return None
    return Path(address.removeprefix("unix:")).with_name(XDP_CONTROL_SOCKET)


class XdpDevice(P4RuntimeDevice):
    """An XDP switch whose side channel is at `control`.

    If nothing listens there, as for a switch on another machine, this is a plain P4Runtime device.
    """

    def __init__(
        self,
        address: str,
        build: Callable[[Program], tuple[Any, bytes]],
        control: Path | None,
        tls: Tls | None = None,
    ) -> None:
        super().__init__(address, build, tls)
        self._side_channel = control

    def _ask(self, op: str, **arguments: object) -> Any:
        try:
            return call(self._side_channel, op, **arguments) if self._side_channel else None
        except NobodyListening:
            return None

    def bring_up(self, rack: Rack, ports: Ports) -> None:
        """Attach to the interfaces that the rack names, and let go of any others."""
        if any(host.interface for host in rack.hosts) and self._ask("rewires"):
            self._ask("wire", interfaces=list(cabled_interfaces(rack).items()))

    def links_down(self, rack: Rack, ports: Ports) -> list[str]:
        """Return the hosts whose interface is down or gone."""
        down = self.describe().get("ports_down", ())
        return [host.name for host in rack.hosts if ports.numbers[host.port] in down]

    def describe(self) -> dict[str, Any]:
        """Return which program runs, in which attach mode, and why."""
        return dict(self._ask("describe") or {})
