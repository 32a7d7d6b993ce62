"""The client half of the library."""

import asyncio
import os
import random
import socket
import time
from dataclasses import replace

from racksched.client.call import Call
from racksched.client.retries import Budget, waits
from racksched.errors import CallError, DeadlineExceeded, InputError, RackSchedError
from racksched.model.rack import Rack, position
from racksched.protocol import tuning, wire
from racksched.protocol.alarms import Alarms
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_burst
from racksched.protocol.path import ALWAYS_FITS, Path
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header, PacketType, Status

# Looking up an enum's member is slow, and these are needed for every packet.
_REPLIES = frozenset((PacketType.REPLY, PacketType.REPLY_KEEP))
_RAN = frozenset((Status.OK, Status.ERROR))
_RECEIPT = Status.RECEIPT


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
        self._path = Path(open_socket, self._host.address)
        self._overload_control = True
        self._is_open = False
        self._begin_life()

    def _begin_life(self) -> None:
        self._process = os.getpid()
        self._pending: dict[tuple[int, int], Call] = {}
        self._budget = Budget()
        self._alarms = Alarms(self._time_out)
        # Seeded by the system, which keeps its IDs clear of those of its parent and its last life.
        self._rng = random.Random()
        self._last_id = self._rng.getrandbits(32)

    def _notice_fork(self) -> None:
        """A child takes nothing of its parent's: no socket, no request ID and no call."""
        if self._process == os.getpid():
            return
        # Not through the parent's event loop, whose epoll set the two processes share.
        while self._endpoints:
            self._endpoints.popitem()[1].close()
        self._path.close()
        self._begin_life()

    async def __aenter__(self) -> "Client":
        self._notice_fork()
        self._open()
        self._is_open = True
        return self

    def _open(self) -> None:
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

    async def __aexit__(self, *_: object) -> None:
        self._notice_fork()
        self._is_open = False
        for call in self._pending.values():
            self._call_off(call)
            if not call.result.done():
                call.result.set_exception(CallError("the client was closed"))
        self._alarms.close()
        self._path.close()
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
        header = self._address(1, service, queue, locality)
        return await self._exchange(header, payload, deadline, 1, 0.0)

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
        return Related(self, self._address(count, service, queue, locality))

    def _address(
        self, count: int, service: str | None, queue: str | None, locality: str | None
    ) -> Header:
        self._notice_fork()
        rack, queue = self._rack, queue or self._host.queue
        self._last_id = (self._last_id + 1) % (1 << 32)
        header = Header()
        header.client_id, header.request_id, header.step_count = self._host.id, self._last_id, count
        if service is not None:
            header.service = position("service", service, rack.services)
        if locality is not None:
            header.locality = position("locality", locality, rack.localities) + 1
        if queue is not None:
            header.queue = position("queue", queue, rack.queues)
        if count > 1 and rack.services[header.service].protocol == "tcp":
            raise InputError("a TCP connection carries one request; use a UDP service")
        return header

    def _check(self, header: Header, payload: bytes, packets: int, deadline: float) -> None:
        if not self._is_open:
            raise RackSchedError("the client is not open; use `async with Client(rack) as client`")
        if not isinstance(payload, (bytes, bytearray)):
            raise InputError(f"a payload is bytes, not {type(payload).__name__}; encode it")
        tcp = self._rack.services[header.service].protocol == "tcp"
        limit = wire.PACKET_PAYLOAD if tcp else wire.MAX_PAYLOAD
        if len(payload) > limit:
            raise InputError(f"a payload of {len(payload)} bytes is too long; send at most {limit}")
        if tcp and (packets > 1 or not payload):
            raise InputError("a TCP request is one segment, and not empty; use a UDP service")
        if not 0 < deadline < (max_age := self._rack.timing.max_age):
            raise InputError(f"deadline is {deadline}; keep it within max_age, {max_age:g}s")

    def _cut(self, header: Header, payload: bytes, packets: int) -> list[bytes]:
        if len(payload) <= ALWAYS_FITS:
            return wire.split(bytes(payload), packets)
        service = self._rack.services[header.service]
        room = self._path.room((service.address, service.l4_port), service.protocol)
        limit = room * (1 if service.protocol == "tcp" else wire.MAX_PACKETS)
        if len(payload) > limit:
            raise InputError(
                f"a payload of {len(payload)} bytes is too long for this path's MTU; "
                f"send at most {limit}"
            )
        return wire.split(bytes(payload), packets, room)

    async def _exchange(
        self, header: Header, payload: bytes, deadline: float | None, packets: int, gap: float
    ) -> bytes:
        loop = asyncio.get_running_loop()
        deadline = self._rack.timing.deadline if deadline is None else deadline
        self._check(header, payload, packets, deadline)
        if not self._endpoints:
            self._open()
        key, pending = (header.request_id, header.step_index), self._pending
        pieces = self._cut(header, payload, packets)
        pending[key] = call = Call(
            header, pieces, time.monotonic() + deadline, loop.create_future()
        )
        self._budget.called()
        try:
            for index in range(len(pieces)):
                if index and gap:
                    await asyncio.sleep(gap)
                self._send(call, call.first_copy(index))
            self._arm(call, self._rack.timing.retry)
            return await call.result
        except asyncio.CancelledError:
            self._call_off(call)
            raise
        finally:
            del pending[key]
            self._alarms.clear(call)

    def _send(self, call: Call, header: Header) -> None:
        service = self._rack.services[header.service]
        if self._overload_control:
            header.load = wire.encode_deadline(call.give_up_at - time.monotonic())
        if endpoint := self._endpoints.get(service.protocol):
            piece = call.pieces[header.packet_index]
            endpoint.send(header, piece, (service.address, service.l4_port))

    def _call_off(self, call: Call) -> None:
        """Tell the server that nobody waits any more, by a retry that has no time left."""
        unanswered = call.result.cancelled() or not call.result.done()
        udp = self._rack.services[call.header.service].protocol == "udp"
        if unanswered and udp and self._overload_control:
            call.give_up_at = 0.0
            self._send(call, replace(call.header, type=PacketType.RETRY, packet_index=0))

    def _arm(self, call: Call, wait: float) -> None:
        now = time.monotonic()
        call.is_last_wait = now + wait >= call.give_up_at
        self._alarms.set(call, call.give_up_at if call.is_last_wait else now + wait, now)

    def _time_out(self, call: Call) -> None:
        if call.result.done():
            return
        if call.is_last_wait or time.monotonic() >= call.give_up_at:
            call.result.set_exception(DeadlineExceeded("no answer before the deadline"))
            return
        if self._budget.spend(time.monotonic()) or not self._overload_control:
            self.retries += 1
            call.prompt_until = time.monotonic() + tuning.PROMPT * self._rack.timing.retry
            for header in call.retry():
                self._send(call, header)
        call.waits = call.waits or waits(self._rack.timing.retry, self._rng)
        self._arm(call, next(call.waits))

    def _receive(self, header: Header, piece: bytes | None, sender: Address) -> None:
        call = self._pending.get((header.request_id, header.step_index))
        if call is None or piece is None or call.result.done() or header.client_id != self._host.id:
            return
        anycast = self._rack.services[call.header.service].address
        if sender[0] != anycast or header.type not in _REPLIES:
            return
        if header.status == _RECEIPT:
            for missing in call.take_receipt(piece):
                self._send(call, missing)
        elif call.take_reply(header, piece) and header.status in _RAN:
            self._budget.answered(call.waits is not None and time.monotonic() < call.prompt_until)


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
        self._client._notice_fork()
        header = wire.copy(self._header)
        header.step_index = self._made
        self._made += 1
        return await self._client._exchange(header, payload, deadline, packets, gap)
