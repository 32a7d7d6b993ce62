"""The server's side of the protocol: packets in, requests to the workers, replies out.

An `Engine` sends nothing itself, reads no clock and runs no handler. Its application, `Agent`,
passes it packets and the time, runs whatever is in `workers.running`, and says when each is done.

native/engine/agent.c is the same server in C. Change the two together:
tests/ends/test_traces.py expects the same packets from both.
"""

import math
import random
import socket
from collections import Counter
from collections.abc import Callable

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address
from racksched.protocol.journal import Happened
from racksched.protocol.path import Path
from racksched.protocol.timers import Timers
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.cache import ADMITTED, DONE, GIVEN_BACK, IN_PIECES, Record, RequestCache
from racksched.server_agent.forecast import Forecast
from racksched.server_agent.loads import Loads
from racksched.server_agent.outbox import EVERY_PACKET, Outbox, Send
from racksched.server_agent.workers import Job, Workers

# Looking up an enum's member is slow, and these are needed for every request.
_FIRST, _RETRY, _HAND_BACK = PacketType.FIRST, PacketType.RETRY, PacketType.HAND_BACK
_REQUESTS = frozenset((_FIRST, PacketType.LATER, _RETRY, _HAND_BACK))
_ERROR, _EXPIRED = Status.ERROR, Status.EXPIRED
_RECEIVED, _STARTED, _ANSWERED = Happened.RECEIVED, Happened.STARTED, Happened.ANSWERED
_EXECUTION_NUMBERS = 1 << 16


class CostError(Exception):
    """Raised by an engine's `cost`, to fail a request with `reason` as its reply."""

    def __init__(self, reason: bytes) -> None:
        super().__init__(reason)
        self.reason = reason


class Engine:
    """One server, which sends through `send`.

    The application may then set `cost`, to predict a request's seconds of work in place of its
    queue's mean, and `journal`. If it gives jobs an owner it must set `dropped`, which is told
    when such a job expires while it is preempted.
    """

    def __init__(
        self,
        rack: Rack,
        host: ServerHost,
        send: Send,
        path: Path,
        time_scale: float = 1.0,
        cache: RequestCache | None = None,
    ) -> None:
        self.cost: Callable[[Header, bytes], float] | None = None
        self.journal: Callable[[Happened, Header], None] = lambda happened, header: None
        self.dropped: Callable[[Job], None] = lambda job: None
        self.counts: Counter[str] = Counter()
        self.workers = Workers(host.workers, rack.queues, rack.scheduler, time_scale)
        self.last_execution = random.Random().randrange(_EXECUTION_NUMBERS)
        self._rack = rack
        self._own_services = {n for n, service in enumerate(rack.services) if not service.is_stock}
        self._hand_back_wait = rack.hand_back_wait_us * (time_scale / 1e6)
        self._token_service = rack.token_service_us * (time_scale / 1e6)
        self._forecast = Forecast(self.workers, len(rack.queues))
        self._expiries: Timers[Job] = Timers()  # of the waiting jobs
        self._cache = RequestCache(rack.timing.max_age) if cache is None else cache
        self._loads = Loads(rack, host, self.workers, time_scale)
        self.outbox = Outbox(rack, self._loads, self._cache, send, path)
        self._admitted = 0
        self._last_finish = self._last_request = -math.inf
        self._leaving_since = math.inf

    # Packets

    def knows(self, header: Header) -> bool:
        """Tell whether a packet names a service, queue and locality that this server has."""
        return (
            header.service in self._own_services
            and header.queue < len(self._rack.queues)
            and header.locality <= len(self._rack.localities)
        )

    def receive(
        self, header: Header, piece: bytes | None, sender: Address, crowded: bool, now: float
    ) -> None:
        """Take a packet from the network. The engine may change its header, and keep it.

        `piece` is None for one with no request in it, such as a TCP handshake's. `crowded` says
        that it was read with many others, so the server has fallen behind.
        """
        if header.type not in _REQUESTS or not self.knows(header):
            self.counts["malformed"] += 1
            return
        self._last_request = now
        # A request's client_port and client_address bring the switch's stamp, or the packets that
        # a selective retry wants. Both are read before those fields get the caller's address.
        is_selective = header.type == _RETRY and header.flags & wire.FLAG_SELECTIVE
        wanted = EVERY_PACKET
        if is_selective and header.client_address:
            wanted = header.client_address << header.client_port
        if self._loads.counted and header.type == _FIRST and header.client_port:
            report = self._loads.report_for(header)
            report.stamp, report.stamped_at = header.client_port, now
        if piece is None:
            self.journal(_RECEIVED, header)
            return
        if header.type != _HAND_BACK:
            header.client_address = int.from_bytes(socket.inet_aton(sender[0]))
            header.client_port = sender[1]
        record = self._cache.open(header, now)
        is_given_again = header.type == _HAND_BACK and header.hand_backs >= record.handed_back
        if record.stage == GIVEN_BACK and is_given_again:
            record.stage = IN_PIECES
        if record.stage == GIVEN_BACK:
            self._pass_on(record, header, piece)
        else:
            self._take(record, header, piece, wanted, crowded, now)
            if is_selective and record.stage != DONE:
                self.outbox.receipt(record, now)
        self._cache.keep(record, now)

    def _pass_on(self, record: Record, header: Header, piece: bytes) -> None:
        """Take a packet of a request that this server handed back, and was not given again."""
        self.counts["duplicates"] += 1
        # The hand-back may have been lost, so a retry is sent on as a copy of it.
        if header.type == _RETRY:
            self.journal(_RECEIVED, header)
            self._hand_back(record, header, piece)

    def _take(
        self, record: Record, header: Header, piece: bytes, wanted: int, crowded: bool, now: float
    ) -> None:
        """Take a packet of a request that is this server's to answer."""
        self.journal(_RECEIVED, header)
        if record.stage == DONE:
            self.counts["duplicates"] += 1
            self.outbox.answer_again(record, header, wanted, now)
        elif (time_left := wire.time_left(header)) == 0:
            self._cancel(record, now)
        elif record.stage == ADMITTED:
            self.counts["duplicates"] += 1
        elif not (crowded or record.pieces) and self._should_hand_back(header, now):
            record.stage, record.handed_back = GIVEN_BACK, header.hand_backs + 1
            self._hand_back(record, header, piece)
        elif (payload := self._collect(record, header, piece)) is not None:
            record.header, record.payload, record.pieces = header, payload, None
            self._admit(record, now + time_left, now)

    def _should_hand_back(self, header: Header, now: float) -> bool:
        # Only a request that is one packet and one step can move. A retry cannot, since its first
        # copy may be running elsewhere.
        return (
            header.hand_backs < self._rack.hand_backs
            and self.workers.all_busy
            and header.packet_count == header.step_count == 1
            and header.type in (_FIRST, _HAND_BACK)
            and self._forecast.wait(header.queue, now) >= self._hand_back_wait
        )

    def _hand_back(self, record: Record, header: Header, piece: bytes) -> None:
        self.journal(Happened.HANDED_BACK, header)
        self.outbox.hand_back(record, header, piece)

    @staticmethod
    def _collect(record: Record, header: Header, piece: bytes) -> bytes | None:
        """Add a packet to its request, and return the payload if that makes it whole."""
        if record.pieces is None and header.packet_count == 1:
            return piece
        # A caller whose MTU has dropped cuts its request again, into more packets.
        if record.pieces is None or header.packet_count > record.pieces.count:
            record.pieces = wire.Reassembly(header.packet_count)
        return record.pieces.add(header, piece)

    # Admitting and starting requests

    def _admit(self, record: Record, deadline: float, now: float) -> None:
        """Queue a whole request, or refuse it."""
        rack, workers, queue = self._rack, self.workers, record.header.queue
        if now - self._leaving_since > rack.timing.deadline:
            self._refuse(record, "refused_leaving", tuning.REFUSED_LEAVING, now)
            return
        if workers.queues.length(queue) >= rack.scheduler.max_queue:
            self._refuse(record, "refused_queue_full", "", now)
            return
        cost = self._forecast.mean_cost[queue]
        try:
            cost = self.cost(record.header, record.payload) if self.cost else cost
        except CostError as error:
            self.counts.update(served=1, failed=1)
            self._turn_away(record, _ERROR, error.reason, now)
            return
        self._admitted += 1
        job = Job(queue, cost, deadline, self._admitted, record)
        if refused := self._forecast.to_refuse(job, now):
            self._refuse_as_late(refused.record, now)
        if refused is job:
            return
        record.stage, record.job = ADMITTED, job
        workers.submit(job, now)
        if workers.all_busy:
            self._expire_if_left_waiting(job)
        else:
            self._dispatch(now)
        # Until a new or returning server has replied, the switch would go on reading its load as 0.
        if now - self._last_finish > rack.timing.deadline:
            self.outbox.report(self._loads.report_for(record.header), now)

    def _expire_if_left_waiting(self, job: Job) -> None:
        if job.deadline < math.inf:
            self._expiries.set(job.number, job, job.deadline)

    def _dispatch(self, now: float) -> bool:
        """Give free workers the jobs that are still worth running. False if it found none."""
        found = False
        while job := self.workers.dispatch(now):
            self._expiries.clear(job.number)
            if now >= job.deadline:
                self._expire(job.record, now)
            elif self._forecast.is_too_late(job, now):
                self._refuse_as_late(job.record, now)
            else:
                if not job.started:
                    self.journal(_STARTED, job.record.header)
                found = job.started = True
        return found

    # Running jobs

    def finish(self, job: Job, status: int, reply: bytes, now: float) -> None:
        """Answer for a job that has started, and give its worker to the next.

        A job whose deadline has come may be ended with `Status.EXPIRED`.
        """
        record = job.record
        self._expiries.clear(job.number)
        self.workers.remove(job, now)
        self._forecast.learn(job, cut_short=status == _EXPIRED)
        # An idle worker is not announced if requests are so short that it would be stale news.
        is_worth_announcing = self._forecast.mean_cost[job.queue] >= self._token_service
        idle = not self._dispatch(now) and is_worth_announcing
        self._last_finish = now
        self._keep_answer(record, status, reply, now)
        self.counts["cancelled" if record.status == _EXPIRED else "served"] += 1
        if record.status == _ERROR:
            self.counts["failed"] += 1
        self.outbox.answer(record, now, idle=idle)
        for report in self._loads.overstated():
            self.outbox.report(report, now)

    def preempt(self, job: Job, now: float) -> None:
        """Send a running job to the back of its queue, and give its worker to the next."""
        self.workers.preempt(job, now)
        self._expire_if_left_waiting(job)
        self._dispatch(now)

    def _keep_answer(self, record: Record, status: int, payload: bytes, now: float) -> None:
        self.last_execution = record.execution = (self.last_execution + 1) % _EXECUTION_NUMBERS
        record.stage, record.status, record.payload = DONE, status, payload
        record.job = record.pieces = None
        self.outbox.fit_to_path(record, now)
        self._cache.keep(record, now)
        self.journal(_ANSWERED, record.header)

    # Requests that end with no result from a handler

    def _turn_away(self, record: Record, status: int, reason: bytes, now: float) -> None:
        if job := record.job:
            self._expiries.clear(job.number)
            self.workers.remove(job, now)
            if job.started:
                self._forecast.learn(job, cut_short=True)
            if job.owner:
                self.dropped(job)
        self._keep_answer(record, status, reason, now)
        self.outbox.answer(record, now)

    def _refuse(self, record: Record, count: str, reason: str, now: float) -> None:
        self.counts[count] += 1
        self._turn_away(record, Status.OVERLOADED, reason.encode(), now)

    def _refuse_as_late(self, record: Record, now: float) -> None:
        self._refuse(record, "refused_deadline", tuning.REFUSED_DEADLINE, now)

    def _expire(self, record: Record, now: float) -> None:
        self.counts["cancelled" if record.job and record.job.started else "expired"] += 1
        self._turn_away(record, _EXPIRED, b"", now)

    def _cancel(self, record: Record, now: float) -> None:
        if record.job and record.job.running:
            record.job.deadline = now  # only the application can stop it
        else:
            self._expire(record, now)

    # Time, and leaving

    def tick(self, now: float) -> float:
        """Send heartbeats, and drop what has waited past its deadline.

        Returns when to call it again, which any other call may bring forward.
        """
        self._cache.forget_stale(now)
        while (next_time := self._expiries.next_time()) <= now:
            self._expire(self._expiries.first().record, now)
        heartbeat = self._rack.timing.heartbeat
        for report in self._loads.reports:
            if not report.active:
                continue
            if now >= report.reported_at + heartbeat:
                # With no stamp the switch takes the count as it is, which mends a lost request.
                if now >= report.stamped_at + heartbeat:
                    report.stamp = 0
                self.outbox.report(report, now)
            next_time = min(next_time, report.reported_at + heartbeat)
        return next_time

    def leave(self, now: float) -> None:
        """Ask the switch to send nothing new. It does nothing if the server is leaving already."""
        if self.outbox.leaving:
            return
        self.outbox.leaving = True
        self._leaving_since = self._last_request = now
        for report in self._loads.reports:
            if report.active:
                self.outbox.report(report, now)

    def has_left(self, now: float) -> bool:
        """Tell whether a server that is leaving can now stop without losing a request."""
        timing, leaving_for = self._rack.timing, now - self._leaving_since
        if leaving_for > timing.deadline + timing.max_age:
            return True  # no caller can still be waiting, even if a handler hangs
        if leaving_for < 0 or self.workers.running:
            return False
        if leaving_for > timing.deadline:
            return True
        linger = max(
            tuning.LINGER_HEARTBEATS * timing.heartbeat, tuning.LINGER_RETRIES * timing.retry
        )
        is_quiet = now - self._last_request >= linger
        return is_quiet and not self._cache.expects_more(now - timing.deadline)
