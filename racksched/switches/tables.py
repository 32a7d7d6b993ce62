"""One table, as P4Runtime reads and writes it.

This turns entries into the keys and rows of the compiler's `MatchTable` and back, and gives the
status that the specification asks for when an entry is wrong.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from racksched.base.p4runtime import code_pb2, p4runtime_pb2
from racksched.compiler.state import Key, Match, MatchTable, Row, TableFull
from racksched.switches.encoding import Refusal, invalid, number, shortest

_Update = p4runtime_pb2.Update
_NO_METADATA = 0, b""
# Fields of an entry for things that these tables do not have.
_UNWRITABLE = {
    "meter_config",
    "counter_data",
    "meter_counter_data",
    "idle_timeout_ns",
    "is_const",
    "time_since_last_hit",
}


class TableEntries:
    """`described` is the table in the client's P4Info, and `actions` are that P4Info's, by name."""

    def __init__(self, table: MatchTable, described: Any, actions: Mapping[str, Any]) -> None:
        self._table, self._info, self._described = table, table.info, described
        self._actions = [actions[action.name] for action in table.info.actions]
        self._positions = {action.preamble.id: n for n, action in enumerate(self._actions)}
        self._metadata: dict[Key | None, tuple[int, bytes]] = {}  # None is the default entry

    def write(self, kind: int, entry: Any) -> None:
        """Insert, modify or delete an entry. Raises Refusal."""
        info, rows = self._info, self._table.rows
        if kind != _Update.DELETE:
            _refuse_extras(entry)
        if entry.is_default_action:
            self._write_default(kind, entry)
            return
        if info.entries is not None:
            raise Refusal(code_pb2.PERMISSION_DENIED, f"the entries of {info.name} are constant")
        key = self._key(entry)
        if kind == _Update.INSERT and key in rows:
            raise Refusal(code_pb2.ALREADY_EXISTS, f"{info.name} already has this entry")
        if kind != _Update.INSERT and key not in rows:
            raise Refusal(code_pb2.NOT_FOUND, f"{info.name} has no such entry")
        if kind == _Update.DELETE:
            self._table.remove(key)
            self._metadata.pop(key, None)
            return
        keeps_action = kind == _Update.MODIFY and not entry.HasField("action")
        row = rows[key] if keeps_action else self._row(entry)
        try:
            if kind == _Update.INSERT and len(rows) >= info.size:
                raise TableFull(f"{info.name} is full")
            self._table.put(key, row)
        except TableFull as error:
            raise Refusal(code_pb2.RESOURCE_EXHAUSTED, str(error)) from None
        self._keep_metadata(key, entry)

    def _keep_metadata(self, key: Key | None, entry: Any) -> None:
        """Remember the metadata that a controller may attach to an entry, and read back."""
        self._metadata.pop(key, None)
        if (metadata := (entry.controller_metadata, entry.metadata)) != _NO_METADATA:
            self._metadata[key] = metadata

    def _write_default(self, kind: int, entry: Any) -> None:
        if kind != _Update.MODIFY or entry.match or entry.priority:
            raise invalid("a default entry can only be modified, and has no key or priority")
        if self._info.default_is_const:
            raise Refusal(code_pb2.PERMISSION_DENIED, f"{self._info.name} has a constant default")
        given = entry.HasField("action")
        self._table.set_default(self._row(entry) if given else self._info.initial_default)
        self._keep_metadata(None, entry if given else p4runtime_pb2.TableEntry())

    def _key(self, entry: Any) -> Key:
        info, fields = self._info, self._described.match_fields
        if entry.priority or not fields:
            raise invalid(f"{info.name} takes no priority, or has no key and so no entries")
        if info.is_lpm and not entry.match:
            return 0, 0
        given = {match.field_id: match for match in entry.match}
        kinds = [given[f.id].WhichOneof("field_match_type") for f in fields if f.id in given]
        if len(entry.match) != len(fields) or tuple(kinds) != info.matches:
            raise invalid(f"the key does not suit {info.name}")
        if not info.is_lpm:
            return tuple(number(given[each.id].exact.value, each.bitwidth) for each in fields)
        width, prefix = fields[0].bitwidth, entry.match[0].lpm
        value = number(prefix.value, width)
        if not 0 < prefix.prefix_len <= width or value % (1 << width - prefix.prefix_len):
            raise invalid("the prefix has a bad length or stray bits")
        return value, prefix.prefix_len

    def _row(self, entry: Any) -> Row:
        action = entry.action.action
        if (position := self._positions.get(action.action_id)) is None:
            raise invalid(f"{self._info.name} does not take this action")
        scope = self._info.actions[position]
        if scope.table_only if entry.is_default_action else scope.default_only:
            raise Refusal(code_pb2.PERMISSION_DENIED, f"{scope.name} is out of scope here")
        values = {parameter.param_id: parameter.value for parameter in action.params}
        wanted = self._actions[position].params
        if len(action.params) != len(wanted) or any(each.id not in values for each in wanted):
            raise invalid(f"the parameters do not suit {scope.name}")
        return position, *(number(values[each.id], each.bitwidth) for each in wanted)

    def read(self, query: Any) -> Iterator[Any]:
        """Yield the entries that match a query. Raises Refusal."""
        for entity in self._candidates(query):
            entry = entity.table_entry
            filters = (
                (query.action.action.action_id, entry.action.action.action_id),
                (query.priority, entry.priority),
                (query.controller_metadata, entry.controller_metadata),
                (query.metadata, entry.metadata),
            )
            if all(not wanted or wanted == found for wanted, found in filters):
                yield entity

    def _candidates(self, query: Any) -> Iterator[Any]:
        """The entries that the query's key selects, before its other filters."""
        info, rows = self._info, self._table.rows
        if query.is_default_action:
            if query.match or query.priority:
                raise invalid("a default entry has no key or priority")
            entity = self._entity(self._table.default, None, info.default_is_const)
            entity.table_entry.is_default_action = True
            yield entity
        elif info.entries is not None:
            wanted = _canonical(query.match)
            for position, (matches, row) in enumerate(info.entries):
                entity = self._entity(row, (), True)
                self._fill_constant(entity.table_entry, matches, len(info.entries) - position)
                if not wanted or wanted == _canonical(entity.table_entry.match):
                    yield entity
        else:
            for key in [self._key(query)] if query.match else list(rows):
                if found := rows.get(key):
                    entity = self._entity(found, key, False)
                    self._fill_key(entity.table_entry, key)
                    yield entity

    def _entity(self, row: Row, key: Key | None, is_const: bool) -> Any:
        entity, action = p4runtime_pb2.Entity(), self._actions[row[0]]
        entry = entity.table_entry
        entry.table_id, entry.action.action.action_id = (
            self._described.preamble.id,
            action.preamble.id,
        )
        for parameter, value in zip(action.params, row[1:], strict=True):
            entry.action.action.params.add(param_id=parameter.id, value=shortest(value))
        entry.controller_metadata, entry.metadata = self._metadata.get(key, _NO_METADATA)
        if is_const and hasattr(entry, "is_const"):  # older messages lack it
            entry.is_const = True
        return entity

    def _fill_key(self, entry: Any, key: Key) -> None:
        fields = self._described.match_fields
        if not self._info.is_lpm:
            for field, value in zip(fields, key, strict=True):
                entry.match.add(field_id=field.id).exact.value = shortest(value)
        elif key[1]:
            prefix = entry.match.add(field_id=fields[0].id).lpm
            prefix.value, prefix.prefix_len = shortest(key[0]), key[1]

    def _fill_constant(self, entry: Any, matches: tuple[Match, ...], priority: int) -> None:
        """P4Runtime leaves out a field that matches everything."""
        kinds = self._info.matches
        if set(kinds) - {"exact", "lpm"}:
            entry.priority = priority
        for field, kind, match in zip(self._described.match_fields, kinds, matches, strict=True):
            if not match.mask or match.high - match.low == (1 << field.bitwidth) - 1:
                continue
            made = getattr(entry.match.add(field_id=field.id), kind)
            if kind == "range":
                made.low, made.high = shortest(match.low), shortest(match.high)
                continue
            made.value = shortest(match.low)
            if kind == "ternary":
                made.mask = shortest(match.mask)
            elif kind == "lpm":
                made.prefix_len = match.mask.bit_count()


def _canonical(matches: Any) -> set[object]:
    """A key in a form that compares equal however its numbers were padded."""

    def parts(match: Any) -> Iterator[object]:
        kind = match.WhichOneof("field_match_type") or "exact"
        for _, value in getattr(match, kind).ListFields():
            yield int.from_bytes(value) if isinstance(value, bytes) else str(value)

    return {(match.field_id, *parts(match)) for match in matches}


def _refuse_extras(entry: Any) -> None:
    for field, _ in entry.ListFields():
        if field.name in _UNWRITABLE:
            raise invalid(f"this table has no {field.name} to write")
