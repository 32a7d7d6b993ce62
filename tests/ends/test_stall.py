"""A rack under idle-first recovers from a stall of its servers, and runs no request twice.

The program, the controller's tables, the servers' engines and the caller are the real ones. Time is
virtual, so the result does not depend on the machine. As in the testbed, the servers share one
thread, and every packet costs it some time.
"""

import heapq
import math
import random
from collections import Counter, deque
from functools import partial
from itertools import count

import pytest

from racksched import load_rack
from racksched.client.caller import Call, Caller
from racksched.protocol import tuning, wire
from racksched.protocol.journal import Happened
from racksched.protocol.path import Path
from racksched.protocol.synthetic import decode_work, encode_work
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.engine import Engine
from tests.support.dataplane import CLIENT_PORT, BuiltinHarness

HEADER_AT = 14 + 20 + 8
LINK, PER_PACKET, MEAN_WORK, LOAD = 2e-6, 5e-6, 100e-6, 0.7  # seconds, but for the last
STALL_AT, STALL, END = 0.01, 0.005, 0.045
# The stall outlasts `retry`, so retries wait in the sockets behind their first copies.
TIMING = {"retry": "3ms", "deadline": "100ms", "max_age": "1s"}


class StallingRack:
    def __init__(self):
        self.rack = rack = load_rack(
            servers=4,
            workers=2,
            policy="idle-first",
            link_delay=LINK * 1e6,
            scheduler={"discipline": "fcfs"},
            timing=TIMING,
        )
        self.now, self.runs, self.calls = 0.0, Counter(), []
        self._events, self._order = [], count()
        self._switch = BuiltinHarness(rack)
        self._client, no_path = rack.clients[0], Path(None, "")
        send = partial(self._send, self._client, bytes(self._switch.request_packet(0)))
        self.caller = Caller(rack, send, self._ended, no_path, random.Random(1))
        self._engines, self._sockets = {}, {}
        for host in rack.servers:
            engine = Engine(rack, host, partial(self._send_from_server, host), no_path)
            engine.journal = self._journal
            self._engines[int(host.port)], self._sockets[int(host.port)] = engine, deque()
        self._frames = {
            (host.name, kind): bytes(self._switch.reply_packet(host.name, 0, kind))
            for host in rack.servers
            for kind in PacketType
        }

    def run(self):
        rng, due = random.Random(1), 0.0
        while (due := due + rng.expovariate(LOAD * self.rack.workers / MEAN_WORK)) < END:
            self._at(due, self._call, rng.expovariate(1 / MEAN_WORK))
        self._at(0.0, self._serve)
        while self.now < END or self.caller.calls:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        return self

    def median_latency(self, start, end):
        """Of the calls made between two times. One that failed counts as endless."""
        times = sorted(latency for sent, latency in self.calls if start <= sent < end)
        return times[len(times) // 2]

    def _at(self, when, action, *arguments):
        heapq.heappush(self._events, (when, next(self._order), action, arguments))

    def _journal(self, happened, header):
        if happened == Happened.STARTED:
            self.runs[header.request_id] += 1

    def _call(self, work):
        header = Header(request_id=next(self._order))
        deadline = self.rack.timing.deadline
        self.caller.start(Call(header, encode_work(work * 1e6), deadline, owner=self.now), self.now)

    def _ended(self, call, status, payload):
        sent = call.owner
        self.calls.append((sent, self.now - sent if status == Status.OK else math.inf))

    def _send_from_server(self, host, header, payload, to):
        self._send(host, self._frames[host.name, header.type], header, payload, to)

    def _send(self, host, template, header, payload, to):
        frame = template[:HEADER_AT] + wire.encode(header, payload)
        if output := self._switch.transmit(frame, int(host.port)):
            self._at(self.now + 2 * LINK, self._arrive, *output)

    def _arrive(self, port, frame):
        header, payload = wire.decode(frame[HEADER_AT:])
        if port in self._sockets:
            self._sockets[port].append((header, payload))
        else:
            self.caller.receive(header, payload, (self.rack.services[0].address, 0), self.now)

    def _serve(self):
        """One turn of the servers' thread, which reads a batch from each socket."""
        self.caller.tick(self.now)
        if STALL_AT <= self.now < STALL_AT + STALL:
            self._at(self.now + PER_PACKET, self._serve)
            return
        packets = 0
        for port, engine in self._engines.items():
            self._finish_what_is_due(engine)
            socket = self._sockets[port]
            batch = [socket.popleft() for _ in range(min(len(socket), tuning.BATCH))]
            for header, payload in batch:
                sender = self._client.address, CLIENT_PORT
                engine.receive(header, payload, sender, len(batch) >= tuning.CROWDED, self.now)
            engine.tick(self.now)
            packets += len(batch)
        self._at(self.now + max(packets * PER_PACKET, LINK), self._serve)

    def _finish_what_is_due(self, engine):
        """A worker does not wait for the thread, so each job ends at its own time."""

        def end_of(job):
            return job.since + decode_work(job.record.payload)

        while job := min(engine.workers.running, key=end_of, default=None):
            if end_of(job) > self.now:
                return
            engine.finish(job, Status.OK, b"", end_of(job))


def slowdown_at_best(rack):
    """Of the 5 ms spans after the stall, the least median latency, over that before the stall."""
    starts = [ms / 1000 for ms in range(round((STALL_AT + STALL) * 1000), round(END * 1000), 5)]
    best = min(rack.median_latency(start, start + 0.005) for start in starts)
    return best / rack.median_latency(0, STALL_AT)


def test_after_a_stall_every_request_runs_once_and_latency_comes_back():
    rack = StallingRack().run()
    assert rack.caller.retries > 50 and all(latency < math.inf for _, latency in rack.calls)
    assert list(rack.runs.values()) == [1] * len(rack.calls)
    assert slowdown_at_best(rack) < 2


@pytest.mark.full
@pytest.mark.ci
def test_a_rack_whose_servers_hand_back_while_they_are_behind_collapses(monkeypatch):
    monkeypatch.setattr(tuning, "CROWDED", tuning.BATCH + 1)
    rack = StallingRack().run()
    assert slowdown_at_best(rack) > 10
