"""P4Runtime's entities, applied to a program's state."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from racksched.base.p4runtime import code_pb2, p4runtime_pb2
from racksched.compiler.state import Register, State
from racksched.switches.encoding import Refusal, invalid, number, shortest, unimplemented
from racksched.switches.groups import Groups
from racksched.switches.p4info import derive_p4info, outline
from racksched.switches.tables import TableEntries

T = TypeVar("T")
_Update = p4runtime_pb2.Update
_REPLICATION = "packet_replication_engine_entry"


class Entities:
    """The IDs are those of the client's `p4info`, which may be ours or p4c's."""

    def __init__(self, state: State, p4info: Any) -> None:
        ours, theirs = (outline(each, named=False) for each in (derive_p4info(state), p4info))
        # p4c leaves out what is hidden or never runs, and lists actions that no table has.
        for (kind, name), details in theirs.items():
            if ours.get((kind, name), details if kind == "actions" else None) != details:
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
    if wanted not in resources:
        code = code_pb2.NOT_FOUND if wanted else code_pb2.INVALID_ARGUMENT
        raise Refusal(code, f"the P4Info has no such thing as {wanted}")
    return resources[wanted]


def _chosen(resources: Mapping[int, T], wanted: int) -> Mapping[int, T]:
    return {wanted: _one(resources, wanted)} if wanted else resources


def _indexes(entry: Any, size: int) -> range:
    if not entry.HasField("index"):
        return range(size)
    if (index := entry.index.index) < 0:
        raise invalid("an index cannot be negative")
    if index >= size:
        raise Refusal(code_pb2.OUT_OF_RANGE, f"there are only {size} cells")
    return range(index, index + 1)


def _encode(value: int, register: Register) -> bytes:
    if not register.info.signed:
        return shortest(value)
    half = 1 << register.info.columns[0][1] - 1
    value = (value ^ half) - half
    return value.to_bytes(max(value, ~value).bit_length() // 8 + 1, signed=True)


def _write_register(register: Register, entry: Any) -> None:
    indexes, columns = _indexes(entry, register.info.size), register.info.columns
    if not entry.data.HasField("bitstring"):
        raise invalid("a register takes a bitstring")
    data, bits = entry.data.bitstring, sum(width for _, width, _ in columns)
    if register.info.signed:
        # Raised into the unsigned range, so that one check serves.
        half = 1 << bits - 1
        raised = int.from_bytes(data, signed=True) + half
        value = number(shortest(raised) if data and raised >= 0 else b"", bits) ^ half
    else:
        value = number(data, bits)
    for name, width, _ in reversed(columns):
        value, part = divmod(value, 1 << width)
        for index in indexes:
            register.columns[name][index] = part
