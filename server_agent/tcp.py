"""The server's end of TCP services: one request and one reply to a connection."""

import socket
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace

from racksched.protocol.endpoint import Address, OpenSocket, Received
from racksched.protocol.scapy_endpoint import RawSocket, hold_port
from racksched.protocol.tcp import Connection, intact
from racksched.protocol.wire import Header, PacketType

_MAX_CONNECTIONS = 10_000


class TcpServerEndpoint:
    """Every segment keeps the switch's entry but one, which is sent once the connection ends."""

    def __init__(
        self,
        open_socket: OpenSocket,
        address: Address,
        with_state: Callable[[Header], Header],
        max_age: float,
    ) -> None:
        self._holder = hold_port(open_socket, socket.SOCK_STREAM, address)
        self._raw = RawSocket(open_socket, socket.IPPROTO_TCP, address[0])
        self._port = address[1]
        self._with_state = with_state
        self._max_age = max_age
        self._connections: OrderedDict[tuple[Address, int], tuple[Connection, float]] = (
            OrderedDict()
        )
        self.fileno = self._raw.fileno

    def send(self, header: Header, payload: bytes, to: Address) -> None:
        if header.type == PacketType.REPORT:
            Connection(self._raw, self._port, to).send("A", header)
        elif known := self._connections.get((to, header.request_id)):
            known[0].status = header.status
            known[0].send("FPA", replace(header, type=PacketType.REPLY_KEEP), payload)

    def _connection(self, key: tuple[Address, int], opens: bool) -> Connection | None:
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
        segment = self._raw.receive()
        if segment is None or segment.dport != self._port:
            return None
        header, payload = intact(segment)
        peer = segment.underlayer.src, segment.sport
        connection = self._connection((peer, header.request_id), "S" in segment.flags)
        if connection is None:
            return header, None, peer
        try:
            ours = self._with_state(
                replace(header, type=PacketType.REPLY_KEEP, status=connection.status)
            )
        except LookupError:
            return header, None, peer  # the agent counts a queue or group that it does not have
        fresh = connection.accept(segment, payload)
        if connection.ended:
            # The last ACK if we closed first; if the client did, one that it will ignore.
            connection.send("A", replace(ours, type=PacketType.REPLY))
        elif fresh and "S" in segment.flags:
            connection.send("SA", ours)
        elif not fresh and header.type == PacketType.RETRY:
            connection.resend(ours)
        return header, payload if fresh and "P" in segment.flags else None, peer

    def close(self) -> None:
        self._raw.close()
        self._holder.close()
