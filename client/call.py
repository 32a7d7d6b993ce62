"""One call in flight: which packets to send next, and what the replies amount to."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, replace

from racksched.errors import DeadlineExceeded, HandlerError, Overloaded
from racksched.protocol import tuning, wire
from racksched.protocol.wire import Header, PacketType, Status

_FIRST, _OK = PacketType.FIRST, Status.OK


@dataclass(eq=False, slots=True)
class Call:
    header: Header
    pieces: list[bytes]
    give_up_at: float
    result: "asyncio.Future[bytes]"
    is_last_wait: bool = False
    waits: Iterator[float] | None = None
    prompt_until: float = 0.0  # an answer before this is owed to the last retry
    _reply: wire.Reassembly | None = None
    _asked: bool = False  # for a receipt, which has not come
    _selective: bool = False  # the server has shown that it deals in what is missing
    _held: int = 0  # a bit for each packet that the server's last receipt named

    def first_copy(self, index: int) -> Header:
        """Good until the next call."""
        header = self.header
        header.type = PacketType.LATER if index or header.step_index else _FIRST
        header.packet_index, header.packet_count = index, len(self.pieces)
        return header

    def retry(self) -> list[Header]:
        asking = replace(
            self.header, type=PacketType.RETRY, packet_index=0, flags=wire.FLAG_SELECTIVE
        )
        if self._reply and self._selective:
            return list(_rest_of_reply(asking, self._reply.missing))
        if len(self.pieces) == 1:
            asking.flags = 0
        # An older server sends no receipt, so after one unanswered question it gets everything.
        resend = self._selective or self._asked or len(self.pieces) <= tuning.FEW_PACKETS
        headers = [*(self._missing(1) if resend else ()), asking]
        if self._asked:  # perhaps another server has the request by now
            self._selective, self._held = False, 0
        self._asked = True
        return headers

    def _missing(self, first: int) -> list[Header]:
        return [
            replace(self.header, type=PacketType.RETRY, packet_index=index)
            for index in range(first, len(self.pieces))
            if not self._held >> index & 1
        ]

    def take_receipt(self, payload: bytes) -> list[Header]:
        """The packets to resend."""
        if not self._asked or len(payload) != wire.RECEIPT_SIZE:
            return []
        self._asked, self._selective = False, True
        self._held = int.from_bytes(payload, "little")
        return self._missing(0)

    def take_reply(self, header: Header, piece: bytes) -> bool:
        """True if this packet ended the call."""
        payload: bytes | None = piece
        if header.packet_count > 1:
            self._selective = bool(header.flags & wire.FLAG_SELECTIVE)
            self._reply = self._reply or wire.Reassembly(header.packet_count)
            payload = self._reply.add(header, piece)
        if payload is None:
            return False
        if header.status == _OK:
            self.result.set_result(payload)
            return True
        reason = payload.decode(errors="replace")
        if header.status == Status.OVERLOADED:
            reason = f"refused: {reason}" if reason else "the server's queue is full"
            self.result.set_exception(Overloaded(reason))
        elif header.status == Status.EXPIRED:
            self.result.set_exception(DeadlineExceeded("no answer before the deadline"))
        else:
            self.result.set_exception(HandlerError(reason))
        return True


def _rest_of_reply(asking: Header, missing: int) -> Iterator[Header]:
    for first in range(0, missing.bit_length(), wire.WANTED_WINDOW):
        if wanted := (missing >> first) % (1 << wire.WANTED_WINDOW):
            yield replace(asking, client_port=first, client_address=wanted)
