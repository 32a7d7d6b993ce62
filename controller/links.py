"""The links that a rack needs of a Tofino, and which of them P4 Studio's driver would refuse.

The driver's own refusal gives no reason, so the controller checks the rack before it writes.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from racksched.model.rack import Rack

_CONNECTORS = {"tofino": 65, "tofino2": 33}  # the most that a chip has, with its CPU port
_CPU_CONNECTORS = (33, 65)  # by model
_CHANNELS = {"tofino": 4, "tofino2": 8}
_ANY_FEC = ("none", "fc", "rs")
_Modes = dict[str, dict[int, tuple[str, ...]]]
# For each speed: the lanes that it can take, the usual first, and their error corrections.
_TOFINO: _Modes = {
    "1G": {1: ("none",)},
    "10G": {1: ("none", "fc")},
    "25G": {1: _ANY_FEC},
    "40G": {4: ("none", "fc")},
    "50G": {2: _ANY_FEC},
    "100G": {4: ("none", "rs")},
}
_MODES: dict[str, _Modes] = {
    "tofino": _TOFINO,
    "tofino2": {
        **_TOFINO,
        "50G": {2: _ANY_FEC, 1: ("rs",)},
        "100G": {4: ("none", "rs"), 2: ("rs",)},
        "200G": {4: ("rs",), 8: ("rs",)},
        "400G": {8: ("rs",)},
    },
}


@dataclass(frozen=True)
class Link:
    """A front-panel port and its settings."""

    name: str  # of a host on it
    port: str
    speed: str
    lanes: int
    fec: str
    autoneg: bool | None = None
    is_loopback: bool = False

    @property
    def connector(self) -> int:
        """The number of the cage on the front panel."""
        return int(self.port.partition("/")[0])

    @property
    def channel(self) -> int:
        """The first of the connector's lanes that this link takes."""
        return int(self.port.partition("/")[2] or 0)


def links_of(rack: Rack) -> list[Link]:
    """Return one link for each port that a host or a relay uses."""
    return list({(link.is_loopback, link.port): link for link in _links(rack)}.values())


def _links(rack: Rack) -> Iterator[Link]:
    modes = _MODES[rack.switch.target]
    for host in rack.hosts:
        lanes = host.lanes or next(iter(modes.get(host.speed, [1])))
        yield Link(host.name, host.port, host.speed, lanes, host.fec, host.autoneg)
    speed, fastest = list(modes.items())[-1]
    lanes, corrections = next(iter(fastest.items()))
    for port in rack.switch.relay_ports:
        yield Link("a relay", port, speed, lanes, corrections[0], False, is_loopback=True)


def _problem(link: Link, target: str) -> str | None:
    """Return the end of a sentence that says what is wrong with the link, or None."""
    speed, modes = link.speed, _MODES[target].get(link.speed)
    if link.connector > _CONNECTORS[target] or link.channel >= _CHANNELS[target]:
        return (
            f"which no {target} has; use connectors 1 to {_CONNECTORS[target]} "
            f"and channels 0 to {_CHANNELS[target] - 1}"
        )
    if modes is None:
        return f"but a {target} has no {speed}; use 100G or less"
    if link.lanes not in modes:
        wanted = " or ".join(map(str, modes))
        return f"but on a {target} {speed} cannot have {link.lanes} lanes; use {wanted}"
    if link.channel % link.lanes:
        return f"but {speed} takes {link.lanes} channels; start at a multiple of {link.lanes}"
    if link.fec not in modes[link.lanes]:
        return f"but {speed} cannot have fec {link.fec}; use {' or '.join(modes[link.lanes])}"
    if speed == "1G" and link.connector not in _CPU_CONNECTORS:
        if target == "tofino":
            return "but only a tofino's CPU connector has 1G; use 10G or more"
        if link.channel % 2:
            return "but a tofino2 has 1G only on even channels; use one"
    return None


def check_ports(rack: Rack) -> None:
    """Raise InputError if the chip has no such port or mode, or two links need one lane."""
    users: dict[tuple[int, int], Link] = {}
    for link in links_of(rack):
        key = "switch" if link.is_loopback else "servers"
        if problem := _problem(link, rack.switch.target):
            raise rack.error(key, f"{link.name} has port {link.port}, {problem}")
        for channel in range(link.channel, link.channel + link.lanes):
            if (other := users.setdefault((link.connector, channel), link)) is not link:
                raise rack.error(
                    key,
                    f"{link.name} (port {link.port} at {link.speed}) and {other.name} (port "
                    f"{other.port} at {other.speed}) both need channel {channel}; move one",
                )
    if rack.switch.cpu_interface is None:
        raise rack.error("switch", "a Tofino needs switch.cpu_interface, such as bf_pci0; add it")
