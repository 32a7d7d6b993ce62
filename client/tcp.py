"""The client's end of RackSched's own TCP services: one request and one reply to a connection."""

import socket
import time
from dataclasses import dataclass, replace

from racksched.protocol.endpoint import Address, OpenSocket, Received
from racksched.protocol.scapy_endpoint import RawSocket, hold_port
from racksched.protocol.tcp import Connection, intact
from racksched.protocol.wire import Header, PacketType

_PORTS = 64  # source ports, used by turns


@dataclass
class _Exchange:
    """One call's connection. `header` is for every segment after the SYN."""

    connection: Connection
    header: Header
    request: bytes
    opened: float
    reply: tuple[Header, bytes] | None = None


class TcpClientEndpoint:
    """An `Endpoint` that hides the connections, so that a `Caller` sees only requests and replies.

    For a request with an even ID the client closes first, and for an odd one the server does, so
    that a switch meets both orders.
    """

    def __init__(self, open_socket: OpenSocket, address: str, max_age: float) -> None:
        self._holders = [
            hold_port(open_socket, socket.SOCK_STREAM, (address, 0)) for _ in range(_PORTS)
        ]
        self._ports = [holder.getsockname()[1] for holder in self._holders]
        self._raw = RawSocket(open_socket, socket.IPPROTO_TCP, address)
        self._max_age = max_age
        self._exchanges: dict[int, _Exchange] = {}
        self.fileno = self._raw.fileno

    def send(self, header: Header, payload: bytes, to: Address) -> None:
        """Open a request's connection or, for a retry, resend what it has not had acknowledged."""
        if exchange := self._exchanges.get(header.request_id):
            exchange.connection.resend(header)
            return
        now = time.monotonic()
        self._exchanges = {
            request_id: each
            for request_id, each in self._exchanges.items()
            if now - each.opened < self._max_age
        }
        connection = Connection(self._raw, self._ports[header.request_id % _PORTS], to)
        later = replace(header, type=PacketType.LATER)
        self._exchanges[header.request_id] = _Exchange(connection, later, payload, now)
        connection.send("S", header)

    def receive(self) -> Received | None:
        """Take the next segment, and return its call's reply if the connection has now ended."""
        segment = self._raw.receive()
        if segment is None or segment.dport not in self._ports:
            return None
        header, payload = intact(segment)
        if (exchange := self._exchanges.get(header.request_id)) is None:
            return None
        connection, ours = exchange.connection, exchange.header
        if connection.accept(segment, payload):
            if "S" in segment.flags:
                connection.send("A", ours)
                connection.send("PA" if ours.request_id % 2 else "FPA", ours, exchange.request)
            else:
                exchange.reply = header, payload
                connection.send("A" if connection.fin_sent else "FA", ours)
        if not (connection.ended and exchange.reply):
            return None
        del self._exchanges[header.request_id]
        return *exchange.reply, (segment.underlayer.src, segment.sport)

    def close(self) -> None:
        """Close its sockets."""
        self._raw.close()
        for holder in self._holders:
            holder.close()
