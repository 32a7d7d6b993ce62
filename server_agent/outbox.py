"""Everything that a server's engine sends. native/engine/replies.c does the same in C."""

import math
import socket
from collections.abc import Callable
from functools import lru_cache

from racksched.model.rack import Rack
from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address
from racksched.protocol.path import Path, max_packets
from racksched.protocol.wire import Header, PacketType, Status
from racksched.server_agent.cache import ADMITTED, Record, RequestCache
from racksched.server_agent.loads import Loads, Report

Send = Callable[[Header, bytes, Address], None]
# Some of a reply's packets are named by a number with a bit for each. This one has them all.
EVERY_PACKET = -1
# Looking up an enum's member is slow, and these are needed for every reply.
_REPLY, _REPLY_KEEP = int(PacketType.REPLY), int(PacketType.REPLY_KEEP)


@lru_cache(1024)
def _dotted(address: int) -> str:
    return socket.inet_ntoa(address.to_bytes(4))


class Outbox:
    """Builds a server's packets, and passes them to `send`. Set `leaving` to have them say so."""

    def __init__(
        self, rack: Rack, loads: Loads, cache: RequestCache, send: Send, path: Path
    ) -> None:
        self.leaving = False
        self._rack = rack
        self._loads = loads
        self._cache = cache
        self._send = send
        self._path = path

    def with_state(self, header: Header, now: float) -> Header:
        """Fill in what every report and reply says about its server, and return the header."""
        self._loads.state(header, now)
        if self.leaving:
            header.flags |= wire.FLAG_LEAVING
        return header

    def report(self, report: Report, now: float) -> None:
        """Tell the switch one of the server's loads."""
        header = Header(service=report.service, locality=report.locality, queue=report.queue)
        header.type = PacketType.REPORT
        self._send(self.with_state(header, now), b"", self._switch(header))

    def hand_back(self, record: Record, request: Header, piece: bytes) -> None:
        """Send a request's packet back to the switch, to be scheduled again."""
        header = wire.copy(request)
        if wire.time_left(header) == math.inf:
            header.load = 0
        else:
            header.flags |= wire.FLAG_DEADLINE
        header.flags &= ~(wire.FLAG_SELECTIVE | wire.FLAG_LEAVING)
        if self.leaving:
            header.flags |= wire.FLAG_LEAVING
        header.type, header.hand_backs = PacketType.HAND_BACK, record.handed_back
        self._send(header, piece, self._switch(header))

    def receipt(self, record: Record, now: float) -> None:
        """Tell a caller which packets of its unanswered request are in."""
        held = record.pieces.held if record.pieces else 0
        if record.stage == ADMITTED:
            held = (1 << record.header.packet_count) - 1
        header = self.with_state(wire.copy(record.header), now)
        header.type, header.status = PacketType.REPLY_KEEP, Status.RECEIPT
        header.packet_index, header.packet_count = 0, 1
        self._send(header, held.to_bytes(wire.RECEIPT_SIZE, "little"), self._caller(header))

    def fit_to_path(self, record: Record, now: float) -> None:
        """Cut an answer into more packets if the path needs that, and never into fewer.

        So a caller can keep those that it has. An answer that cannot be cut small enough becomes
        an error.
        """
        size = len(record.payload)
        if size <= tuning.ALWAYS_FITS:
            return
        protocol = self._rack.services[record.header.service].protocol
        room = self._path.room(self._caller(record.header), protocol, size, now)
        record.packets = max(record.packets, math.ceil(size / room))
        if record.packets > max_packets(protocol):
            reason = tuning.TOO_LONG_FOR_PATH % (size, room * max_packets(protocol))
            record.status, record.payload, record.packets = Status.ERROR, reason.encode(), 1

    def answer(
        self, record: Record, now: float, wanted: int = EVERY_PACKET, idle: bool = False
    ) -> None:
        """Send the `wanted` packets of an answer. `idle` says its worker found nothing to do."""
        request, last = record.header, record.packets - 1
        header, caller = self.with_state(wire.copy(request), now), self._caller(request)
        header.type, header.status, header.packet_count = _REPLY_KEEP, record.status, record.packets
        if record.packets > 1:
            header.flags |= wire.FLAG_SELECTIVE | wire.FLAG_NUMBERED
            header.client_port = record.execution
        for index, piece in enumerate(wire.split(record.payload, record.packets)):
            if not wanted >> index & 1:
                continue
            header.packet_index = index
            if index == last:
                if idle and not self.leaving:
                    header.flags |= wire.FLAG_IDLE
                # The last packet of the last answer frees the request's entry in the switch.
                if request.step_count == 1 or self._cache.all_answered(request):
                    header.type = _REPLY
            self._send(header, piece, caller)

    def answer_again(self, record: Record, repeat: Header, wanted: int, now: float) -> None:
        """Send what a repeated packet of an answered request calls for."""
        if repeat.type != PacketType.RETRY:
            # A duplicate may have made a new entry in the switch. The last packet frees it.
            self.answer(record, now, wanted=1 << (record.packets - 1))
        elif repeat.packet_index == 0:
            # The answer may have been lost because the MTU has dropped. If it is now cut
            # differently, the packets that the caller holds are of no use.
            before = record.packets
            self.fit_to_path(record, now)
            self.answer(record, now, wanted if record.packets == before else EVERY_PACKET)

    def _switch(self, header: Header) -> Address:
        service = self._rack.services[header.service]
        return service.address, service.l4_port

    def _caller(self, request: Header) -> Address:
        """Where a request's replies go. In a one-armed rack the switch passes them on."""
        if self._rack.one_armed:
            return self._rack.services[request.service].address, request.client_port
        return _dotted(request.client_address), request.client_port
