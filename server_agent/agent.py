"""The server's side of the protocol: packets in, requests to the workers, replies out."""

import asyncio
import math
import socket
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial

from racksched.model.rack import Rack, ServerHost, Service
from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_burst
from racksched.protocol.path import ALWAYS_FITS, Path
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.cache import Answer, Record, RequestCache, key_of
from racksched.server_agent.executions import EXPIRED, LEAVING, Ending, Executions
from racksched.server_agent.invocation import AsyncHandler
from racksched.server_agent.journal import Happened
from racksched.server_agent.leaving import LEAVING_CHECK
from racksched.server_agent.loads import Loads
from racksched.server_agent.outbox import EVERY_PACKET, Outbox
from racksched.server_agent.request import Request

# Looking up an enum's member is slow, and these are needed for every packet.
_FIRST, _RETRY, _HAND_BACK = PacketType.FIRST, PacketType.RETRY, PacketType.HAND_BACK
_REQUESTS = frozenset((_FIRST, PacketType.LATER, _RETRY, _HAND_BACK))


class Agent:
    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        handlers: Mapping[int, AsyncHandler],
        *,
        cost: Callable[[Request], float] | None = None,
        time_scale: float = 1.0,
        journal: Callable[[Happened, Header], None] = lambda happened, header: None,
    ) -> None:
        self.counts: Counter[str] = Counter()
        self._rack = rack
        self._host = host
        self._journal = journal
        self._in_burst = 0
        self._hand_back_wait = rack.hand_back_wait_us * time_scale / 1e6
        self._executions = Executions(
            rack, host, handlers, cost, time_scale, partial(journal, Happened.STARTED)
        )
        self._loads = Loads(rack, host, self._executions.workers, time_scale)
        self._outbox = Outbox(rack, self._loads)
        self._cache = RequestCache(rack.timing.max_age)
        self._asked_to_leave = False
        self._leaving_since = math.inf
        self._last_request = -math.inf

    async def serve(self, transport: str, open_socket: OpenSocket = socket.socket) -> None:
        loop = asyncio.get_running_loop()
        opened: dict[tuple[str, int], Endpoint] = {}
        self._path = Path(open_socket, self._host.address)
        try:
            for service in self._rack.services:
                if (port := (service.protocol, service.l4_port)) not in opened:
                    opened[port] = endpoint = self._open(service, transport, open_socket)
                    loop.add_reader(endpoint, self._read, endpoint)
                self._outbox.endpoints.append(opened[port])
            await self._keep_reporting()
        finally:
            self._executions.close()
            self._outbox.endpoints.clear()
            self._path.close()
            self._asked_to_leave, self._outbox.leaving = False, False
            self._leaving_since = math.inf
            for endpoint in opened.values():
                loop.remove_reader(endpoint)
                endpoint.close()

    def leave(self) -> None:
        """Ask to be sent nothing new, and end `serve` once empty. Safe in a signal handler."""
        self._asked_to_leave = True

    def _open(self, service: Service, transport: str, open_socket: OpenSocket) -> Endpoint:
        address = self._host.address, service.l4_port
        if service.protocol == "udp":
            return open_udp(transport, open_socket, address)
        from racksched.server_agent.tcp import TcpServerEndpoint

        max_age = self._rack.timing.max_age
        return TcpServerEndpoint(open_socket, address, self._outbox.with_state, max_age)

    async def _keep_reporting(self) -> None:
        """Mends a load that a lost reply left too high, and shows that this server is alive."""
        heartbeat, outbox = self._rack.timing.heartbeat, self._outbox
        while not self._has_left(now := time.monotonic()):
            news = self._asked_to_leave and not outbox.leaving
            if news:
                outbox.leaving = True
                self._leaving_since = self._last_request = now
            for topic in self._loads.topics if news else self._loads.due(now):
                outbox.report(topic)
            self._cache.trim(now)
            due = min(topic.reported_at for topic in self._loads.topics) + heartbeat
            await asyncio.sleep(min(due - time.monotonic(), LEAVING_CHECK))

    def _has_left(self, now: float) -> bool:
        timing, leaving_for = self._rack.timing, now - self._leaving_since
        if leaving_for > timing.deadline + timing.max_age:  # no caller can still be waiting
            return True
        if leaving_for < 0 or len(self._executions):
            return False
        linger = max(
            tuning.LINGER_HEARTBEATS * timing.heartbeat, tuning.LINGER_RETRIES * timing.retry
        )
        return leaving_for > timing.deadline or (
            now - self._last_request >= linger
            and not self._cache.expects_more(now - timing.deadline)
        )

    def _read(self, endpoint: Endpoint) -> None:
        self._in_burst = 0
        self.counts.update(malformed=read_burst(endpoint, self._receive))

    def _receive(self, header: Header, piece: bytes | None, sender: Address) -> None:
        self._in_burst += 1
        known = header.service < len(self._rack.services) and header.queue < len(self._rack.queues)
        if (
            header.type not in _REQUESTS
            or not known
            or header.locality > len(self._rack.localities)
        ):
            self.counts["malformed"] += 1
            return
        self._last_request = time.monotonic()
        if self._loads.counted and header.type == _FIRST:
            self._loads.take_stamp(header, self._last_request)
        if piece is None:
            self._journal(Happened.RECEIVED, header)
            return
        selective = header.type == _RETRY and header.flags & wire.FLAG_SELECTIVE
        wanted = (header.client_address << header.client_port if selective else 0) or EVERY_PACKET
        if header.type != _HAND_BACK:
            header.client_address = int.from_bytes(socket.inet_aton(sender[0]))
            header.client_port = sender[1]
        record = self._cache.open(key_of(header), self._last_request)
        record.step_count = header.step_count
        if record.handed_back:
            if header.type != PacketType.HAND_BACK or header.hand_backs < record.handed_back:
                self._pass_on(header, piece, record)
                return
            record.handed_back = 0
        self._journal(Happened.RECEIVED, header)
        self._take(header, piece, record, wanted)
        if selective and not isinstance(step := record.steps[header.step_index], Answer):
            self._outbox.receipt(header, step.held if step else (1 << header.packet_count) - 1)

    def _take(self, header: Header, piece: bytes, record: Record, wanted: int) -> None:
        if (
            not record.steps
            and header.packet_count == 1
            and not self._rack.hand_backs
            and header.load != wire.DEADLINE_STATED
        ):
            self._admit(header, piece, record)
            return
        step = record.steps.setdefault(header.step_index, wire.Reassembly(header.packet_count))
        if isinstance(step, Answer):
            self._repeat(header, record, step, wanted)
        elif wire.time_left(header) == 0:
            if step is None:
                self._executions.cancel(header)
            else:
                self._cache.grow(record, -step.size)
                self._answer(header, record, EXPIRED, False)
        elif step is None:
            self.counts["duplicates"] += 1
        elif self._should_hand_back(header):
            record.handed_back = header.hand_backs + 1
            self._journal(Happened.HANDED_BACK, header)
            self._outbox.hand_back(header, piece, record.handed_back)
        else:
            before = step.size
            payload = step.add(header, piece)
            self._cache.grow(record, (step.size if payload is None else 0) - before)
            if payload is not None:
                self._admit(header, payload, record)

    def _pass_on(self, header: Header, piece: bytes, record: Record) -> None:
        """The request is elsewhere. The switch takes a retry sent on for a repeated hand-back."""
        self.counts["duplicates"] += 1
        if header.type == PacketType.RETRY:
            self._journal(Happened.RECEIVED, header)
            self._journal(Happened.HANDED_BACK, header)
            self._outbox.hand_back(header, piece, record.handed_back)

    def _should_hand_back(self, header: Header) -> bool:
        return (
            header.hand_backs < self._rack.hand_backs
            and self._in_burst < tuning.CROWDED
            and self._executions.workers.all_busy
            and header.packet_count == header.step_count == 1
            and header.type in (PacketType.FIRST, PacketType.HAND_BACK)
            and self._executions.forecast.wait_to_hand_back(header.queue) >= self._hand_back_wait
        )

    def _admit(self, header: Header, payload: bytes, record: Record) -> None:
        record.steps[header.step_index] = None
        now, deadline = time.monotonic(), self._rack.timing.deadline
        if now - self._leaving_since > deadline:
            self._answer(header, record, LEAVING, False)
            return
        admitted = self._executions.admit(header, payload, partial(self._answer, header, record))
        # Until a new or returning server has replied, the switch would go on reading its load as 0.
        if admitted and now - self._executions.last_finish > deadline:
            self._outbox.report(self._loads.topic(header))

    def _answer(self, header: Header, record: Record, ending: Ending, idle: bool) -> None:
        room = wire.PACKET_PAYLOAD
        if len(ending.payload) > ALWAYS_FITS:
            ending, room = self._fit_to_path(header, ending)
        self.counts[ending.count] += 1
        if ending.count == "failed":
            self.counts["served"] += 1
        record.steps[header.step_index] = answer = Answer(ending.status, ending.payload, room)
        self._cache.grow(record, len(answer.payload))
        self._journal(Happened.ANSWERED, header)
        self._outbox.reply(header, record, answer, idle)
        for topic in self._loads.overstated():
            self._outbox.report(topic)

    def _fit_to_path(self, header: Header, ending: Ending) -> tuple[Ending, int]:
        protocol, payload = self._rack.services[header.service].protocol, ending.payload
        room = self._path.room(self._outbox.caller(header), protocol)
        if len(payload) > (limit := room * (1 if protocol == "tcp" else wire.MAX_PACKETS)):
            if ending.status == Status.OK:
                reason = f"a reply of {len(payload)} bytes is over this path's limit of {limit}"
                payload = f"ValueError: {reason}".encode()
            ending = Ending("failed", Status.ERROR, payload[:limit])
        return ending, room

    def _repeat(self, header: Header, record: Record, answer: Answer, wanted: int) -> None:
        self.counts["duplicates"] += 1
        if header.type != PacketType.RETRY:
            # This duplicate took a slot in the switch, which only a reply frees.
            self._outbox.reply(header, record, answer, wanted=None)
        elif header.packet_index == 0:
            self._outbox.reply(header, record, answer, wanted=wanted)
