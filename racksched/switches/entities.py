"""P4Runtime's table and counter entities, applied to a pipeline's state."""

from collections.abc import Iterator
from typing import Any

from google.rpc import code_pb2
from p4.v1 import p4runtime_pb2

from racksched.switches.p4info import derive_p4info
from racksched.switches.state import MatchTable, Row, State

_Update = p4runtime_pb2.Update


class Refusal(Exception):
    def __init__(self, code: int, message: str) -> None:
        super().__init__(message)
        self.code = code


def _number(data: bytes, width: int) -> int:
    if not data or (value := int.from_bytes(data)) >> width:
        raise Refusal(code_pb2.OUT_OF_RANGE, f"a value does not fit {width} bits")
    return value


def _shortest(value: int) -> bytes:
    return value.to_bytes(max(1, -(-value.bit_length() // 8)))


class Entities:
    def __init__(self, state: State) -> None:
        self.p4info = info = derive_p4info(state)
        self._tables = {t.preamble.id: state.tables[t.preamble.name] for t in info.tables}
        self._actions = {t.preamble.id: [ref.id for ref in t.action_refs] for t in info.tables}
        self._counters = {c.preamble.id: state.counters[c.preamble.name] for c in info.counters}

    def write(self, update: Any) -> None:
        entry = update.entity.table_entry
        if not update.entity.HasField("table_entry") or entry.is_default_action:
            raise Refusal(code_pb2.UNIMPLEMENTED, "only table entries can be written")
        table = self._table(entry.table_id)
        key = self._key(table, entry)
        if update.type == _Update.INSERT and key in table.rows:
            raise Refusal(code_pb2.ALREADY_EXISTS, f"{table.name} already has this entry")
        if update.type != _Update.INSERT and key not in table.rows:
            raise Refusal(code_pb2.NOT_FOUND, f"{table.name} has no such entry")
        if update.type == _Update.INSERT and len(table.rows) >= table.size:
            raise Refusal(code_pb2.RESOURCE_EXHAUSTED, f"{table.name} is full")
        if update.type == _Update.DELETE:
            del table.rows[key]
        else:
            table.put(key, self._row(table, entry))

    def read(self, entity: Any) -> Iterator[Any]:
        if entity.HasField("table_entry"):
            query = entity.table_entry
            for table_id in [query.table_id] if query.table_id else self._tables:
                table = self._table(table_id)
                wanted = self._key(table, query) if query.match else None
                for key, row in list(table.rows.items()):
                    if wanted in (None, key):
                        yield self._entity(table_id, key, row)
        elif entity.HasField("counter_entry"):
            query = entity.counter_entry
            for counter_id in [query.counter_id] if query.counter_id else self._counters:
                if counter_id not in self._counters:
                    raise Refusal(code_pb2.NOT_FOUND, f"there is no counter {counter_id}")
                for index, packets in enumerate(self._counters[counter_id]):
                    if not query.HasField("index") or query.index.index == index:
                        found = p4runtime_pb2.Entity()
                        found.counter_entry.counter_id = counter_id
                        found.counter_entry.index.index = index
                        found.counter_entry.data.packet_count = packets
                        yield found
        else:
            raise Refusal(code_pb2.UNIMPLEMENTED, "only tables and counters can be read")

    def _table(self, table_id: int) -> MatchTable:
        if table_id not in self._tables:
            raise Refusal(code_pb2.NOT_FOUND, f"there is no table {table_id}")
        return self._tables[table_id]

    def _key(self, table: MatchTable, entry: Any) -> tuple[int, ...]:
        matches = {match.field_id: match for match in entry.match}
        if table.is_lpm and not matches:
            return 0, 0
        if sorted(matches) != list(range(1, len(table.keys) + 1)):
            raise Refusal(code_pb2.INVALID_ARGUMENT, f"the key does not suit {table.name}")
        if not table.is_lpm:
            widths = enumerate((width for _, width in table.keys), 1)
            return tuple(_number(matches[n].exact.value, width) for n, width in widths)
        width, prefix = table.keys[0][1], matches[1].lpm
        value = _number(prefix.value, width)
        if not 0 < prefix.prefix_len <= width or value % (1 << width - prefix.prefix_len):
            raise Refusal(code_pb2.INVALID_ARGUMENT, "the prefix has a bad length or stray bits")
        return value, prefix.prefix_len

    def _row(self, table: MatchTable, entry: Any) -> Row:
        action, allowed = entry.action.action, self._actions[entry.table_id]
        place = allowed.index(action.action_id) if action.action_id in allowed else None
        if place is None or table.actions[place].default_only:
            raise Refusal(code_pb2.INVALID_ARGUMENT, f"{table.name} does not take this action")
        values = {parameter.param_id: parameter.value for parameter in action.params}
        parameters = list(enumerate(table.actions[place].parameters, 1))
        if sorted(values) != [number for number, _ in parameters]:
            raise Refusal(code_pb2.INVALID_ARGUMENT, "the parameters do not suit the action")
        return place, *(_number(values[number], width) for number, (_, width) in parameters)

    def _entity(self, table_id: int, key: tuple[int, ...], row: Row) -> Any:
        entity = p4runtime_pb2.Entity()
        entry = entity.table_entry
        entry.table_id = table_id
        if not self._tables[table_id].is_lpm:
            for number, value in enumerate(key, 1):
                entry.match.add(field_id=number).exact.value = _shortest(value)
        elif key[1]:
            prefix = entry.match.add(field_id=1).lpm
            prefix.value, prefix.prefix_len = _shortest(key[0]), key[1]
        entry.action.action.action_id = self._actions[table_id][row[0]]
        for number, value in enumerate(row[1:], 1):
            entry.action.action.params.add(param_id=number, value=_shortest(value))
        return entity
