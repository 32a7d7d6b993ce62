"""The client's side of the protocol: calls out, retries, and replies in.

A `Caller` sends nothing itself and reads no clock. `Client` passes it packets and the time.

native/engine/caller.c is the same client in C. Change the two together:
tests/ends/test_traces.py expects the same packets from both.
"""

import random
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from racksched.client.answer import Answer
from racksched.client.retries import Budget, waits
from racksched.model.rack import Rack
from racksched.protocol import tuning, wire
from racksched.protocol.endpoint import Address
from racksched.protocol.path import Path, max_packets
from racksched.protocol.timers import Timers
from racksched.protocol.wire import Header, PacketType, Status

# Looking up an enum's member is slow, and these are needed for every packet.
_FIRST, _LATER, _RECEIPT = PacketType.FIRST, PacketType.LATER, Status.RECEIPT
_REPLIES = frozenset((PacketType.REPLY, PacketType.REPLY_KEEP))
_FROM_A_HANDLER = frozenset((Status.OK, Status.ERROR))


@dataclass(eq=False, slots=True)
class Call:
    """One call. The application gives the first five fields, and may keep anything in `owner`."""

    header: Header  # its client, service, locality, queue, request ID and steps
    payload: bytes
    timeout: float  # seconds
    at_least: int = 1  # packets to cut it into
    packet_gap: float = 0.0  # seconds between the first copies of its packets
    owner: Any = None

    number: int = 0
    deadline: float = 0.0
    due: float = 0.0  # when its timer is set for
    pieces: Sequence[bytes] = ()
    packets_sent: int = 0
    attempts: int = 0  # retries so far
    waits: Iterator[float] | None = None
    prompt_until: float = 0.0  # an answer before this time is owed to the last retry
    asked: bool = False  # it has asked for a receipt, and had none since
    held: int | None = None  # a bit for each packet that a recent receipt named
    answer: Answer | None = None  # only for a reply of several packets

    def next_attempt(self) -> Header:
        """Return the header for a new retry. Servers of any release echo its number."""
        header = wire.copy(self.header)
        header.type, header.packet_index = PacketType.RETRY, 0
        header.hand_backs = wire.ATTEMPT_MARK | self.attempts % wire.ATTEMPT_MARK
        self.attempts += 1
        return header


class Caller:
    """Carries calls through to their end.

    It sends through `send`, and tells `ended` of each call's status and payload, once. Without
    `overload_control` it states no deadlines and ignores the retry budget.
    """

    def __init__(
        self,
        rack: Rack,
        send: Callable[[Header, bytes, Address], None],
        ended: Callable[[Call, int, bytes], None],
        path: Path,
        rng: random.Random,
    ) -> None:
        self.overload_control = True
        self.retries = 0
        self.calls: dict[tuple[int, int], Call] = {}  # in flight, by request ID and step
        self.timers: Timers[Call] = Timers()
        self._retry = rack.timing.retry
        self._addresses = [(service.address, service.l4_port) for service in rack.services]
        self._protocols = [service.protocol for service in rack.services]
        self._transmit = send
        self._ended = ended
        self._path = path
        self._rng = rng
        self._budget = Budget()
        self._started = 0

    def limit(self, service: int, now: float) -> int:
        """Return the longest payload that the path to a service takes now."""
        return self._room(service, wire.MAX_PAYLOAD, now) * max_packets(self._protocols[service])

    def start(self, call: Call, now: float) -> bool:
        """Send a call's request. Return False, with nothing sent, if it is over the limit."""
        if call.at_least == 1 and len(call.payload) <= tuning.ALWAYS_FITS:
            call.pieces = (call.payload,)  # the usual case, for which `_cut` is slow
        elif not self._cut(call, call.at_least, now):
            return False
        self._started += 1
        call.number, call.deadline = self._started, now + call.timeout
        self.calls[call.header.request_id, call.header.step_index] = call
        self._budget.called()
        self._send_first_copies(call, now)
        return True

    def cancel(self, call: Call, now: float) -> None:
        """Tell a call's server that nobody waits any more, and end it as expired, unless it has."""
        if self.calls.get((call.header.request_id, call.header.step_index)) is not call:
            return
        # A retry with no time left is how a cancellation is said.
        call.deadline = now
        if self.overload_control and self._protocols[call.header.service] == "udp":
            self._send(call, call.next_attempt(), now)
        self._end(call, Status.EXPIRED, b"")

    def receive(self, header: Header, piece: bytes, sender: Address, now: float) -> None:
        """Take a packet from the network, which may end a call."""
        call = self.calls.get((header.request_id, header.step_index))
        if (
            call is None
            or header.type not in _REPLIES
            or header.client_id != call.header.client_id
            or sender[0] != self._addresses[call.header.service][0]
        ):
            return
        if header.status == _RECEIPT:
            self._take_receipt(call, piece, now)
            return
        payload: bytes | None = piece
        if call.answer or header.packet_count > 1:
            call.answer = call.answer or Answer()
            payload = call.answer.take(header, piece)
        if payload is not None:
            # Only an answer from a handler shows that the rack is coping.
            if header.status in _FROM_A_HANDLER:
                self._budget.answered(now < call.prompt_until)
            self._end(call, header.status, payload)
        elif header.packet_count > 1 and not header.flags & wire.FLAG_NUMBERED:
            # A retry would throw this reply's packets away, so none is sent while they arrive.
            self._wake_after(call, self._retry, now)

    def tick(self, now: float) -> float:
        """Send the retries that are due, and end calls whose deadline has come.

        Returns when to call it again, which any other call may bring forward.
        """
        while (next_time := self.timers.next_time()) <= now:
            call = self.timers.first()
            if now >= call.deadline:
                self._end(call, Status.EXPIRED, b"")
            elif call.packets_sent < len(call.pieces):
                self._send_first_copies(call, now)
            else:
                if self._budget.spend(now) or not self.overload_control:
                    self._send_retry(call, now)
                call.waits = call.waits or waits(self._retry, self._rng)
                self._wake_after(call, next(call.waits), now)
        return next_time

    def _room(self, service: int, size: int, now: float) -> int:
        return self._path.room(self._addresses[service], self._protocols[service], size, now)

    def _cut(self, call: Call, at_least: int, now: float) -> bool:
        """Cut a request for its path. Return False, and change nothing, if it is too long."""
        service = call.header.service
        pieces = wire.split(call.payload, at_least, self._room(service, len(call.payload), now))
        if len(pieces) > max_packets(self._protocols[service]):
            return False
        call.pieces, call.header.packet_count = pieces, len(pieces)
        return True

    def _wake_after(self, call: Call, seconds: float, now: float) -> None:
        call.due = min(now + seconds, call.deadline)
        self.timers.set(call.number, call, call.due)

    def _end(self, call: Call, status: int, payload: bytes) -> None:
        del self.calls[call.header.request_id, call.header.step_index]
        self.timers.clear(call.number)
        self._ended(call, status, payload)

    def _send(self, call: Call, header: Header, now: float) -> None:
        """Send the packet of a call's request that `header` describes."""
        if self.overload_control:
            header.load = wire.encode_deadline(call.deadline - now)
        self._transmit(header, call.pieces[header.packet_index], self._addresses[header.service])

    def _send_first_copies(self, call: Call, now: float) -> None:
        """Send the packets that have not been sent yet or, if they are spaced out, the next one."""
        header, wait = call.header, self._retry
        while call.packets_sent < header.packet_count:
            header.packet_index = call.packets_sent
            header.type = _LATER if header.packet_index or header.step_index else _FIRST
            self._send(call, header, now)
            call.packets_sent += 1
            if call.packet_gap and call.packets_sent < header.packet_count:
                wait = call.packet_gap
                break
        self._wake_after(call, wait, now)

    def _send_retry(self, call: Call, now: float) -> None:
        self.retries += 1
        call.prompt_until = now + tuning.PROMPT * self._retry
        # The request may have been lost because the MTU has dropped, and then needs more packets.
        packets = len(call.pieces)
        cut_again = self._cut(call, packets, now) and len(call.pieces) > packets
        if cut_again:
            call.packets_sent = len(call.pieces)
            call.held = None if call.held is None else 0
        attempt = call.next_attempt()
        if call.answer and (missing := call.answer.before_retry()):
            self._ask_for_rest_of_reply(call, attempt, missing, now)
        else:
            # A long request first only asks what is missing. An older server sends no receipt, so
            # after one unanswered question it gets everything.
            is_short = len(call.pieces) <= tuning.FEW_PACKETS
            if call.held is not None or call.asked or cut_again or is_short:
                self._resend_missing(call, attempt, 1, now)
            attempt.packet_index = 0
            attempt.flags = wire.FLAG_SELECTIVE if len(call.pieces) > 1 else 0
            self._send(call, attempt, now)
        # After silence the last receipt is not trusted, since another server may have the request.
        if call.asked:
            call.held = None
        call.asked = True

    def _resend_missing(self, call: Call, attempt: Header, first: int, now: float) -> None:
        """Resend the packets from `first` on that the server is not known to have."""
        held = call.held or 0
        for index in range(first, len(call.pieces)):
            if not held >> index & 1:
                attempt.packet_index = index
                self._send(call, attempt, now)

    def _ask_for_rest_of_reply(self, call: Call, attempt: Header, missing: int, now: float) -> None:
        """Name the reply's missing packets, in one retry for each window of them."""
        attempt.flags = wire.FLAG_SELECTIVE
        for first in range(0, missing.bit_length(), wire.WANTED_WINDOW):
            if mask := (missing >> first) % (1 << wire.WANTED_WINDOW):
                attempt.client_port, attempt.client_address = first, mask
                self._send(call, attempt, now)

    def _take_receipt(self, call: Call, payload: bytes, now: float) -> None:
        if call.asked and len(payload) == wire.RECEIPT_SIZE:
            call.asked, call.held = False, int.from_bytes(payload, "little")
            self._resend_missing(call, call.next_attempt(), 0, now)
