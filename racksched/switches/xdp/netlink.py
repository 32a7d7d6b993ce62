"""What the kernel knows of this host's network, asked and changed through pyroute2.

The rest of the switch sees only the plain records here. Each call opens its own socket, so any
thread may make it. A change that the kernel refuses raises OSError, with the kernel's own words.
"""

import ctypes
import fcntl
import select
import socket
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink import NLM_F_REQUEST, genlmsg, rtnl
from pyroute2.netlink.generic import GenericNetlinkSocket

from racksched.switches.xdp import libbpf

LINK_CHANGES = rtnl.RTMGRP_LINK
ALL_CHANGES = LINK_CHANGES | rtnl.RTMGRP_NEIGH | rtnl.RTMGRP_IPV4_IFADDR | rtnl.RTMGRP_IPV4_ROUTE
SEVERAL_PROGRAMS = -1  # in place of an ID, on an interface that has programs in two modes
FOR_EVER = 0xFFFFFFFF  # as an address's lifetime
# From the kernel's headers.
_IFF_UP, _IFF_LOWER_UP = 1, 1 << 16
_ARPHRD_ETHER = 1
_RTN_LOCAL = 2
_NTF_USE = 1
_NUD_NOARP, _NUD_PERMANENT = 0x40, 0x80
_NETDEV_CMD_DEV_GET = 1
_SIOCETHTOOL, _ETHTOOL_GDRVINFO, _ETHTOOL_GGRO = 0x8946, 0x03, 0x2B
_XDP_MODES = {"xdp": libbpf.DRIVER, "xdpgeneric": libbpf.GENERIC}


@dataclass(frozen=True)
class Link:
    """A network interface."""

    index: int
    name: str
    mac: str = ""
    mtu: int = 1500
    is_ethernet: bool = True
    is_up: bool = True  # as `ip link set` left it
    has_carrier: bool = True
    kind: str | None = None  # such as veth, vlan or bond; a physical card has none
    master: int | None = None  # the bond or bridge that it belongs to
    parent: int | None = None  # what a VLAN device lies on
    xdp_program: int | None = None  # the ID of the program that is attached
    xdp_mode: int | None = None


class Route(NamedTuple):
    """How this host reaches one address."""

    interface: int
    next_hop: str
    source: str | None
    is_local: bool  # the address is this host's own


class NeighbourEntry(NamedTuple):
    """What the neighbour table says of one address."""

    mac: str
    is_static: bool  # an operator put it there


class Address(NamedTuple):
    """One of this host's IPv4 addresses."""

    interface: int
    address: str
    label: str


@contextmanager
def _kernel() -> Iterator[Any]:
    try:
        with IPRoute(ext_ack=True) as kernel:
            yield kernel
    except NetlinkError as error:
        raise OSError(error.code, error.args[1]) from None


def _link(message: Any) -> Link:
    attached = message.get(("IFLA_XDP", "IFLA_XDP_ATTACHED"))
    in_other_namespace = message.get("link_netnsid") is not None
    kind = message.get(("IFLA_LINKINFO", "IFLA_INFO_KIND"))
    return Link(
        index=message["index"],
        name=message.get("ifname"),
        mac=message.get("address") or "",
        mtu=message.get("mtu"),
        is_ethernet=message["ifi_type"] == _ARPHRD_ETHER,
        is_up=bool(message["flags"] & _IFF_UP),
        has_carrier=bool(message["flags"] & _IFF_LOWER_UP),
        kind=kind,
        master=message.get("master"),
        # For a veth, the same attribute names its far end.
        parent=None if in_other_namespace or kind == "veth" else message.get("link"),
        xdp_program=(message.get(("IFLA_XDP", "IFLA_XDP_PROG_ID")) or SEVERAL_PROGRAMS)
        if attached
        else None,
        xdp_mode=_XDP_MODES.get(attached),
    )


def links() -> dict[str, Link]:
    """Every interface, by name."""
    with _kernel() as kernel:
        return {link.name: link for link in map(_link, kernel.link("dump"))}


def routes_to(addresses: list[str]) -> dict[str, Route]:
    """The route that the kernel would take to each address. One with no route is left out."""
    routes = {}
    with _kernel() as kernel:
        for address in addresses:
            with suppress(NetlinkError):
                (found,) = kernel.route("get", dst=address)
                hop, is_local = found.get("gateway") or address, found["type"] == _RTN_LOCAL
                routes[address] = Route(found.get("oif"), hop, found.get("prefsrc"), is_local)
    return routes


def resolve_neighbours(interface: int, addresses: set[str]) -> dict[str, NeighbourEntry]:
    """The neighbour table's entries for these addresses. The kernel starts to look for the rest."""
    with _kernel() as kernel:
        table = kernel.neigh("dump", family=socket.AF_INET, ifindex=interface)
        known = {entry.get("dst"): entry for entry in table if entry.get("dst") in addresses}
        for address in addresses - known.keys():
            with suppress(NetlinkError):  # the link is down
                kernel.neigh("replace", ifindex=interface, dst=address, flags=_NTF_USE, state=0)
    return {
        address: NeighbourEntry(mac, bool(entry["state"] & (_NUD_PERMANENT | _NUD_NOARP)))
        for address, entry in known.items()
        if (mac := entry.get("lladdr"))
    }


def addresses() -> list[Address]:
    """This host's IPv4 addresses."""
    with _kernel() as kernel:
        found = kernel.addr("dump", family=socket.AF_INET)
        return [Address(each["index"], each.get("local"), each.get("label")) for each in found]


def put_address(address: Address, lifetime: int) -> None:
    """Give an interface a /32 address for `lifetime` seconds from now."""
    with _kernel() as kernel:
        kernel.addr(
            "replace",
            index=address.interface,
            address=address.address,
            prefixlen=32,
            label=address.label,
            valid_lft=lifetime,
            preferred_lft=lifetime,
        )


def remove_address(address: Address) -> None:
    """Undo `put_address`."""
    with _kernel() as kernel:
        kernel.addr("del", index=address.interface, address=address.address, prefixlen=32)


def set_xdp(interface: int, program: int | None, mode: int) -> None:
    """Attach a program in place of any other, or detach with None. It outlives this process."""
    attributes = [("IFLA_XDP_FD", -1 if program is None else program), ("IFLA_XDP_FLAGS", mode)]
    with _kernel() as kernel:
        kernel.link("set", index=interface, xdp={"attrs": attributes})


class _DeviceMessage(genlmsg):  # type: ignore[misc]
    """A message of the kernel's `netdev` family, which pyroute2 does not describe."""

    nla_map = (
        ("NETDEV_A_DEV_UNSPEC", "none"),
        ("NETDEV_A_DEV_IFINDEX", "uint32"),
        ("NETDEV_A_DEV_PAD", "none"),
        ("NETDEV_A_DEV_XDP_FEATURES", "uint64"),
    )


def xdp_features(interface: int) -> int | None:
    """The driver's NETDEV_XDP_ACT_* bits, or None where the kernel does not tell (before 6.3)."""
    if libbpf.kernel_version() < (6, 3):
        return None
    question = _DeviceMessage()
    question["cmd"], question["version"] = _NETDEV_CMD_DEV_GET, 1
    question["attrs"] = [("NETDEV_A_DEV_IFINDEX", interface)]
    try:
        with closing(GenericNetlinkSocket()) as kernel:
            kernel.bind("netdev", _DeviceMessage)
            (answer,) = kernel.nlm_request(question, kernel.prid, NLM_F_REQUEST)
    except NetlinkError:
        return None
    return int(answer.get_attr("NETDEV_A_DEV_XDP_FEATURES"))


def _ethtool(name: str, command: int) -> bytes:
    """The answer to one of ethtool's questions. It is all zeros if the driver has none."""
    answer = ctypes.create_string_buffer(struct.pack("I", command), 256)
    request = struct.pack("16sP16x", name.encode(), ctypes.addressof(answer))
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe, suppress(OSError):
        fcntl.ioctl(probe, _SIOCETHTOOL, request)
    return answer.raw[4:]


def driver_of(name: str) -> str:
    """The name of an interface's driver, as `ethtool -i` shows it."""
    return _ethtool(name, _ETHTOOL_GDRVINFO).partition(b"\0")[0].decode()


def has_gro(name: str) -> bool:
    """Whether the kernel merges the TCP segments that arrive on an interface."""
    return any(_ethtool(name, _ETHTOOL_GGRO))


class Changes:
    """Tells when something in `groups` has changed, but not what.

    The caller then looks at everything again, so it does not matter if notices are lost.
    """

    def __init__(self, groups: int) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_NETLINK, kind, socket.NETLINK_ROUTE)
        self._socket.bind((0, groups))

    def wait(self, seconds: float | None) -> bool:
        """Wait for a change, for at most `seconds`, and tell whether there was one."""
        poller = select.poll()
        poller.register(self._socket, select.POLLIN)
        changed = bool(poller.poll(None if seconds is None else 1000 * seconds))
        with suppress(OSError):  # there are no more notices, or too many came
            while True:
                self._socket.recv(1)
        return changed
