"""The Python engines, behind the face that `replay` drives."""

import socket

from racksched.client.caller import Call, Caller
from racksched.protocol import wire
from racksched.protocol.counts import COUNTS
from racksched.protocol.path import Path
from racksched.protocol.synthetic import decode_work
from racksched.protocol.wire import Status
from racksched.server_agent.cache import RequestCache
from racksched.server_agent.engine import Engine


class _Network:
    """Keeps what is sent, and stands in for the socket that is asked about the MTU."""

    def __init__(self):
        self._sent, self._mtu = [], 1500
        self._path = Path(lambda *_: self, "unused")

    def set_mtu(self, mtu, now):
        self._mtu = mtu

    def take_sent(self):
        sent, self._sent = self._sent, []
        return sent

    def _send(self, header, payload, to):
        host = int.from_bytes(socket.inet_aton(to[0]))
        self._sent.append(((host, to[1]), wire.encode(header, payload)))

    def bind(self, address):
        pass

    connect = bind

    def getsockopt(self, level, name):
        return self._mtu


class PythonServer(_Network):
    def __init__(self, trace):
        super().__init__()
        rack = trace.rack
        cache = RequestCache(rack.timing.max_age, trace.max_records, trace.max_bytes)
        self.engine = Engine(rack, rack.servers[0], self._send, self._path, cache=cache)
        self.engine.last_execution = trace.seed % 65536
        if trace.named_cost:
            self.engine.cost = lambda header, payload: decode_work(payload)
        self.tick, self.leave = self.engine.tick, self.engine.leave

    def receive(self, data, sender, crowded, now):
        try:
            header, piece = wire.decode(data)
        except wire.MalformedPacket:
            self.engine.counts["malformed"] += 1
        else:
            address = socket.inet_ntoa(sender[0].to_bytes(4)), sender[1]
            self.engine.receive(header, piece, address, crowded, now)

    def _running(self, place):
        running = self.engine.workers.running
        return running[place % len(running)] if running else None

    def finish(self, place, status, reply, now):
        """Ends one of the running jobs, and gives its request as a handler would have had it."""
        if not (job := self._running(place)):
            return None
        request = job.record.payload
        if now >= job.deadline:
            status, reply = Status.EXPIRED, b""
        self.engine.finish(job, status, reply, now)
        return request

    def checkpoint(self, place, now):
        if (job := self._running(place)) and self.engine.workers.should_yield(job, now):
            self.engine.preempt(job, now)

    def preempt_outranked(self, now):
        if job := self.engine.workers.outranked():
            self.engine.preempt(job, now)

    def state(self, now):
        running = [job.record.header.request_id for job in self.engine.workers.running]
        return running, self.engine.has_left(now)

    def close(self):
        return {name: self.engine.counts[name] for name in COUNTS}


class _GeneratorOfC:
    """The random numbers that the caller in C draws."""

    def __init__(self, seed):
        self._state = seed

    def uniform(self, low, high):
        self._state = (self._state * 1664525 + 1013904223) % 2**32
        return low + (high - low) * (self._state / 2**32)


class PythonClient(_Network):
    def __init__(self, trace):
        super().__init__()
        self._endings = []
        rng = _GeneratorOfC(trace.seed)
        self._caller = Caller(trace.rack, self._send, self._ended, self._path, rng)
        self._caller.overload_control = trace.overload_control
        self.tick = self._caller.tick

    def _ended(self, call, status, payload):
        self._endings.append(((call.header.request_id, status), payload))

    def start(self, header, payload, timeout, at_least, gap, now):
        return self._caller.start(Call(wire.copy(header), payload, timeout, at_least, gap), now)

    def cancel(self, key, now):
        if call := self._caller.calls.get(key):
            self._caller.cancel(call, now)

    def receive(self, data, source, now):
        try:
            header, piece = wire.decode(data)
        except wire.MalformedPacket:
            return
        self._caller.receive(header, piece, (source, 0), now)

    def state(self, now):
        """The calls that have ended since it was last asked."""
        endings, self._endings = self._endings, []
        return endings

    def close(self):
        return self._caller.retries
