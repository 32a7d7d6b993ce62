"""The registers of a program with flows: one that has stock services, or runs on a host.

Its ReqTable is one array of wide entries, which say how far a connection has come and whether it
has been used lately. It also counts each stock server's outstanding requests.
"""

from collections.abc import Callable, Sequence

from racksched.codegen import contract
from racksched.codegen.contract import ControlOp, EntryState
from racksched.codegen.plan import Plan
from racksched.controller.control_packets import (
    ENTRY_SIZE,
    PAYLOAD_OFFSET,
    control_frame,
    value_of,
)
from racksched.controller.device import Slot
from racksched.controller.registers import SERVER_MASK, PacketRegisters


def _pack_entry(**values: int) -> bytes:
    return b"".join(
        values.get(field.name, 0).to_bytes(field.bits // 8) for field in contract.ENTRY_FIELDS
    )


def _unpack_entry(packed: bytes) -> dict[str, int]:
    values, start = {}, 0
    for field in contract.ENTRY_FIELDS:
        values[field.name] = int.from_bytes(packed[start : start + field.bits // 8])
        start += field.bits // 8
    return values


class FlowRegisters(PacketRegisters):
    """A v1model switch's registers, if its program has flows."""

    def _read(self, stage: int, positions: list[int], for_sweep: bool) -> list[Slot]:
        value = contract.CLEAR_ACTIVE if for_sweep else 0
        frames = [control_frame(ControlOp.READ_SLOT, stage, at, value=value) for at in positions]
        slots = []
        for position, answer in zip(positions, self._exchange(frames), strict=True):
            entry = _unpack_entry(answer[PAYLOAD_OFFSET : PAYLOAD_OFFSET + ENTRY_SIZE])
            state, server = EntryState(entry["state"]), entry["server"] & SERVER_MASK
            if EntryState.LIVE in state:  # or else the slot has been freed since the scan
                slots.append(
                    Slot(stage, position, entry["owner"], entry["request_id"], server, state)
                )
        return slots

    def reclaim(self, slots: Sequence[Slot]) -> None:
        """Free each slot, unless it has been used since the sweep read it."""
        frames = []
        for slot in slots:
            key = _pack_entry(request_id=slot.request_id, owner=slot.client_id)
            frames.append(control_frame(ControlOp.RECLAIM, slot.stage, slot.position, entry=key))
        self._exchange(frames)

    def outstanding(self, counts: Sequence[tuple[int, int]]) -> list[int]:
        """Read the requests or connections under way, for each (flow class, server)."""
        indexes = [self._plan.count_index(*each) for each in counts]
        frames = [control_frame(ControlOp.READ_COUNT, 0, index) for index in indexes]
        return [value_of(answer) for answer in self._exchange(frames)]


def packet_registers(plan: Plan, exchange: Callable[[list[bytes]], list[bytes]]) -> PacketRegisters:
    """Return the right kind of registers for a v1model program."""
    return FlowRegisters(plan, exchange) if plan.keeps_flows else PacketRegisters(plan, exchange)
