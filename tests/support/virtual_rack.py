"""The real program and controller, among servers and clients that live in virtual time."""

import heapq
import random
import struct
from collections import deque
from dataclasses import dataclass, field
from itertools import count

from racksched import load_rack
from racksched.layers import PacketType
from tests.support.dataplane import BuiltinHarness

OK, ERROR, REFUSED = range(3)
IDLE, LEAVING = 1, 2
_HEADER_AT = 42
_FIELDS = struct.Struct("!BBBBBBBHHI")  # from the type to the request ID


@dataclass
class Call:
    id: int
    sent: float
    is_bad: bool
    service: int
    server: str | None = None
    status: int | None = None  # None if no answer came within the deadline


@dataclass
class Server:
    name: str
    workers: int
    slowness: float = 1.0
    failure_share: float = 0.0
    hangs: bool = False
    is_up: bool = True
    flags: int = 0
    last_spoke: float = 0.0
    has_replied: bool = False
    running: int = 0
    waiting: deque = field(default_factory=deque)

    @property
    def load(self):
        return self.running + len(self.waiting)


class VirtualRack:
    """Servers report as agents do, and never retry, refuse or drop a request."""

    def __init__(self, service_time=0.02, seed=1, target="v1model", **keys):
        keys = {"servers": 4, "workers": 1, "spare_servers": 0} | keys
        keys.setdefault("timing", {"deadline": "1s", "max_age": "4s"})
        self.rack = load_rack(req_table={"slots": 1024}, **keys)
        self.switch = BuiltinHarness(self.rack, target)
        self.controller = self.switch.controller
        self.servers = {each.name: Server(each.name, each.workers) for each in self.rack.servers}
        self.service_time, self.heartbeats_pass, self.now = service_time, True, 0.0
        self._random, self._events, self._ids = random.Random(seed), [], count(1)
        self._ports = {each.name: int(each.port) for each in self.rack.servers}
        self._at_port = {port: self.servers[name] for name, port in self._ports.items()}
        self._replies = {name: bytes(self.switch.reply_packet(name, 0)) for name in self.servers}
        services = range(len(self.rack.services))
        self._requests = [bytes(self.switch.request_packet(0, service=n)) for n in services]
        self._after(0.05, self._tick)

    def run(self, seconds, rate=0.0, bad_share=0.0, service=0):
        """The calls that were made. Those near the end are answered during the next run."""
        calls, at, end = [], self.now, self.now + seconds
        while rate and (at := at + self._random.expovariate(rate)) < end:
            calls.append(Call(next(self._ids), at, self._random.random() < bad_share, service))
            self._after(at - self.now, self._call, calls[-1])
        while self._events[0][0] < end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            self.switch.clock.now = self.now
            action(*arguments)
        self.switch.clock.now = self.now = end
        return calls

    def status(self, key):
        return {each["name"]: each[key] for each in self.controller.status()["servers"]}

    def out(self):
        """The servers that are not active, and why."""
        states = self.status("state")
        return {
            name: why for name, why in self.status("reason").items() if states[name] != "active"
        }

    def _after(self, delay, action, *arguments):
        heapq.heappush(self._events, (self.now + delay, next(self._ids), action, arguments))

    def _tick(self):
        for server in self.servers.values():
            if self.now - server.last_spoke >= 0.099:
                self._say(server, PacketType.REPORT)
        self.controller.check_health()
        self._after(0.1, self._tick)

    def _send(self, frame, port, *fields):
        start = _HEADER_AT + 1
        frame = frame[:start] + _FIELDS.pack(*fields) + frame[start + _FIELDS.size :]
        return self.switch.transmit(frame, port)

    def _say(self, server, kind, call=None, status=OK, flags=0, moves=0):
        if not server.is_up or (kind == PacketType.REPORT and not self.heartbeats_pass):
            return None
        server.last_spoke = self.now
        service, number = (call.service, call.id) if call else (0, 0)
        fields = kind, flags | server.flags, status, service, 0, 0, moves, 1, server.load, number
        return self._send(self._replies[server.name], self._ports[server.name], *fields)

    def _call(self, call):
        fields = PacketType.FIRST, 0, 0, call.service, 0, 0, 0, 1, 0, call.id
        self._arrive(self._send(self._requests[call.service], 1, *fields), call, 0)

    def _arrive(self, output, call, moves):
        if output is None:
            return
        server = self._at_port[output[0]]
        call.server = server.name
        # A new server has no measure of its own slowness, so it keeps what it is given.
        hands_back = server.has_replied and moves < self.rack.hand_backs
        if server.running == server.workers and hands_back:
            moves += 1
            self._arrive(self._say(server, PacketType.HAND_BACK, call, moves=moves), call, moves)
        elif server.is_up:
            server.waiting.append(call)
            self._start(server)
            if not server.has_replied:
                self._say(server, PacketType.REPORT)

    def _start(self, server):
        if server.waiting and server.running < server.workers:
            server.running += 1
            call = server.waiting.popleft()
            if call.is_bad or self._random.random() < server.failure_share:
                self._after(1e-4, self._finish, server, call, ERROR)
            elif not server.hangs:
                self._after(self.service_time * server.slowness, self._finish, server, call, OK)

    def _finish(self, server, call, status):
        server.running, server.has_replied = server.running - 1, True
        idle = IDLE * (not server.waiting)
        arrived = self._say(server, PacketType.REPLY, call, status, idle)
        if arrived and self.now - call.sent <= self.rack.timing.deadline:
            call.status = status
        self._start(server)


def share(calls, server):
    return sum(call.server == server for call in calls) / len(calls)


def unserved(calls):
    return [call for call in calls if call.status != OK]
