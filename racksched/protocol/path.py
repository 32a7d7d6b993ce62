"""How much a packet can carry to a host without being fragmented, since the switch drops fragments.

native/engine/path.c does the same in C.
"""

import socket
from collections.abc import Iterable
from contextlib import closing

from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address, OpenSocket

_IP_MTU = 14  # Linux's option, which Python does not name
_IP, _UDP, _TCP = 20, 8, 20
_HEADERS = {"udp": _IP + _UDP + wire.HEADER_SIZE, "tcp": _IP + _TCP + wire.HEADER_SIZE}
_MAX_KNOWN = 1024


def max_packets(protocol: str) -> int:
    """Return the most packets in one request or reply. Over TCP each is a single segment."""
    return 1 if protocol == "tcp" else wire.MAX_PACKETS


def open_probe(open_socket: OpenSocket, address: str) -> socket.socket:
    """Return a socket for asking about routes from `address`. Raises OSError."""
    probe = open_socket(socket.AF_INET, socket.SOCK_DGRAM, 0)
    try:
        probe.bind((address, 0))
    except OSError:
        probe.close()
        raise
    return probe


class Path:
    """Asks the kernel's routes again every few milliseconds, so it follows a change of MTU."""

    def __init__(self, open_socket: OpenSocket, address: str) -> None:
        self._open_socket = open_socket
        self._address = address
        self._probe: socket.socket | None = None
        self._known: dict[tuple[str, str], tuple[int, float]] = {}  # a room, and its end of trust

    def room(self, to: Address, protocol: str, size: int, now: float) -> int:
        """Return the most payload for each packet of a message of `size` bytes."""
        if size <= tuning.ALWAYS_FITS:
            return wire.PACKET_PAYLOAD
        known = self._known.get((to[0], protocol))
        if known is None or now >= known[1]:
            if len(self._known) > _MAX_KNOWN:
                self._known.clear()
            known = self.ask_kernel(to, protocol), now + tuning.MTU_MEMORY
            self._known[to[0], protocol] = known
        return known[0]

    def ask_kernel(self, to: Address, protocol: str = "udp") -> int:
        """Return the most payload for a packet, as of now. It sends nothing."""
        try:
            self._probe = self._probe or open_probe(self._open_socket, self._address)
            self._probe.connect(to)
            mtu = self._probe.getsockopt(socket.IPPROTO_IP, _IP_MTU)
        except OSError:
            return wire.PACKET_PAYLOAD  # with no route, no size would arrive
        return max(min(mtu - _HEADERS[protocol], wire.PACKET_PAYLOAD), tuning.ALWAYS_FITS)

    def close(self) -> None:
        """Close its socket. It opens another if it is used again."""
        if self._probe:
            self._probe.close()
        self._probe = None


def least_room(open_socket: OpenSocket, address: str, peers: Iterable[Address]) -> int:
    """Return the most payload that a UDP packet from `address` can carry to all of `peers`."""
    with closing(Path(open_socket, address)) as path:
        return min(map(path.ask_kernel, peers))
