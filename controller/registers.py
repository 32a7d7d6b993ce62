"""Reads and changes the switch's registers: the ReqTable, the loads and the counting tree.

BMv2's P4Runtime cannot read registers, so on v1model every access is a control packet. A Tofino's
registers are read in bulk through its driver. They too are changed by control packets, because
only a packet can test a cell and change it in one step. Both classes implement `device.Registers`.
"""

from collections.abc import Callable, Mapping, Sequence

from racksched.codegen import contract
from racksched.codegen.contract import ControlOp
from racksched.codegen.plan import SERVER_BITS, Plan
from racksched.controller.control_packets import (
    HEADER_OFFSET,
    PAYLOAD_OFFSET,
    control_frame,
    value_of,
)
from racksched.controller.device import Leaf, Slot
from racksched.protocol import wire

_WORD_BYTES = contract.BITMAP_WORD_BITS // 8
SERVER_MASK = (1 << SERVER_BITS) - 1  # the bits above count an entry's hand-backs
_COUNT_RANGE = 1 << 16  # the tree's counts wrap round


def _reclaim_frame(slot: Slot) -> bytes:
    return control_frame(ControlOp.RECLAIM, slot.stage, slot.position, slot)


def _set_free_frame(leaf: Leaf, workers: int) -> bytes:
    group, server = leaf
    return control_frame(ControlOp.SET_FREE, 0, group << 16 | server - 1, value=workers)


def _signed(count: int) -> int:
    half = _COUNT_RANGE // 2
    return (count + half) % _COUNT_RANGE - half


class PacketRegisters:
    """A v1model switch's registers.

    `exchange` sends frames from the CPU port, and returns their answers in order.
    """

    def __init__(self, plan: Plan, exchange: Callable[[list[bytes]], list[bytes]]) -> None:
        self._plan = plan
        self._exchange = exchange

    def taken_slots(self, for_sweep: bool = False) -> list[Slot]:
        """Scan each stage's bitmap of taken slots, and read only those."""
        slots = []
        for stage, size in enumerate(self._plan.scan_sizes, 1):
            for start in range(0, size, contract.SCAN_SLOTS):
                slots += self._read(stage, self._scan(stage, start), for_sweep)
        return slots

    def _scan(self, stage: int, start: int) -> list[int]:
        frame = control_frame(ControlOp.SCAN, stage, start // contract.BITMAP_WORD_BITS)
        bitmap = self._exchange([frame])[0][PAYLOAD_OFFSET:]
        positions = []
        for word in range(contract.SCAN_WORDS):
            bits = int.from_bytes(bitmap[word * _WORD_BYTES : (word + 1) * _WORD_BYTES])
            base = start + word * contract.BITMAP_WORD_BITS
            positions += [base + bit for bit in range(bits.bit_length()) if bits >> bit & 1]
        return positions

    def _read(self, stage: int, positions: list[int], for_sweep: bool) -> list[Slot]:
        frames = [control_frame(ControlOp.READ_SLOT, stage, position) for position in positions]
        slots = []
        for position, answer in zip(positions, self._exchange(frames), strict=True):
            key, _ = wire.decode(answer[HEADER_OFFSET:PAYLOAD_OFFSET])
            if key.client_id:  # or else the slot has been freed since the scan
                server = value_of(answer) & SERVER_MASK
                slots.append(Slot(stage, position, key.client_id, key.request_id, server))
        return slots

    def loads(self, indexes: Sequence[int]) -> list[int]:
        """Read these cells of the LoadTable."""
        frames = [control_frame(ControlOp.READ_LOAD, 0, index) for index in indexes]
        return [value_of(answer) for answer in self._exchange(frames)]

    def free_workers(self, leaves: Sequence[Leaf]) -> list[int]:
        """Read these leaves of the counting tree."""
        counts = self.loads([self._plan.leaf_index(*leaf) for leaf in leaves])
        return [_signed(count) for count in counts]

    def set_free_workers(self, counts: Mapping[Leaf, int]) -> set[Leaf]:
        """Set these leaves. The exchange confirms every one, or raises."""
        self._exchange([_set_free_frame(leaf, workers) for leaf, workers in counts.items()])
        return set(counts)

    def reclaim(self, slots: Sequence[Slot]) -> None:
        """Free each slot, unless another request has it by now."""
        self._exchange([_reclaim_frame(slot) for slot in slots])


class BulkRegisters:
    """A Tofino's registers.

    `read(register, indexes)` returns those cells, or all of them, by field. `send` sends a frame
    from the CPU port. Its answer is not awaited: what it changed is read back instead.
    """

    def __init__(
        self,
        plan: Plan,
        read: Callable[[str, Sequence[int] | None], dict[str, list[int]]],
        send: Callable[[bytes], object],
    ) -> None:
        self._plan = plan
        self._read = read
        self._send = send

    def _read_numbers(self, register: str, indexes: Sequence[int]) -> list[int]:
        """Read a register whose cells have one field."""
        if not indexes:
            return []
        (column,) = self._read(register, indexes).values()
        return column

    def _read_leaves(self, register: str, leaves: Sequence[Leaf]) -> list[int]:
        return self._read_numbers(register, [self._plan.leaf_index(*leaf) for leaf in leaves])

    def taken_slots(self, for_sweep: bool = False) -> list[Slot]:
        """Read every key, and then the servers of the slots that are taken."""
        slots = []
        for stage in range(1, len(self._plan.stage_sizes) + 1):
            # A server that was read before its key could belong to the slot's previous request.
            keys = self._read(f"req_table.stage_{stage}.keys", None)
            taken = [at for at, owner in enumerate(keys["owner"]) if owner < contract.SLOT_FREE]
            servers = self._read_numbers(f"req_table.stage_{stage}.servers", taken)
            slots += [
                Slot(stage, at, keys["owner"][at], keys["request_id"][at], server & SERVER_MASK)
                for at, server in zip(taken, servers, strict=True)
            ]
        return slots

    def loads(self, indexes: Sequence[int]) -> list[int]:
        """Read these cells of the LoadTable."""
        return self._read_numbers("load_table.copy_1.loads", indexes)

    def free_workers(self, leaves: Sequence[Leaf]) -> list[int]:
        """Read these leaves of the counting tree."""
        credits = self._read_leaves("tree.credits", leaves)
        issued = self._read_leaves("tree.issued", leaves)
        return [_signed(credit - count) for credit, count in zip(credits, issued, strict=True)]

    def set_free_workers(self, counts: Mapping[Leaf, int]) -> set[Leaf]:
        """Set these leaves, and return those that are then seen to be set."""
        leaves = list(counts)
        credits_before = self._read_leaves("tree.credits", leaves)
        for leaf, workers in counts.items():
            self._send(_set_free_frame(leaf, workers))
        free, credits = self.free_workers(leaves), self._read_leaves("tree.credits", leaves)
        # Requests may already have taken a joining server's workers. Its credit has changed then,
        # by our packet or by the server's own report, which sets the leaf just as well.
        return {
            leaf
            for place, leaf in enumerate(leaves)
            if free[place] == counts[leaf]
            or (counts[leaf] and credits[place] != credits_before[place])
        }

    def reclaim(self, slots: Sequence[Slot]) -> None:
        """Free each slot. If a packet is lost, the next sweep finds the slot and repeats it."""
        for slot in slots:
            self._send(_reclaim_frame(slot))
