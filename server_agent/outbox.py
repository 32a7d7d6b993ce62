"""Everything that an agent sends."""

import math
import socket
import time
from dataclasses import replace

from racksched.model.rack import Rack
from racksched.protocol import wire
from racksched.protocol.endpoint import Address, Endpoint
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.ledger import Answer, Record
from racksched.server_agent.workers import Workers

EVERY_PACKET = -1


class Outbox:
    def __init__(self, rack: Rack, workers: Workers, time_scale: float) -> None:
        self.endpoints: list[Endpoint] = []  # one for each service; some are the same
        self.last_report = [-math.inf] * len(rack.queues)
        self.leaving = False
        self._rack = rack
        self._workers = workers
        self._time_scale = time_scale

    def stamp(self, header: Header) -> Header:
        """Fill in what every report and reply says of its server."""
        workers = self._workers
        load: float = workers.load(header.queue)
        if self._rack.tracking == "work-left":
            load = workers.work_left(header.queue) * 1e6 / self._time_scale / workers.count
        elif self._rack.policy == "idle-first":
            load = load * wire.PER_WORKER_SCALE // workers.count
        header.load = int(min(load, wire.MAX_LOAD))
        header.flags = wire.FLAG_LEAVING if self.leaving else 0
        return header

    def caller(self, request: Header) -> Address:
        """Where its replies go."""
        if self._rack.one_armed:
            return self._rack.services[request.service].address, request.client_port
        return socket.inet_ntoa(request.client_address.to_bytes(4)), request.client_port

    def _to_switch(self, header: Header, payload: bytes = b"") -> None:
        service = self._rack.services[header.service]
        self.endpoints[header.service].send(header, payload, (service.address, service.l4_port))

    def report(self, queue: int) -> None:
        self.last_report[queue] = time.monotonic()
        self._to_switch(self.stamp(Header(type=PacketType.REPORT, queue=queue)))

    def hand_back(self, header: Header, piece: bytes, hand_backs: int) -> None:
        if wire.time_left(header) == math.inf:
            header.load = 0
        header.flags &= ~(wire.FLAG_SELECTIVE | wire.FLAG_LEAVING)
        header.flags |= wire.FLAG_DEADLINE if header.load else 0
        header.flags |= wire.FLAG_LEAVING if self.leaving else 0
        header.type, header.hand_backs = PacketType.HAND_BACK, hand_backs
        self._to_switch(header, piece)

    def receipt(self, request: Header, held: int) -> None:
        header = self.stamp(replace(request, type=PacketType.REPLY_KEEP, status=Status.RECEIPT))
        header.packet_index, header.packet_count = 0, 1
        payload = held.to_bytes(wire.RECEIPT_SIZE, "little")
        self.endpoints[header.service].send(header, payload, self.caller(header))

    def reply(
        self,
        request: Header,
        record: Record,
        answer: Answer,
        idle: bool = False,
        wanted: int | None = EVERY_PACKET,
    ) -> None:
        """`wanted` has a bit for each packet to send. None means only the last."""
        pieces = wire.split(answer.payload, room=answer.room)
        wanted = 1 << len(pieces) - 1 if wanted is None else wanted
        header = self.stamp(replace(request, type=PacketType.REPLY_KEEP, status=answer.status))
        header.packet_count = len(pieces)
        header.flags |= wire.FLAG_SELECTIVE if len(pieces) > 1 else 0
        self.last_report[header.queue] = time.monotonic()
        caller = self.caller(header)
        for index, piece in enumerate(pieces):
            header.packet_index = index
            if index == len(pieces) - 1:
                header.flags |= wire.FLAG_IDLE if idle and not self.leaving else 0
                if record.answered() >= header.step_count:
                    header.type = PacketType.REPLY
            if wanted >> index & 1:
                self.endpoints[header.service].send(header, piece, caller)
