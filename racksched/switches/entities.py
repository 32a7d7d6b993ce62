"""Applies P4Runtime's reads and writes to a program's state.

Counters and registers are handled here. Table entries go on to `tables`, and multicast groups to
`groups`.
"""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from racksched.base.p4runtime import code_pb2, p4runtime_pb2
from racksched.compiler.state import Register, State
from racksched.switches.encoding import (
    Refusal,
    invalid,
    number,
    out_of_range,
    shortest,
    unimplemented,
)
from racksched.switches.multicast import Groups
from racksched.switches.p4info import derive_p4info, outline
from racksched.switches.tables import TableEntries

T = TypeVar("T")
_Update = p4runtime_pb2.Update
_REPLICATION = "packet_replication_engine_entry"


class Entities:
    """A program's state, under the IDs of the client's `p4info`, which may be ours or p4c's.

    Raises Refusal if that P4Info describes another program.
    """

    def __init__(self, state: State, p4info: Any) -> None:
        ours, theirs = (outline(each, named=False) for each in (derive_p4info(state), p4info))
        # p4c leaves out what is hidden or never runs, and lists actions that no table has.
        for (kind, name), details in theirs.items():
            is_unused_action = kind == "actions" and (kind, name) not in ours
            if not is_unused_action and ours.get((kind, name)) != details:
                raise invalid(f"the P4Info is not this program's: they differ in {name}")
        actions = {action.preamble.name: action for action in p4info.actions}
        self._tables = {
            each.preamble.id: TableEntries(state.tables[each.preamble.name], each, actions)
            for each in p4info.tables
        }
        self._groups = Groups(state.groups)
        self._counters = {c.preamble.id: state.counters[c.preamble.name] for c in p4info.counters}
        self._registers = {
            r.preamble.id: state.registers[r.preamble.name] for r in p4info.registers
        }

    def write(self, update: Any) -> None:
        """Carry out one update of a write request. Raises Refusal."""
        if update.type not in (_Update.INSERT, _Update.MODIFY, _Update.DELETE):
            raise invalid("an update needs a type")
        kind, entry = _unpack(update.entity)
        if kind == "table_entry":
            _one(self._tables, entry.table_id).write(update.type, entry)
        elif kind == _REPLICATION:
            self._groups.write(update.type, entry)
        elif update.type != _Update.MODIFY:
            raise invalid("counters and registers can only be modified")
        elif kind == "counter_entry":
            cells = _one(self._counters, entry.counter_id)
            if entry.data.packet_count < 0:
                raise invalid("a count cannot be negative")
            for index in _indexes(entry, len(cells)):
                if entry.HasField("data"):
                    cells[index] = entry.data.packet_count
        else:
            _write_register(_one(self._registers, entry.register_id), entry)

    def read(self, entity: Any) -> Iterator[Any]:
        """Yield the entities that match one query of a read request. Raises Refusal."""
        kind, query = _unpack(entity)
        if kind == "table_entry":
            if not query.table_id and (
                query.match
                or query.HasField("action")
                or query.priority
                or query.metadata
                or query.controller_metadata
            ):
                raise invalid("a read of all tables takes no filter")
            for table in _chosen(self._tables, query.table_id).values():
                yield from table.read(query)
        elif kind == _REPLICATION:
            yield from self._groups.read(query)
        elif kind == "counter_entry":
            for counter_id, cells in _chosen(self._counters, query.counter_id).items():
                for index in _indexes(query, len(cells)):
                    found = p4runtime_pb2.Entity()
                    entry = found.counter_entry
                    entry.counter_id, entry.index.index = counter_id, index
                    entry.data.packet_count = cells[index]
                    yield found
        else:
            for register_id, register in _chosen(self._registers, query.register_id).items():
                for index in _indexes(query, register.info.size):
                    found, value = p4runtime_pb2.Entity(), 0
                    for name, width, _ in register.info.columns:
                        value = value << width | register.columns[name][index]
                    entry = found.register_entry
                    entry.register_id, entry.index.index = register_id, index
                    entry.data.bitstring = _encode(value, register)
                    yield found


def _unpack(entity: Any) -> tuple[str, Any]:
    if (kind := entity.WhichOneof("entity")) is None:
        raise invalid("the entity is empty")
    if kind not in ("table_entry", "counter_entry", "register_entry", _REPLICATION):
        raise unimplemented(kind)
    return kind, getattr(entity, kind)


def _one(resources: Mapping[int, T], wanted: int) -> T:
    """The resource with this ID, for a write."""
    if wanted not in resources:
        code = code_pb2.NOT_FOUND if wanted else code_pb2.INVALID_ARGUMENT
        raise Refusal(code, f"the P4Info has no such thing as {wanted}")
    return resources[wanted]


def _chosen(resources: Mapping[int, T], wanted: int) -> Mapping[int, T]:
    """The resource with this ID, or all of them for the ID 0, as in a read."""
    return {wanted: _one(resources, wanted)} if wanted else resources


def _indexes(entry: Any, size: int) -> range:
    """The cell that an entry names, or every cell if it names none."""
    if not entry.HasField("index"):
        return range(size)
    if (index := entry.index.index) < 0:
        raise invalid("an index cannot be negative")
    if index >= size:
        raise Refusal(code_pb2.OUT_OF_RANGE, f"there are only {size} cells")
    return range(index, index + 1)


def _encode(value: int, register: Register) -> bytes:
    """A cell's value as bytes. A signed one is in two's complement, with room for its sign."""
    if not register.info.signed:
        return shortest(value)
    width = register.info.columns[0][1]
    if value >> (width - 1):
        value -= 1 << width
    magnitude = ~value if value < 0 else value
    return value.to_bytes(magnitude.bit_length() // 8 + 1, signed=True)


def _signed_number(data: bytes, width: int) -> int:
    """Decode a signed value into the `width` bits that a cell stores."""
    value, limit = int.from_bytes(data, signed=True), 1 << (width - 1)
    if not data or not -limit <= value < limit:
        raise out_of_range(width)
    return value % (1 << width)


def _write_register(register: Register, entry: Any) -> None:
    indexes, columns = _indexes(entry, register.info.size), register.info.columns
    if not entry.data.HasField("bitstring"):
        raise invalid("a register takes a bitstring")
    data, bits = entry.data.bitstring, sum(width for _, width, _ in columns)
    value = _signed_number(data, bits) if register.info.signed else number(data, bits)
    for name, width, _ in reversed(columns):
        value, part = divmod(value, 1 << width)
        for index in indexes:
            register.columns[name][index] = part
