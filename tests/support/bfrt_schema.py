"""A program's bfrt.json: the Tofino compiler's if that is here, and otherwise one made to match."""

import json
from itertools import count

from racksched.codegen.compilers import compile_program, find_compiler


def schema_of(program, state):
    if find_compiler(program.target):
        return (compile_program(program).folder / "out/bfrt.json").read_bytes()
    ids = count(1 << 24)

    def field(number, name, width, **more):
        kind = {"type": "bytes", "width": width}
        usual = {"repeated": False, "mandatory": True, "read_only": False, "annotations": []}
        return {"id": number, "name": name, "type": kind} | usual | more

    def table(name, kind, size, key, data=(), **more):
        note = {"name": "user_annotation", "value": program.fingerprint}
        return {
            "name": f"pipe.{name}",
            "id": next(ids),
            "table_type": kind,
            "size": size,
            "key": key,
            "data": [{"mandatory": False, "read_only": False, "singleton": each} for each in data],
            "annotations": [note] * name.endswith("deliver"),
            "supported_operations": ["Sync"],
            "attributes": [],
        } | more

    tables = []
    for name, info in ((name, each.info) for name, each in state.tables.items()):
        match = "LPM" if info.is_lpm else "Exact"
        key = [field(n, *each, match_type=match) for n, each in enumerate(info.keys, 1)]
        actions = [
            {"id": next(ids), "name": action.name, "annotations": []}
            | {"data": [field(n, *each) for n, each in enumerate(action.parameters, 1)]}
            for action in info.actions
        ]
        tables.append(table(name, "MatchAction_Direct", info.size, key, action_specs=actions))
    for name, cells in state.counters.items():
        key = [field(1, "$COUNTER_INDEX", 32, match_type="Exact")]
        tables.append(table(name, "Counter", len(cells), key, [field(2, "$COUNTER_SPEC_PKTS", 64)]))
    for name, info in ((name, each.info) for name, each in state.registers.items()):
        mark = [{"name": "$bfrt_field_class", "value": "register_data"}]
        data = [
            field(n, f"{name}.{column or 'f1'}", width, annotations=mark)
            for n, (column, width, _) in enumerate(info.columns, 2)
        ]
        key = [field(1, "$REGISTER_INDEX", 32, match_type="Exact")]
        tables.append(table(name, "Register", info.size, key, data))
    return json.dumps({"tables": tables, "learn_filters": []}).encode()
