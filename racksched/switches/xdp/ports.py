"""The XDP switch's ports: which interface each one is, and whether it can carry frames.

Interfaces are known by name, so one that is deleted and made again comes back as the same port.
"""

import socket
import struct
from collections.abc import Callable, Mapping
from contextlib import suppress

from racksched.errors import InputError, RackSchedError
from racksched.switches.xdp import cards, netlink
from racksched.switches.xdp.attachment import taken
from racksched.switches.xdp.cards import Card
from racksched.switches.xdp.netlink import Link

_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, _PACKET_MR_PROMISC = 263, 1, 1


def inspect_ports(names: Mapping[int, str]) -> dict[int, Card]:
    """The card of each port whose interface exists."""
    links = netlink.links()
    return {
        port: cards.inspect(links[name], links) for port, name in names.items() if name in links
    }


def check_interface(
    name: str,
    links: Mapping[str, Link],
    shared: bool,
    switch_mac: str | None,
    is_ours: Callable[[Link], bool],
) -> Card:
    """Return an interface's card, or raise RackSchedError if the switch cannot use it.

    `is_ours` tells whether the XDP program that an interface already has is this switch's.
    """
    if name not in links:
        raise InputError(f"this machine has no interface {name}; see `ip link`")
    if links[name].xdp_program and not is_ours(links[name]):
        raise taken(name)
    card = cards.inspect(links[name], links)
    problem = cards.refusal(card, shared, switch_mac)
    if not problem and cards.why_generic(card, shared):
        problem = cards.generic_refusal(card, shared)
    if problem:
        raise RackSchedError(problem)
    return card


class Senders:
    """A packet socket on each interface, for the frames that come from the CPU port.

    If `promiscuous`, each socket also holds its card in that mode, so that the card takes frames
    for the switch's own MAC address. The kernel ends that when the socket closes.
    """

    def __init__(self, promiscuous: bool) -> None:
        self._promiscuous = promiscuous
        self._sockets: dict[int, tuple[int, socket.socket]] = {}  # by port, with the link's index

    def follow(self, links: Mapping[int, Link]) -> None:
        """Have a socket on exactly these ports' interfaces."""
        for port, (index, raw) in list(self._sockets.items()):
            if port not in links or links[port].index != index:
                del self._sockets[port]
                raw.close()
        for port, link in links.items():
            if port not in self._sockets:
                self._sockets[port] = link.index, self._open(link)

    def _open(self, link: Link) -> socket.socket:
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        raw.bind((link.name, 0))
        if self._promiscuous:
            request = struct.pack("iHH8x", link.index, _PACKET_MR_PROMISC, 0)
            raw.setsockopt(_SOL_PACKET, _PACKET_ADD_MEMBERSHIP, request)
        return raw

    def send(self, port: int, frame: bytes) -> None:
        """Send a frame. A full, dead or missing link drops it, as on any switch."""
        if found := self._sockets.get(port):
            # A socket reports once that its link has been down, and that costs the frame.
            with suppress(OSError):
                found[1].getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
                found[1].send(frame)
