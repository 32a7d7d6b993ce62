"""Derives a program's P4Info."""

from typing import Any

from p4.config.v1 import p4info_pb2

from racksched.switches.state import State


def derive_p4info(state: State) -> Any:
    """IDs carry the resource's type in their top byte, as P4Runtime requires."""
    info = p4info_pb2.P4Info()
    ids = p4info_pb2.P4Ids

    def add(resources: Any, prefix: int, name: str) -> Any:
        resource = resources.add()
        resource.preamble.id = prefix << 24 | len(resources)
        resource.preamble.name = name
        resource.preamble.alias = name
        return resource

    actions: dict[str, int] = {}
    for table in state.tables.values():
        described = add(info.tables, ids.TABLE, table.name)
        described.size = table.size
        match = p4info_pb2.MatchField.LPM if table.is_lpm else p4info_pb2.MatchField.EXACT
        for number, (name, width) in enumerate(table.keys, 1):
            described.match_fields.add(id=number, name=name, bitwidth=width, match_type=match)
        for action in table.actions:
            if action.name not in actions:
                added = add(info.actions, ids.ACTION, action.name)
                actions[action.name] = added.preamble.id
                for number, (name, width) in enumerate(action.parameters, 1):
                    added.params.add(id=number, name=name, bitwidth=width)
            reference = described.action_refs.add(id=actions[action.name])
            if action.default_only:
                reference.scope = p4info_pb2.ActionRef.DEFAULT_ONLY
    for name, cells in state.counters.items():
        counter = add(info.counters, ids.COUNTER, name)
        counter.size = len(cells)
        counter.spec.unit = p4info_pb2.CounterSpec.PACKETS
    return info
