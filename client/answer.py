"""Puts a call's reply together from its packets, which must all come from one execution.

A request can run twice, on two servers, and the switch gives both replies the same source. So a
packet joins the others only if it shows the same origin. docs/wire-format.md, "One execution's
reply", gives the rules, and native/engine/answer.c does the same in C.
"""

from typing import NamedTuple

from racksched.protocol import wire
from racksched.protocol.wire import Header, Status

_OVERLOADED = Status.OVERLOADED  # looking up an enum's member is slow, and this is for every packet


class _Origin(NamedTuple):
    """What a reply's packet shows of the execution that made it."""

    execution: int | None  # its number; a server of an earlier release gives none
    status: int
    packets: int


class Answer:
    """What has come of one call's reply."""

    __slots__ = ("_attempt", "_origin", "_pieces", "_torn")

    def __init__(self) -> None:
        self._origin: _Origin | None = None  # set once the request is known to have run
        self._attempt = 0  # which copy of the request the pieces answer
        self._pieces: wire.Reassembly | None = None
        self._torn = False  # it has had to start again, so retries may be reaching two servers

    def take(self, header: Header, piece: bytes) -> bytes | None:
        """Take a reply's packet, and return the payload once one execution's is whole."""
        # A refusal tells the caller that the request did not run, which would be false.
        if header.status == _OVERLOADED and self._origin:
            return None
        if header.packet_count == 1:
            return piece
        # A reply has no other use for two fields. Its `client_port` numbers the execution, and its
        # `hand_backs` repeats the number of the attempt that it answers.
        execution = header.client_port if header.flags & wire.FLAG_NUMBERED else None
        origin = _Origin(execution, header.status, header.packet_count)
        if not (self._pieces and self._belongs(self._pieces, origin, header, piece)):
            self._torn |= self._pieces is not None
            self._pieces = wire.Reassembly(header.packet_count)
            self._origin, self._attempt = origin, header.hand_backs
        payload = self._pieces.add(header, piece)
        # With no number, a packet that fills a gap may be the start of another execution's reply.
        # So only the last packet ends the call, after those before it had the chance to contradict.
        if execution is None and header.packet_index + 1 < header.packet_count:
            return None
        return payload

    def _belongs(
        self, held: wire.Reassembly, origin: _Origin, header: Header, piece: bytes
    ) -> bool:
        if origin != self._origin or held.contradicts(header.packet_index, piece):
            return False
        # A whole reply that is still held waits to be confirmed, which another attempt can do.
        return header.hand_backs == self._attempt or held.is_whole

    def before_retry(self) -> int:
        """Drop the packets that could not safely be joined to a retry's.

        Returns a bit for each packet to ask for, or 0 if the whole reply is needed.
        """
        if not (self._pieces and self._origin):
            return 0
        if self._origin.execution is not None:
            return 0 if self._torn else self._pieces.missing
        if not self._pieces.is_whole:
            self._pieces = None
        return 0
