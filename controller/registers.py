"""Reaches the switch's registers: by control packets on v1model, in bulk on a Tofino."""

import struct
from collections.abc import Callable, Mapping, Sequence

from racksched.codegen import contract
from racksched.codegen.contract import ControlOp
from racksched.codegen.plan import SERVER_BITS, Plan
from racksched.controller.device import Slot
from racksched.protocol import wire

_ETHERNET = bytes.fromhex("020000000001020000000002") + contract.CONTROL_ETHERTYPE.to_bytes(2)
_CONTROL = struct.Struct(
    "!" + "".join({8: "B", 16: "H", 32: "I"}[bits] for _, bits, _ in contract.CONTROL_FIELDS)
)
_HEADER_AT = len(_ETHERNET) + _CONTROL.size
_BITMAP_AT = _HEADER_AT + wire.HEADER_SIZE
_WORD_BYTES = contract.BITMAP_WORD_BITS // 8
_SERVER_MASK = (1 << SERVER_BITS) - 1  # above it, an entry counts its moves


def control_frame(
    op: ControlOp, stage: int, index: int, slot: Slot | None = None, value: int = 0
) -> bytes:
    key = (
        wire.Header(client_id=slot.client_id, request_id=slot.request_id) if slot else wire.Header()
    )
    return _ETHERNET + _CONTROL.pack(op, stage, value, index) + wire.encode(key)


def subject(frame: bytes) -> bytes:
    """What a control frame and its answer have in common."""
    return frame[len(_ETHERNET) : len(_ETHERNET) + 2] + frame[_HEADER_AT - 4 : _HEADER_AT]


def _reclaims(slots: Sequence[Slot]) -> list[bytes]:
    return [control_frame(ControlOp.RECLAIM, slot.stage, slot.position, slot) for slot in slots]


def _settings(counts: Mapping[tuple[int, int], int]) -> list[bytes]:
    return [
        control_frame(ControlOp.SET_FREE, 0, group << 16 | server - 1, value=count)
        for (group, server), count in counts.items()
    ]


def _signed(count: int) -> int:
    return (count + 0x8000) % 0x10000 - 0x8000


def _value(answer: bytes) -> int:
    return int(_CONTROL.unpack_from(answer, len(_ETHERNET))[2])


class PacketRegisters:
    """`exchange` sends frames from the CPU port, and returns their answers in order."""

    def __init__(self, plan: Plan, exchange: Callable[[list[bytes]], list[bytes]]) -> None:
        self._plan = plan
        self._exchange = exchange

    def taken_slots(self) -> list[Slot]:
        slots = []
        for stage, size in enumerate(self._plan.stage_sizes, 1):
            for start in range(0, size, contract.SCAN_SLOTS):
                slots += self._read(stage, self._scan(stage, start))
        return slots

    def _scan(self, stage: int, start: int) -> list[int]:
        frame = control_frame(ControlOp.SCAN, stage, start // contract.BITMAP_WORD_BITS)
        bitmap = self._exchange([frame])[0][_BITMAP_AT:]
        positions = []
        for word in range(contract.SCAN_WORDS):
            bits = int.from_bytes(bitmap[word * _WORD_BYTES : (word + 1) * _WORD_BYTES])
            base = start + word * contract.BITMAP_WORD_BITS
            positions += [base + bit for bit in range(bits.bit_length()) if bits >> bit & 1]
        return positions

    def _read(self, stage: int, positions: list[int]) -> list[Slot]:
        frames = [control_frame(ControlOp.READ_SLOT, stage, position) for position in positions]
        slots = []
        for position, answer in zip(positions, self._exchange(frames), strict=True):
            key, _ = wire.decode(answer[_HEADER_AT:_BITMAP_AT])
            if key.client_id:
                server = _value(answer) & _SERVER_MASK
                slots.append(Slot(stage, position, key.client_id, key.request_id, server))
        return slots

    def loads(self, indexes: Sequence[int]) -> list[int]:
        frames = [control_frame(ControlOp.READ_LOAD, 0, index) for index in indexes]
        return [_value(answer) for answer in self._exchange(frames)]

    def free_workers(self, leaves: Sequence[int]) -> list[int]:
        return list(map(_signed, self.loads(leaves)))

    def set_free_workers(self, counts: Mapping[tuple[int, int], int]) -> None:
        self._exchange(_settings(counts))

    def reclaim(self, slots: Sequence[Slot]) -> None:
        self._exchange(_reclaims(slots))


class BulkRegisters:
    """`read` gives some cells of a register, or all, by field; `send` sends from the CPU port."""

    def __init__(
        self,
        plan: Plan,
        read: Callable[[str, Sequence[int] | None], dict[str, list[int]]],
        send: Callable[[bytes], object],
    ) -> None:
        self._plan = plan
        self._read = read
        self._send = send

    def _plain(self, register: str, indexes: Sequence[int]) -> list[int]:
        if not indexes:
            return []
        (column,) = self._read(register, indexes).values()
        return column

    def taken_slots(self) -> list[Slot]:
        slots = []
        for stage in range(1, len(self._plan.stage_sizes) + 1):
            # Keys first: a server read earlier could belong to the slot's last request.
            keys = self._read(f"req_table.stage_{stage}.keys", None)
            taken = [at for at, owner in enumerate(keys["owner"]) if owner < contract.SLOT_FREE]
            servers = self._plain(f"req_table.stage_{stage}.servers", taken)
            slots += [
                Slot(stage, at, keys["owner"][at], keys["request_id"][at], server & _SERVER_MASK)
                for at, server in zip(taken, servers, strict=True)
            ]
        return slots

    def loads(self, indexes: Sequence[int]) -> list[int]:
        return self._plain("load_table.copy_1.loads", indexes)

    def free_workers(self, leaves: Sequence[int]) -> list[int]:
        credits, issued = (self._plain(f"tree.{name}", leaves) for name in ("credits", "issued"))
        return [_signed(credit - count) for credit, count in zip(credits, issued, strict=True)]

    def set_free_workers(self, counts: Mapping[tuple[int, int], int]) -> None:
        for frame in _settings(counts):
            self._send(frame)

    def reclaim(self, slots: Sequence[Slot]) -> None:
        for frame in _reclaims(slots):
            self._send(frame)
