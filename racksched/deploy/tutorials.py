"""A rack as an exercise for p4lang/tutorials: the program, its table entries and its topology."""

import json
import re
from collections.abc import Iterator
from typing import Any

from racksched.codegen.contract import PROGRAM_PREFIX
from racksched.codegen.generate import ENTRY_FILE, Program
from racksched.model.rack import Rack
from racksched.switches.pipeline import Pipeline
from racksched.tables.entries import flood_groups, initial_tables
from racksched.tables.ports import Ports, software_ports

_MAKEFILE = "BMV2_SWITCH_EXE = simple_switch_grpc\n\ninclude ../../utils/Makefile\n"


def tutorial_files(rack: Rack, program: Program) -> dict[str, str]:
    """The exercise's files, by name. Raises InputError if hosts share a port."""
    ports = software_ports(rack)
    if len(ports.numbers) < len(rack.hosts):
        raise rack.error("servers", "the tutorials cable each host to its own port; share none")
    runtime: dict[str, Any] = {
        "target": "bmv2",
        "p4info": "build/racksched.p4.p4info.txtpb",
        "bmv2_json": "build/racksched.json",
        "table_entries": list(_entries(rack, program)),
    }
    if program.plan.bridges:
        runtime["multicast_group_entries"] = [
            {
                "multicast_group_id": number,
                "replicas": [{"egress_port": port, "instance": 1} for port in members],
            }
            for number, members in flood_groups(rack, program.target, ports).items()
        ]
    # Its Makefile compiles every .p4 file in the folder as a program.
    files = {f"include/{name}": text for name, text in program.files.items() if name != ENTRY_FILE}
    return files | {
        ENTRY_FILE: re.sub('#include "', '#include "include/', program.files[ENTRY_FILE]),
        "s1-runtime.json": json.dumps(runtime, indent=1) + "\n",
        "topology.json": json.dumps(_topology(rack, ports), indent=2) + "\n",
        "Makefile": _MAKEFILE,
    }


def _topology(rack: Rack, ports: Ports) -> dict[str, Any]:
    """The tutorials take any name that starts with h for a host's."""
    hosts = {f"h{number}": host for number, host in enumerate(rack.hosts, 1)}
    commands = ["ip route add default dev eth0"]
    return {
        "hosts": {
            name: {"ip": f"{host.address}/32", "mac": host.mac, "commands": commands}
            for name, host in hosts.items()
        },
        "switches": {"s1": {"runtime_json": "s1-runtime.json", "cpu_port": ports.cpu}},
        "links": [[name, f"s1-p{ports.numbers[host.port]}"] for name, host in hosts.items()],
    }


def _entries(rack: Rack, program: Program) -> Iterator[dict[str, Any]]:
    described = Pipeline(program.files, ENTRY_FILE).state.tables
    for name, entries in initial_tables(rack, program.plan).items():
        table = described[PROGRAM_PREFIX + name].info
        actions = {action.name.rpartition(".")[2]: action for action in table.actions}
        for key, (action, values) in entries.items():
            parts = [list(key)] if table.is_lpm else list(key)
            match = {field: part for (field, _), part in zip(table.keys, parts, strict=True)}
            parameters = (parameter for parameter, _ in actions[action].parameters)
            yield {
                "table": table.name,
                "match": {} if table.is_lpm and not key[1] else match,
                "action_name": actions[action].name,
                "action_params": dict(zip(parameters, values, strict=True)),
            }
