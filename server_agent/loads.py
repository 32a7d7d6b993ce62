"""What a server tells the switch of its load, and when it last did."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from racksched.model.rack import Rack, ServerHost
from racksched.protocol import wire
from racksched.protocol.wire import Header
from racksched.server_agent.workers import Workers


@dataclass(slots=True)
class Topic:
    """What one heartbeat is about: a queue or, where the switch counts requests, a group."""

    service: int = 0
    locality: int = 0
    queue: int = 0
    reported_at: float = -math.inf
    held: int = 0  # as last stated
    stamp: int = 0  # of the last first packet to arrive; 0 is none
    stamped_at: float = -math.inf


class Loads:
    def __init__(self, rack: Rack, host: ServerHost, workers: Workers, time_scale: float) -> None:
        self.counted = rack.policy == "least-outstanding"
        self._rack = rack
        self._workers = workers
        self._time_scale = time_scale
        self._topics: dict[object, Topic] = {n: Topic(queue=n) for n in range(len(rack.queues))}
        if self.counted:
            own = [group for group in rack.groups if host.name in group.servers] or rack.groups[:1]
            self._topics = {(g.service, g.locality): Topic(g.service, g.locality) for g in own}

    @property
    def topics(self) -> list[Topic]:
        return list(self._topics.values())

    def topic(self, header: Header) -> Topic:
        if not self.counted:
            return self._topics[header.queue]
        group = header.service, header.locality
        if group not in self._topics:  # a server can be added to a group while it runs
            if header.service >= len(self._rack.services) or header.locality > len(
                self._rack.localities
            ):
                raise KeyError(group)
            self._topics[group] = Topic(*group)
        return self._topics[group]

    def take_stamp(self, first: Header, now: float) -> None:
        if first.client_port:
            topic = self.topic(first)
            topic.stamp, topic.stamped_at = first.client_port, now

    def due(self, now: float) -> Iterator[Topic]:
        """Those that need a heartbeat. Forgetting an old stamp is what mends a lost request."""
        heartbeat = self._rack.timing.heartbeat
        for topic in self.topics:
            if now - topic.reported_at >= heartbeat:
                if now - topic.stamped_at >= heartbeat:
                    topic.stamp = 0
                yield topic

    def overstated(self) -> list[Topic]:
        """Groups that have not heard of a worker that is idle."""
        if not self.counted or self._workers.all_busy:
            return []
        return [topic for topic in self.topics if topic.held > self._workers.held]

    def state(self, header: Header) -> None:
        """Fill in `load` and `flags`."""
        workers, topic = self._workers, self.topic(header)
        topic.reported_at, header.flags = time.monotonic(), 0
        load: float = workers.load(header.queue)
        if self.counted:
            load = topic.held = workers.held
            if topic.stamp:
                load, header.flags = (load - topic.stamp) & wire.MAX_LOAD, wire.FLAG_COUNTED
        elif self._rack.tracking == "work-left":
            load = workers.work_left(header.queue) * 1e6 / self._time_scale / workers.count
        elif self._rack.policy == "idle-first":
            load = load * wire.PER_WORKER_SCALE // workers.count
        header.load = int(load) if load < wire.MAX_LOAD else wire.MAX_LOAD
