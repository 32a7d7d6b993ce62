"""Derives a program's P4Info, with the names that p4c would give.

A P4Info tells a controller the IDs of the tables, actions, counters and registers. Deriving it here
lets the software switches run with no p4c.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from racksched.base.p4runtime import p4info_pb2
from racksched.compiler.state import State, TableInfo

KINDS = ("tables", "actions", "counters", "registers")


def _endings(name: str) -> Iterator[str]:
    """The endings of a dotted name, shortest first. The first that is unique is its alias."""
    parts = name.split(".")
    return (".".join(parts[-count:]) for count in range(1, len(parts) + 1))


def _add(resources: Any, prefix: int, name: str) -> Any:
    """IDs carry the resource's type in their top byte, as P4Runtime requires."""
    resource = resources.add()
    resource.preamble.id = prefix << 24 | len(resources)
    resource.preamble.name = name
    return resource


def _add_table(info: Any, table: TableInfo, actions: dict[str, int]) -> None:
    described = _add(info.tables, p4info_pb2.P4Ids.TABLE, table.name)
    described.size, described.is_const_table = table.size, table.entries is not None
    if table.user_annotation:
        described.preamble.annotations.append(f'@user_annotation("{table.user_annotation}")')
    for number, ((name, width), match) in enumerate(zip(table.keys, table.matches, strict=True), 1):
        described.match_fields.add(id=number, name=name, bitwidth=width, match_type=match.upper())
    for action in table.actions:
        if action.name not in actions:
            added = _add(info.actions, p4info_pb2.P4Ids.ACTION, action.name)
            actions[action.name] = added.preamble.id
            for number, (name, width) in enumerate(action.parameters, 1):
                added.params.add(id=number, name=name, bitwidth=width)
        reference = described.action_refs.add(id=actions[action.name])
        if action.default_only or action.table_only:
            reference.scope = (
                reference.DEFAULT_ONLY if action.default_only else reference.TABLE_ONLY
            )
    if table.default_is_const:
        described.const_default_action_id = described.action_refs[table.initial_default[0]].id


def derive_p4info(state: State) -> Any:
    """The P4Info of the program that has this state."""
    info = p4info_pb2.P4Info()
    actions: dict[str, int] = {}
    for table in state.tables.values():
        _add_table(info, table.info, actions)
    for name, cells in state.counters.items():
        counter = _add(info.counters, p4info_pb2.P4Ids.COUNTER, name)
        counter.size, counter.spec.unit = len(cells), p4info_pb2.CounterSpec.PACKETS
    for name, held in state.registers.items():
        register = _add(info.registers, p4info_pb2.P4Ids.REGISTER, name)
        register.size = held.info.size
        bits = getattr(register.type_spec.bitstring, "int" if held.info.signed else "bit")
        bits.bitwidth = sum(width for _, width, _ in held.info.columns)
    # As in p4c, an alias is unique among resources of every kind.
    preambles = [resource.preamble for kind in KINDS for resource in getattr(info, kind)]
    uses = Counter(ending for each in preambles for ending in _endings(each.name))
    for each in preambles:
        each.alias = next((end for end in _endings(each.name) if uses[end] == 1), each.name)
    return info


def outline(info: Any, named: bool = True) -> dict[tuple[str, str], object]:
    """What two P4Infos of one program share, whoever made them: all but IDs and annotations.

    Compilers spell a key that is an expression differently, so its name can be left out.
    """
    actions = {action.preamble.id: action.preamble.name for action in info.actions}

    def details(kind: str, each: Any) -> object:
        if kind == "tables":
            keys = [
                (key.name if named else None, key.bitwidth, key.match_type)
                for key in each.match_fields
            ]
            return keys, {actions.get(reference.id) for reference in each.action_refs}
        if kind == "actions":
            return [(parameter.name, parameter.bitwidth) for parameter in each.params]
        if kind == "registers":
            return each.size, each.type_spec.SerializeToString()
        return each.size

    return {
        (kind, each.preamble.name): details(kind, each)
        for kind in KINDS
        for each in getattr(info, kind)
    }
