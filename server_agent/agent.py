"""The server's side of the protocol: packets in, requests to the workers, replies out."""

import asyncio
import logging
import socket
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from functools import partial

from racksched.model.rack import Rack, ServerHost, Service
from racksched.protocol import wire
from racksched.protocol.endpoint import Address, Endpoint, OpenSocket, read_burst
from racksched.protocol.transports import open_udp
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.journal import Happened
from racksched.server_agent.ledger import Answer, Ledger, Record
from racksched.server_agent.request import Request
from racksched.server_agent.workers import Job, Workers

log = logging.getLogger(__name__)
AsyncHandler = Callable[[Request], Awaitable[object]]
_REQUESTS = (PacketType.FIRST, PacketType.LATER, PacketType.RETRY, PacketType.HAND_BACK)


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
        self._handlers = handlers
        self._cost = cost
        self._time_scale = time_scale
        self._journal = journal
        self._workers = Workers(host.workers, rack.queues, rack.scheduler, time_scale)
        self._ledger = Ledger(rack.timing.max_age)
        self._endpoints: list[Endpoint] = []  # one for each service; some are the same
        self._tasks: set[asyncio.Task[None]] = set()
        self._mean_cost = [0.0] * len(rack.queues)
        self._last_report = [0.0] * len(rack.queues)
        self._last_reply = -rack.timing.deadline

    async def serve(self, transport: str, open_socket: OpenSocket = socket.socket) -> None:
        loop = asyncio.get_running_loop()
        opened: dict[tuple[str, int], Endpoint] = {}
        try:
            for service in self._rack.services:
                if (port := (service.protocol, service.l4_port)) not in opened:
                    opened[port] = endpoint = self._open(service, transport, open_socket)
                    loop.add_reader(endpoint, self._read, endpoint)
                self._endpoints.append(opened[port])
            await self._keep_reporting()
        finally:
            for task in self._tasks:
                task.cancel()
            for endpoint in opened.values():
                loop.remove_reader(endpoint)
                endpoint.close()

    def _open(self, service: Service, transport: str, open_socket: OpenSocket) -> Endpoint:
        address = self._host.address, service.l4_port
        if service.protocol == "udp":
            return open_udp(transport, open_socket, address)
        from racksched.server_agent.tcp import TcpServerEndpoint

        return TcpServerEndpoint(open_socket, address, self._load, self._rack.timing.max_age)

    async def _keep_reporting(self) -> None:
        """Mends a load that a lost reply left too high, and shows that this server is alive."""
        heartbeat = self._rack.timing.heartbeat
        while True:
            for queue, last in enumerate(self._last_report):
                if time.monotonic() - last >= heartbeat:
                    self._report(queue)
            self._ledger.trim(time.monotonic())
            await asyncio.sleep(min(self._last_report) + heartbeat - time.monotonic())

    def _load(self, queue: int) -> int:
        workers = self._workers
        load: float = workers.load(queue)
        if self._rack.tracking == "work-left":
            load = workers.work_left(queue) * 1e6 / self._time_scale / workers.count
        elif self._rack.policy == "idle-first":
            load = load * wire.PER_WORKER_SCALE // workers.count
        return min(int(load), wire.MAX_LOAD)

    def _to_switch(self, header: Header, payload: bytes = b"") -> None:
        service = self._rack.services[header.service]
        header.load = self._load(header.queue)
        self._endpoints[header.service].send(header, payload, (service.address, service.l4_port))

    def _report(self, queue: int) -> None:
        self._last_report[queue] = time.monotonic()
        self._to_switch(Header(type=PacketType.REPORT, queue=queue))

    def _read(self, endpoint: Endpoint) -> None:
        self.counts.update(malformed=read_burst(endpoint, self._receive))

    def _receive(self, header: Header, piece: bytes | None, sender: Address) -> None:
        known = header.service < len(self._endpoints) and header.queue < len(self._rack.queues)
        if header.type not in _REQUESTS or not known:
            self.counts["malformed"] += 1
            return
        self._journal(Happened.RECEIVED, header)
        if piece is None:
            return
        if header.type != PacketType.HAND_BACK:
            header.client_address = int.from_bytes(socket.inet_aton(sender[0]))
            header.client_port = sender[1]
        record = self._ledger.open((header.client_id, header.request_id), time.monotonic())
        step = record.steps.setdefault(header.step_index, wire.Reassembly(header.packet_count))
        if isinstance(step, Answer):
            self._repeat(header, record, step)
        elif step is None or (record.handed_back and header.type == PacketType.FIRST):
            self.counts["duplicates"] += 1
        elif self._should_hand_back(header):
            record.handed_back = True
            self._journal(Happened.HANDED_BACK, header)
            header.type, header.hand_backs = PacketType.HAND_BACK, header.hand_backs + 1
            self._to_switch(header, piece)
        else:
            self._ledger.grow(record, len(piece))
            if (payload := step.add(header, piece)) is not None:
                self._ledger.grow(record, -len(payload))
                self._admit(header, payload, record)

    def _should_hand_back(self, header: Header) -> bool:
        return (
            header.hand_backs < self._rack.hand_backs
            and self._workers.all_busy
            and header.packet_count == header.step_count == 1
            and header.type in (PacketType.FIRST, PacketType.HAND_BACK)
            and self._expected_wait_us(header.queue) >= self._rack.hand_back_wait_us
        )

    def _mean_service_us(self, queue: int) -> float:
        return self._mean_cost[queue] * 1e6 / self._time_scale

    def _expected_wait_us(self, queue: int) -> float:
        workers = self._workers
        return (workers.waiting(queue) + 1) * self._mean_service_us(queue) / workers.count

    def _admit(self, header: Header, payload: bytes, record: Record) -> None:
        record.steps[header.step_index] = None
        if self._workers.waiting(header.queue) >= self._rack.scheduler.max_queue:
            self.counts["refused"] += 1
            self._answer(header, record, Answer(Status.OVERLOADED, b""), idle=False)
            return
        job = Job(header.queue, self._mean_cost[header.queue], lambda: None)
        request = Request(
            payload=payload,
            server=self._host.name,
            service=self._rack.services[header.service].name,
            queue=self._rack.queues[header.queue].name,
            client_id=header.client_id,
            request_id=header.request_id,
            step=header.step_index,
            steps=header.step_count,
            _turn=(self._workers, job),
        )
        if self._cost:
            job.cost = self._cost(request)
        job.go = partial(self._start, header, record, request, job)
        self._workers.submit(job)
        # Until a new or returning server has replied, the switch would go on reading its load as 0.
        if time.monotonic() - self._last_reply > self._rack.timing.deadline:
            self._report(header.queue)

    def _start(self, header: Header, record: Record, request: Request, job: Job) -> None:
        task = asyncio.create_task(self._run(header, record, request, job))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _run(self, header: Header, record: Record, request: Request, job: Job) -> None:
        self._journal(Happened.STARTED, header)
        tcp = self._rack.services[header.service].protocol == "tcp"
        try:
            if header.service not in self._handlers:
                raise LookupError(f"{request.server} has no handler for {request.service}")
            result = await self._handlers[header.service](request)
            answer = _checked(result, wire.PACKET_PAYLOAD if tcp else wire.MAX_PAYLOAD)
        except Exception as error:
            log.warning("the handler of %s raised", request.service, exc_info=True)
            reason = f"{type(error).__name__}: {error}".encode(errors="replace")
            answer = Answer(Status.ERROR, reason[: wire.PACKET_PAYLOAD])
        idle = self._workers.finish(job)
        self._mean_cost[job.queue] += (job.used - self._mean_cost[job.queue]) / 16
        idle &= self._mean_service_us(job.queue) >= self._rack.token_service_us
        self.counts["served"] += 1
        self._last_reply = time.monotonic()
        self._answer(header, record, answer, idle)

    def _answer(self, header: Header, record: Record, answer: Answer, idle: bool) -> None:
        record.steps[header.step_index] = answer
        self._ledger.grow(record, len(answer.payload))
        self._journal(Happened.ANSWERED, header)
        self._reply(header, record, answer, idle)

    def _repeat(self, header: Header, record: Record, answer: Answer) -> None:
        self.counts["duplicates"] += 1
        if header.type != PacketType.RETRY:
            # This duplicate took a slot in the switch, which only a reply frees.
            self._reply(header, record, answer, idle=False, only_last=True)
        elif header.packet_index == 0:
            self._reply(header, record, answer, idle=False)

    def _reply(
        self, request: Header, record: Record, answer: Answer, idle: bool, only_last: bool = False
    ) -> None:
        pieces = wire.split(answer.payload)
        header = replace(request, type=PacketType.REPLY_KEEP, flags=0, status=answer.status)
        header.packet_count, header.load = len(pieces), self._load(header.queue)
        self._last_report[header.queue] = time.monotonic()
        address = socket.inet_ntoa(header.client_address.to_bytes(4))
        if self._rack.one_armed:
            address = self._rack.services[header.service].address
        for index, piece in enumerate(pieces):
            header.packet_index = index
            if index == len(pieces) - 1:
                header.flags = wire.FLAG_IDLE if idle else 0
                if record.answered() >= header.step_count:
                    header.type = PacketType.REPLY
            elif only_last:
                continue
            self._endpoints[header.service].send(header, piece, (address, header.client_port))


def _checked(result: object, limit: int) -> Answer:
    if not isinstance(result, bytes | bytearray | memoryview):
        raise TypeError(f"a handler must return bytes, not {type(result).__name__}")
    if len(payload := bytes(result)) > limit:
        raise ValueError(f"a reply of {len(payload)} bytes is over the limit of {limit}")
    return Answer(Status.OK, payload)
