"""Builds the control packets that the controller sends from the CPU port, and awaits their answers.

The program does what a control packet asks, writes any result into it and sends it back. Either
trip can lose it, so each carries a serial number and is repeated until its own answer comes. The
number travels in the Ethernet source address, which the program leaves alone.
"""

import struct
import threading
import time
from collections.abc import Callable, Sequence
from itertools import count

from racksched.codegen import contract
from racksched.codegen.contract import ControlOp
from racksched.controller.device import Slot, SwitchLost
from racksched.protocol import wire

_ETHERNET = bytes.fromhex("020000000001020000000000") + contract.CONTROL_ETHERTYPE.to_bytes(2)
_SERIAL_START, _SERIAL_END = 7, 12  # the source address, after its first byte
_CONTROL = struct.Struct(
    "!" + "".join({8: "B", 16: "H", 32: "I"}[bits] for _, bits, _ in contract.CONTROL_FIELDS)
)
HEADER_OFFSET = len(_ETHERNET) + _CONTROL.size
PAYLOAD_OFFSET = HEADER_OFFSET + wire.HEADER_SIZE
# Every packet ends with room for an entry. A program without flows takes that for a payload.
ENTRY_SIZE = sum(field.bits for field in contract.ENTRY_FIELDS) // 8

_PACKETS_IN_FLIGHT = 16
# Seconds to wait for answers after each sending, before the switch is given up for lost.
_WAITS = (0.25, 0.5, 1.0, 1.5, 2.0)


def control_frame(
    op: ControlOp,
    stage: int,
    index: int,
    slot: Slot | None = None,
    value: int = 0,
    entry: bytes = bytes(ENTRY_SIZE),
) -> bytes:
    """Build a control packet. It names a request by `slot`, or with flows by a packed `entry`."""
    key = wire.Header()
    if slot:
        key = wire.Header(client_id=slot.client_id, request_id=slot.request_id)
    return _ETHERNET + _CONTROL.pack(op, stage, value, index) + wire.encode(key) + entry


def value_of(answer: bytes) -> int:
    """Return the `value` field of a control packet's answer."""
    _op, _stage, value, _index = _CONTROL.unpack_from(answer, len(_ETHERNET))
    return int(value)


class ControlChannel:
    """Exchanges control packets reliably over a CPU port that may lose or delay them.

    `receive(timeout)` returns the next frame from the switch, or None if none came in time.
    """

    def __init__(
        self, send: Callable[[bytes], None], receive: Callable[[float], bytes | None]
    ) -> None:
        self._send = send
        self._receive = receive
        self._serials = count(1)
        self._lock = threading.Lock()

    def exchange(self, frames: Sequence[bytes]) -> list[bytes]:
        """Send `frames`, and return their answers in order, or raise SwitchLost."""
        answers = []
        for start in range(0, len(frames), _PACKETS_IN_FLIGHT):
            with self._lock:
                answers += self._exchange_window(frames[start : start + _PACKETS_IN_FLIGHT])
        return answers

    def _exchange_window(self, frames: Sequence[bytes]) -> list[bytes]:
        numbered = {}
        for frame in frames:
            serial = next(self._serials).to_bytes(_SERIAL_END - _SERIAL_START)
            numbered[serial] = frame[:_SERIAL_START] + serial + frame[_SERIAL_END:]
        answers: dict[bytes, bytes] = {}
        for wait in _WAITS:
            for serial, frame in numbered.items():
                if serial not in answers:
                    self._send(frame)
            repeat_at = time.monotonic() + wait
            while answer := self._receive(max(repeat_at - time.monotonic(), 0)):
                # Any other frame is a late answer to an earlier exchange.
                if (serial := answer[_SERIAL_START:_SERIAL_END]) in numbered:
                    answers[serial] = answer
                if len(answers) == len(numbered):
                    return [answers[serial] for serial in numbered]
        raise SwitchLost(f"the switch answered none of {len(_WAITS)} copies of a control packet")
