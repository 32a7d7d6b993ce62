"""The client half of the library: `Client`, and the `Related` calls that it can make.

This is the asyncio shell around a `Caller`. It checks arguments, owns the sockets, and turns each
call's end into a result or an exception.
"""

import asyncio
import os
import random
import socket
import time

from racksched.client.caller import Call, Caller
from racksched.client.sockets import Sockets
from racksched.errors import (
    CallError,
    DeadlineExceeded,
    HandlerError,
    InputError,
    Overloaded,
    RackSchedError,
)
from racksched.model.rack import Rack, position
from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_batch
from racksched.protocol.path import Path, max_packets
from racksched.protocol.services import first_service
from racksched.protocol.timers import Wakeup
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header, Status

_OK = Status.OK  # looking up an enum's member is slow, and this is needed for every call


def _error_for(status: int, payload: bytes) -> CallError:
    reason = payload.decode(errors="replace")
    if status == Status.OVERLOADED:
        return Overloaded(f"refused: {reason}" if reason else "the server's queue is full")
    if status == Status.EXPIRED:
        return DeadlineExceeded("no answer before the deadline")
    return HandlerError(reason)


class Client:
    """Calls the rack's services as its client called `name`, or as the first. Use `async with`.

    `transport` is "socket" or "scapy", and `open_socket` stands in for `socket.socket`. Raises
    InputError for an unknown name. Entering it raises RackSchedError on a machine that does not
    have the client's address. `retries` counts the retries that it has sent.
    """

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
        self._default_service = first_service(rack)
        self._transport = transport
        self._sockets = Sockets(open_socket)
        self._endpoints: dict[str, Endpoint] = {}  # by protocol
        self._path = Path(self._sockets.open, self._host.address)
        self._overload_control = True  # the load generator can turn it off
        self._is_open = False
        self._begin_in_this_process()

    def _begin_in_this_process(self) -> None:
        self._process = os.getpid()
        # Seeded by the system, so that its IDs are clear of its parent's and of an earlier run's.
        rng = random.Random()
        self._last_id = rng.getrandbits(32)
        self._caller = Caller(self._rack, self._send, self._ended, self._path, rng)
        self._wakeup = Wakeup(self._tick)

    def _notice_fork(self) -> None:
        """A child takes nothing of its parent's: no socket, no request ID and no call."""
        if self._process != os.getpid():
            # The parent's event loop is not told, since the two processes share its epoll set.
            self._close_sockets()
            self._begin_in_this_process()

    async def __aenter__(self) -> "Client":
        self._notice_fork()
        self._open_sockets()
        self._is_open = True
        return self

    async def __aexit__(self, *_: object) -> None:
        self._notice_fork()
        self._is_open = False
        for call in list(self._caller.calls.values()):
            if not call.owner.done():
                call.owner.set_exception(CallError("the client was closed"))
            self._caller.cancel(call, time.monotonic())
        self._wakeup.cancel()
        for endpoint in self._endpoints.values():
            asyncio.get_running_loop().remove_reader(endpoint)
        self._close_sockets()

    def _open_sockets(self) -> None:
        address = self._host.address
        for protocol in {service.protocol for service in self._rack.own_services}:
            if protocol == "udp":
                endpoint = open_udp(self._transport, self._sockets.open, (address, 0))
            else:
                from racksched.client.tcp import TcpClientEndpoint  # which imports Scapy

                endpoint = TcpClientEndpoint(self._sockets.open, address, self._rack.timing.max_age)
            self._endpoints[protocol] = endpoint
            asyncio.get_running_loop().add_reader(endpoint, self._read, endpoint)

    def _close_sockets(self) -> None:
        self._sockets.forget()
        self._path.close()
        for endpoint in self._endpoints.values():
            endpoint.close()
        self._endpoints.clear()

    async def call(
        self,
        payload: bytes,
        *,
        service: str | None = None,
        queue: str | None = None,
        locality: str | None = None,
        deadline: float | None = None,
    ) -> bytes:
        """Send a request, retry it for `deadline` seconds or the rack's, and return the reply.

        `service`, `queue` and `locality` are names from the rack file. Raises InputError for a bad
        argument, and HandlerError, Overloaded or DeadlineExceeded, which are kinds of CallError.
        """
        header = self._new_header(1, service, queue, locality)
        return await self._exchange(header, payload, deadline, 1, 0.0)

    def related(
        self,
        count: int,
        *,
        service: str | None = None,
        queue: str | None = None,
        locality: str | None = None,
    ) -> "Related":
        """Return an object whose `count` calls will all reach one server. Raises InputError."""
        if not 1 <= count <= wire.MAX_STEPS:
            raise InputError(f"count is {count}; use 1 to {wire.MAX_STEPS}")
        return Related(self, self._new_header(count, service, queue, locality))

    def _new_header(
        self, steps: int, service: str | None, queue: str | None, locality: str | None
    ) -> Header:
        """Return the header for the next request ID."""
        self._notice_fork()
        rack, queue = self._rack, queue or self._host.queue
        self._last_id = (self._last_id + 1) % (1 << 32)
        header = Header()
        header.client_id, header.request_id, header.step_count = self._host.id, self._last_id, steps
        header.service = self._default_service
        if service is not None:
            header.service = position("service", service, rack.services)
            if rack.services[header.service].is_stock:
                raise InputError(
                    f"service {service} does not speak RackSched's protocol; use its own client"
                )
        if locality is not None:
            header.locality = position("locality", locality, rack.localities) + 1
        if queue is not None:
            header.queue = position("queue", queue, rack.queues)
        if steps > 1 and rack.services[header.service].protocol == "tcp":
            raise InputError("a TCP connection carries one request; use a UDP service")
        return header

    def _check(self, header: Header, payload: bytes, packets: int, deadline: float) -> None:
        if not self._is_open:
            raise RackSchedError("the client is not open; use `async with Client(rack) as client`")
        if not isinstance(payload, (bytes, bytearray)):
            raise InputError(f"a payload is bytes, not {type(payload).__name__}; encode it")
        protocol = self._rack.services[header.service].protocol
        if len(payload) > (limit := wire.PACKET_PAYLOAD * max_packets(protocol)):
            raise InputError(f"a payload of {len(payload)} bytes is too long; send at most {limit}")
        if protocol == "tcp" and (packets > 1 or not payload):
            raise InputError("a TCP request is one segment, and not empty; use a UDP service")
        if not 0 < deadline < (max_age := self._rack.timing.max_age):
            raise InputError(f"deadline is {deadline}; keep it within max_age, {max_age:g}s")

    async def _exchange(
        self, header: Header, payload: bytes, deadline: float | None, packets: int, gap: float
    ) -> bytes:
        deadline = self._rack.timing.deadline if deadline is None else deadline
        self._check(header, payload, packets, deadline)
        if not self._endpoints:  # in a child of fork
            self._open_sockets()
        caller, now = self._caller, time.monotonic()
        caller.overload_control = self._overload_control
        result: asyncio.Future[bytes] = asyncio.get_running_loop().create_future()
        call = Call(header, bytes(payload), deadline, packets, gap, result)
        if not caller.start(call, now):
            raise InputError(
                f"a payload of {len(payload)} bytes is too long for this path's MTU; "
                f"send at most {caller.limit(header.service, now)}"
            )
        self._wakeup.by(call.due)
        try:
            return await result
        except asyncio.CancelledError:
            caller.cancel(call, time.monotonic())
            raise

    def _send(self, header: Header, payload: bytes, to: Address) -> None:
        if endpoint := self._endpoints.get(self._rack.services[header.service].protocol):
            endpoint.send(header, payload, to)

    def _ended(self, call: Call, status: int, payload: bytes) -> None:
        result: asyncio.Future[bytes] = call.owner
        if result.done():
            return
        if status == _OK:
            result.set_result(payload)
        else:
            result.set_exception(_error_for(status, payload))

    def _read(self, endpoint: Endpoint) -> bool:
        """Take a batch of packets, and return whether more may wait."""
        packets, malformed = read_batch(endpoint)
        now = time.monotonic()
        for header, piece, sender in packets:
            if piece is not None:
                self._caller.receive(header, piece, sender, now)
        self._wakeup.by(self._caller.timers.next_time())
        return len(packets) + malformed == tuning.BATCH

    def _tick(self) -> None:
        # If something held up the event loop, replies may be waiting for calls that now look late.
        for endpoint in self._endpoints.values():
            for _ in range(tuning.CATCH_UP_BATCHES):
                if not self._read(endpoint):
                    break
        before = self._caller.retries
        self._wakeup.by(self._caller.tick(time.monotonic()))
        if self._caller.retries > before:
            self.retries += self._caller.retries - before
            self._sockets.warn_of_overflow()


class Related:
    """Calls that share a request ID, and so a server. `Client.related` makes one.

    Make all of them within the rack's deadline of the first.
    """

    def __init__(self, client: Client, header: Header) -> None:
        self.request_id = header.request_id
        self._client = client
        self._header = header
        self._made = 0

    async def call(self, payload: bytes, *, deadline: float | None = None) -> bytes:
        """Make the next call, as `Client.call` does. Raises InputError if all have been made."""
        return await self._call(payload, deadline, 1, 0.0)

    async def _call(
        self, payload: bytes, deadline: float | None, packets: int, gap: float
    ) -> bytes:
        """The load generator's form: in at least `packets` packets, `gap` seconds apart."""
        if self._made == self._header.step_count:
            raise InputError(f"all {self._made} related calls are made; ask for a larger count")
        self._client._notice_fork()
        header = wire.copy(self._header)
        header.step_index = self._made
        self._made += 1
        return await self._client._exchange(header, payload, deadline, packets, gap)
