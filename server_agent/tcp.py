"""The server's end of RackSched's own TCP services: one request and one reply to a connection."""

import socket
import time
from collections import OrderedDict
from dataclasses import replace

from racksched.protocol.endpoint import Address, OpenSocket, Received
from racksched.protocol.scapy_endpoint import RawSocket, hold_port
from racksched.protocol.tcp import Connection, intact
from racksched.protocol.wire import Header, PacketType
from racksched.server_agent.engine import Engine

_MAX_CONNECTIONS = 10_000


class TcpServerEndpoint:
    """An `Endpoint` that hides the connections, so that the engine sees requests and sends replies.

    Every segment carries the server's load, which it gets from `engine`. All keep the request's
    entry in the switch but one, which is sent once the connection has ended.
    """

    def __init__(
        self,
        open_socket: OpenSocket,
        address: Address,
        engine: Engine,
        max_age: float,
    ) -> None:
        self._holder = hold_port(open_socket, socket.SOCK_STREAM, address)
        self._raw = RawSocket(open_socket, socket.IPPROTO_TCP, address[0])
        self._port = address[1]
        self._engine = engine
        self._max_age = max_age
        self._connections: OrderedDict[tuple[Address, int], tuple[Connection, float]] = (
            OrderedDict()
        )
        self.fileno = self._raw.fileno

    def send(self, header: Header, payload: bytes, to: Address) -> None:
        """Send a heartbeat as a bare ACK, or a reply as its connection's last segment."""
        if header.type == PacketType.REPORT:
            Connection(self._raw, self._port, to).send("A", header)
        elif known := self._connections.get((to, header.request_id)):
            connection, _ = known
            connection.status = header.status
            connection.send("FPA", replace(header, type=PacketType.REPLY_KEEP), payload)

    def _connection(self, key: tuple[Address, int], opens: bool) -> Connection | None:
        """Forget old connections, and return this one, which is made if the segment `opens` it."""
        now, connections = time.monotonic(), self._connections
        while connections and (
            len(connections) > _MAX_CONNECTIONS
            or now - next(iter(connections.values()))[1] > self._max_age
        ):
            connections.popitem(last=False)
        if opens and key not in connections:
            connections[key] = Connection(self._raw, self._port, key[0]), now
        return connections[key][0] if key in connections else None

    def receive(self) -> Received | None:
        """Take the next segment, and answer it. Only a new request's is returned with a payload."""
        segment = self._raw.receive()
        if segment is None or segment.dport != self._port:
            return None
        header, payload = intact(segment)
        peer = segment.underlayer.src, segment.sport
        connection = self._connection((peer, header.request_id), "S" in segment.flags)
        if connection is None or not self._engine.knows(header):
            return header, None, peer
        ours = replace(header, type=PacketType.REPLY_KEEP, status=connection.status)
        self._engine.outbox.with_state(ours, time.monotonic())
        fresh = connection.accept(segment, payload)
        if connection.ended:
            # This frees the switch's entry. It is the last ACK if the server closed first, and
            # otherwise an extra one, which the client ignores.
            connection.send("A", replace(ours, type=PacketType.REPLY))
        elif fresh and "S" in segment.flags:
            connection.send("SA", ours)
        elif not fresh and header.type == PacketType.RETRY:
            connection.resend(ours)
        return header, payload if fresh and "P" in segment.flags else None, peer

    def close(self) -> None:
        """Close its sockets."""
        self._raw.close()
        self._holder.close()
