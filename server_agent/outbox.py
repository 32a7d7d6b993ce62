"""Everything that an agent sends."""

import math
import socket
from dataclasses import replace
from functools import lru_cache

from racksched.model.rack import Rack
from racksched.protocol import wire
from racksched.protocol.endpoint import Address, Endpoint
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.cache import Answer, Record
from racksched.server_agent.loads import Loads, Topic

EVERY_PACKET = -1
_REPLY, _REPLY_KEEP = int(PacketType.REPLY), int(PacketType.REPLY_KEEP)


@lru_cache(1024)
def _dotted(address: int) -> str:
    return socket.inet_ntoa(address.to_bytes(4))


class Outbox:
    def __init__(self, rack: Rack, loads: Loads) -> None:
        self.endpoints: list[Endpoint] = []  # one for each service; some are the same
        self.leaving = False
        self._rack = rack
        self._loads = loads

    def with_state(self, header: Header) -> Header:
        """Fill in what every report and reply says of its server."""
        self._loads.state(header)
        if self.leaving:
            header.flags |= wire.FLAG_LEAVING
        return header

    def caller(self, request: Header) -> Address:
        """Where its replies go."""
        if self._rack.one_armed:
            return self._rack.services[request.service].address, request.client_port
        return _dotted(request.client_address), request.client_port

    def _to_switch(self, header: Header, payload: bytes = b"") -> None:
        service = self._rack.services[header.service]
        self.endpoints[header.service].send(header, payload, (service.address, service.l4_port))

    def report(self, topic: Topic) -> None:
        about = Header(service=topic.service, locality=topic.locality, queue=topic.queue)
        about.type = PacketType.REPORT
        self._to_switch(self.with_state(about))

    def hand_back(self, header: Header, piece: bytes, hand_backs: int) -> None:
        if wire.time_left(header) == math.inf:
            header.load = 0
        header.flags &= ~(wire.FLAG_SELECTIVE | wire.FLAG_LEAVING)
        header.flags |= wire.FLAG_DEADLINE if header.load else 0
        header.flags |= wire.FLAG_LEAVING if self.leaving else 0
        header.type, header.hand_backs = PacketType.HAND_BACK, hand_backs
        self._to_switch(header, piece)

    def receipt(self, request: Header, held: int) -> None:
        header = self.with_state(
            replace(request, type=PacketType.REPLY_KEEP, status=Status.RECEIPT)
        )
        header.packet_index, header.packet_count = 0, 1
        payload = held.to_bytes(wire.RECEIPT_SIZE, "little")
        self.endpoints[header.service].send(header, payload, self.caller(header))

    def reply(
        self,
        header: Header,
        record: Record,
        answer: Answer,
        idle: bool = False,
        wanted: int | None = EVERY_PACKET,
    ) -> None:
        """Turns the request's header into the reply's, and sends the packets that are `wanted`.

        That has a bit for each packet. None means only the last.
        """
        pieces = wire.split(answer.payload, 1, answer.room)
        last = len(pieces) - 1
        self.with_state(header)
        send, caller = self.endpoints[header.service].send, self.caller(header)
        header.type, header.status, header.packet_count = _REPLY_KEEP, answer.status, last + 1
        if last:
            header.flags |= wire.FLAG_SELECTIVE
            for index in range(last):
                if wanted and wanted >> index & 1:
                    header.packet_index = index
                    send(header, pieces[index], caller)
        if idle and not self.leaving:
            header.flags |= wire.FLAG_IDLE
        if header.step_count == 1 or record.answered() >= header.step_count:
            header.type = _REPLY
        if wanted is None or wanted >> last & 1:
            header.packet_index = last
            send(header, pieces[last], caller)
