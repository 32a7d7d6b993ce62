"""How much a packet can carry without being fragmented, since the switch drops fragments."""

import socket
from collections.abc import Iterable

from racksched.protocol import wire
from racksched.protocol.endpoint import Address, OpenSocket

_IP_MTU = 14
_HEADERS = {"udp": 20 + 8 + wire.HEADER_SIZE, "tcp": 20 + 20 + wire.HEADER_SIZE}
ALWAYS_FITS = 128  # a message this short needs no look at the path


class Path:
    """Asks the kernel's routes each time, so it follows changes. It sends nothing."""

    def __init__(self, open_socket: OpenSocket, address: str) -> None:
        self._open_socket = open_socket
        self._address = address
        self._probe: socket.socket | None = None

    def room(self, to: Address, protocol: str = "udp") -> int:
        """The most payload for each packet."""
        try:
            if self._probe is None:
                self._probe = self._open_socket(socket.AF_INET, socket.SOCK_DGRAM, 0)
                self._probe.bind((self._address, 0))
            self._probe.connect(to)
            mtu = self._probe.getsockopt(socket.IPPROTO_IP, _IP_MTU)
        except OSError:
            return wire.PACKET_PAYLOAD  # with no route, no size would arrive
        return max(min(mtu - _HEADERS[protocol], wire.PACKET_PAYLOAD), ALWAYS_FITS)

    def close(self) -> None:
        if self._probe:
            self._probe.close()
        self._probe = None


def least_room(open_socket: OpenSocket, address: str, peers: Iterable[Address]) -> int:
    path = Path(open_socket, address)
    try:
        return min(map(path.room, peers))
    finally:
        path.close()
