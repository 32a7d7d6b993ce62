"""Asks neighbours for their MAC addresses, often enough to notice a new one within a second.

A host that changes its MAC address usually tells nobody, and the kernel believes its neighbour
table for half a minute. So each neighbour is asked twice a second at the address that it last
gave, and by broadcast once it fails to answer.
"""

import socket
import struct
import time
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

INTERVAL = 0.5  # seconds between rounds of questions
NO_ADDRESS = "0.0.0.0"  # as the sender's, it leaves the neighbour's own table alone (RFC 5227)
_BROADCAST = "ff:ff:ff:ff:ff:ff"
_ETHERTYPE = 0x0806
_REQUEST, _REPLY = 1, 2
_ETHERNET_AND_IPV4 = bytes.fromhex("000108000604")
# Destination, source, type; the above; the operation; the sender's and the target's addresses.
_FRAME = struct.Struct("!6s6sH6sH6s4s6s4s")
_MOST_AT_ONCE = 10_000  # frames, so that a storm of them cannot hold the caller


class Neighbour(NamedTuple):
    """An IPv4 address on the link of one interface."""

    interface: str
    address: str


def _packed(mac: str) -> bytes:
    return bytes.fromhex(mac.replace(":", ""))


class Asker:
    """Keeps asking a changing set of neighbours. It is not safe for threads."""

    def __init__(self) -> None:
        kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
        self._socket = socket.socket(socket.AF_PACKET, kind, socket.htons(_ETHERTYPE))
        self._asked_at: dict[Neighbour, float] = {}
        self._answers: dict[Neighbour, str] = {}  # to each one's latest question

    def ask(self, neighbours: Collection[Neighbour], mac: str, address: str) -> None:
        """Send a question from `mac` and `address` to each of `neighbours` whose turn has come."""
        now = time.monotonic()
        for neighbour in neighbours:
            if now - self._asked_at.get(neighbour, -INTERVAL) >= INTERVAL:
                self._asked_at[neighbour] = now
                self._send(neighbour, self._answers.pop(neighbour, _BROADCAST), mac, address)

    def has_asked(self, neighbour: Neighbour) -> bool:
        """Whether `neighbour` has ever been asked."""
        return neighbour in self._asked_at

    def announce(self, own: Neighbour, mac: str) -> None:
        """Tell the whole link that one of this host's addresses is at `mac`."""
        self._send(own, _BROADCAST, mac, own.address)

    def _send(self, target: Neighbour, to: str, mac: str, address: str) -> None:
        ethernet = _packed(to), _packed(mac), _ETHERTYPE
        sender = _packed(mac), socket.inet_aton(address)
        wanted = bytes(6), socket.inet_aton(target.address)
        frame = _FRAME.pack(*ethernet, _ETHERNET_AND_IPV4, _REQUEST, *sender, *wanted)
        with suppress(OSError):  # the link is down or gone
            self._socket.sendto(frame, (target.interface, _ETHERTYPE))

    def new_answers(self) -> dict[Neighbour, str]:
        """The MAC address of each neighbour that has answered since the last call."""
        found = {}
        with suppress(OSError):  # there are no more
            for _ in range(_MOST_AT_ONCE):
                frame, (interface, *_) = self._socket.recvfrom(_FRAME.size)
                if len(frame) == _FRAME.size:
                    *_, operation, mac, address, _, _ = _FRAME.unpack(frame)
                    neighbour = Neighbour(interface, socket.inet_ntoa(address))
                    if operation == _REPLY and neighbour in self._asked_at:
                        found[neighbour] = mac.hex(":")
        self._answers |= found
        return found
