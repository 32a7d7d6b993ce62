"""The client half of the library."""

import asyncio
import random
import socket
from dataclasses import dataclass, replace

from racksched.errors import (
    CallError,
    DeadlineExceeded,
    HandlerError,
    InputError,
    Overloaded,
    RackSchedError,
)
from racksched.model.rack import Rack, position
from racksched.protocol import wire
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_burst
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header, PacketType, Status


@dataclass(slots=True)
class _Pending:
    header: Header
    pieces: list[bytes]
    give_up_at: float
    result: "asyncio.Future[bytes]"
    reply: wire.Reassembly | None = None
    timer: asyncio.TimerHandle | None = None


class Client:
    """Calls the rack's services as its client called `name`, or as the first. Use `async with`."""

    def __init__(
        self,
        rack: Rack,
        name: str | None = None,
        *,
        transport: str = "socket",
        open_socket: OpenSocket = socket.socket,
    ) -> None:
        self.retries = 0
        self._rack = rack
        self._host = rack.clients[0] if name is None else rack.client(name)
        self._transport = transport
        self._open_socket = open_socket
        self._endpoints: dict[str, Endpoint] = {}
        self._pending: dict[tuple[int, int], _Pending] = {}
        # A random start keeps a restarted client clear of the answers cached for its last life.
        self._last_id = random.SystemRandom().getrandbits(32)

    async def __aenter__(self) -> "Client":
        for protocol in {service.protocol for service in self._rack.services}:
            if protocol == "udp":
                endpoint = open_udp(self._transport, self._open_socket, (self._host.address, 0))
            else:
                from racksched.client.tcp import TcpClientEndpoint

                endpoint = TcpClientEndpoint(
                    self._open_socket, self._host.address, self._rack.timing.max_age
                )
            self._endpoints[protocol] = endpoint
            asyncio.get_running_loop().add_reader(endpoint, read_burst, endpoint, self._receive)
        return self

    async def __aexit__(self, *_: object) -> None:
        for pending in self._pending.values():
            if not pending.result.done():
                pending.result.set_exception(CallError("the client was closed"))
        while self._endpoints:
            endpoint = self._endpoints.popitem()[1]
            asyncio.get_running_loop().remove_reader(endpoint)
            endpoint.close()

    async def call(
        self,
        payload: bytes,
        *,
        service: str | None = None,
        queue: str | None = None,
        locality: str | None = None,
        deadline: float | None = None,
    ) -> bytes:
        """The handler's reply, or a `CallError`. `deadline` is in seconds from now."""
        only = self.related(1, service=service, queue=queue, locality=locality)
        return await only.call(payload, deadline=deadline)

    def related(
        self,
        count: int,
        *,
        service: str | None = None,
        queue: str | None = None,
        locality: str | None = None,
    ) -> "Related":
        """`count` calls that will all reach one server."""
        if not 1 <= count <= wire.MAX_STEPS:
            raise InputError(f"count is {count}; use 1 to {wire.MAX_STEPS}")
        rack, queue = self._rack, queue or self._host.queue
        self._last_id = (self._last_id + 1) % (1 << 32)
        header = Header(
            service=0 if service is None else position("service", service, rack.services),
            locality=0 if locality is None else position("locality", locality, rack.localities) + 1,
            queue=0 if queue is None else position("queue", queue, rack.queues),
            client_id=self._host.id,
            request_id=self._last_id,
            step_count=count,
        )
        if count > 1 and rack.services[header.service].protocol == "tcp":
            raise InputError("a TCP connection carries one request; use a UDP service")
        return Related(self, header)

    def _check(self, header: Header, payload: bytes, packets: int, deadline: float) -> None:
        if not self._endpoints:
            raise RackSchedError("the client is not open; use `async with Client(rack) as client`")
        if not isinstance(payload, bytes | bytearray):
            raise InputError(f"a payload is bytes, not {type(payload).__name__}; encode it")
        tcp = self._rack.services[header.service].protocol == "tcp"
        limit = wire.PACKET_PAYLOAD if tcp else wire.MAX_PAYLOAD
        if len(payload) > limit:
            raise InputError(f"a payload of {len(payload)} bytes is too long; send at most {limit}")
        if tcp and (packets > 1 or not payload):
            raise InputError("a TCP request is one segment, and not empty; use a UDP service")
        if not 0 < deadline < (max_age := self._rack.timing.max_age):
            raise InputError(f"deadline is {deadline}; keep it within max_age, {max_age:g}s")

    async def _exchange(
        self, header: Header, payload: bytes, deadline: float | None, packets: int, gap: float
    ) -> bytes:
        loop = asyncio.get_running_loop()
        deadline = self._rack.timing.deadline if deadline is None else deadline
        self._check(header, payload, packets, deadline)
        pieces = wire.split(bytes(payload), packets)
        header.packet_count = len(pieces)
        key = header.request_id, header.step_index
        pending = _Pending(header, pieces, loop.time() + deadline, loop.create_future())
        self._pending[key] = pending
        try:
            for index in range(len(pieces)):
                if index and gap:
                    await asyncio.sleep(gap)
                opens = index == header.step_index == 0
                self._send(pending, index, PacketType.FIRST if opens else PacketType.LATER)
            self._arm(pending)
            return await pending.result
        finally:
            del self._pending[key]
            if pending.timer:
                pending.timer.cancel()

    def _send(self, pending: _Pending, index: int, kind: PacketType) -> None:
        header = pending.header
        header.type, header.packet_index = kind, index
        service = self._rack.services[header.service]
        if endpoint := self._endpoints.get(service.protocol):
            endpoint.send(header, pending.pieces[index], (service.address, service.l4_port))

    def _arm(self, pending: _Pending) -> None:
        loop = asyncio.get_running_loop()
        when = min(loop.time() + self._rack.timing.retry, pending.give_up_at)
        pending.timer = loop.call_at(when, self._time_out, pending, when == pending.give_up_at)

    def _time_out(self, pending: _Pending, last: bool) -> None:
        if pending.result.done():
            return
        if last:
            pending.result.set_exception(DeadlineExceeded("no answer before the deadline"))
            return
        self.retries += 1
        for index in range(len(pending.pieces)):
            self._send(pending, index, PacketType.RETRY)
        self._arm(pending)

    def _receive(self, header: Header, piece: bytes | None, sender: Address) -> None:
        pending = self._pending.get((header.request_id, header.step_index))
        if pending is None or piece is None or pending.result.done():
            return
        anycast = self._rack.services[pending.header.service].address
        if sender[0] != anycast or header.type not in (PacketType.REPLY, PacketType.REPLY_KEEP):
            return
        pending.reply = pending.reply or wire.Reassembly(header.packet_count)
        if (payload := pending.reply.add(header, piece)) is None:
            return
        if header.status == Status.OK:
            pending.result.set_result(payload)
        elif header.status == Status.OVERLOADED:
            pending.result.set_exception(Overloaded("the server's queue is full"))
        else:
            pending.result.set_exception(HandlerError(payload.decode(errors="replace")))


class Related:
    """Calls that share a request ID. Make them all within the rack's deadline of the first."""

    def __init__(self, client: Client, header: Header) -> None:
        self.request_id = header.request_id
        self._client = client
        self._header = header
        self._made = 0

    async def call(self, payload: bytes, *, deadline: float | None = None) -> bytes:
        return await self._call(payload, deadline, 1, 0.0)

    async def _call(
        self, payload: bytes, deadline: float | None, packets: int, gap: float
    ) -> bytes:
        if self._made == self._header.step_count:
            raise InputError(f"all {self._made} related calls are made; ask for a larger count")
        header = replace(self._header, step_index=self._made)
        self._made += 1
        return await self._client._exchange(header, payload, deadline, packets, gap)
