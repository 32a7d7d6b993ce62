"""Has a release write its folder in `made`: python -m tests.released.record COMMIT"""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.released.loopback import converse
from tests.released.release import (
    FIRST,
    GIVEN,
    HERE,
    RELEASES,
    json_from,
    operators_outputs,
    unpack,
)

_MODEL = """
import dataclasses, json, sys, racksched
model = dataclasses.asdict(racksched.load_rack(sys.argv[1]))
for local in ("folder", "sources", "custom_select", "policy_file"):
    model.pop(local, None)
for traffic in model["traffic"]:
    traffic["workload"].pop("reading", None)
print(json.dumps(model))
"""
_FLAGS = """
import json
from racksched.cli.main import COMMANDS, build_parser
commands = build_parser(list(COMMANDS))._subparsers._group_actions[0].choices
print(json.dumps({
    name: {flag: list(a.choices or ()) for a in parser._actions for flag in a.option_strings}
    for name, parser in commands.items()
}))
"""


_TABLES = (
    "sweep.csv",
    "equal.csv",
    "equal-max-load.csv",
    "compare.csv",
    "simulated-trace.csv",
    "run-trace.csv",
)
_ROWS_KEPT = 20


def _save(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _record_outputs(release, code, folder):
    """What its commands print, and the tables and folders that they write."""
    outputs = {name: code.json(words, folder) for name, words in release.commands.items()}
    assert [name for name, output in outputs.items() if "error" in output] == ["error"], outputs
    _save(release.made / "outputs.json", outputs | operators_outputs(code, folder))
    for table in _TABLES:
        if (folder / table).exists():
            rows = (folder / table).read_text().splitlines(keepends=True)
            (release.made / table).write_text("".join(rows[: 1 + _ROWS_KEPT]))
    for name in ("bundle", "policy-bundle", "p4"):
        if (folder / name).exists():
            shutil.copytree(folder / name, release.made / name, dirs_exist_ok=True)


def _record_interfaces(release, code, folder):
    """Its reading of rack files, its flags, its public names, its packets and its C library."""
    made = release.made
    subprocess.run(code.command("init"), cwd=folder, check=True)
    shutil.copy(folder / "rack.yaml", made)
    racks = [made / "rack.yaml", *(GIVEN / name for name in release.racks)]
    models = {rack.name: json_from(code.python("-c", _MODEL, rack), folder) for rack in racks}
    _save(made / "models.json", models)
    _save(made / "flags.json", json_from(code.python("-c", _FLAGS), folder))
    _save(made / "names.json", json_from(code.python(HERE / "names.py"), folder))
    _, packets = converse(code, code)
    (made / "packets.txt").write_text("".join(f"{role} {data}\n" for role, data in packets))
    if release is not FIRST:
        with (made / "description.txt").open("w") as description:
            describe = code.command("native describe loopback.yaml")
            subprocess.run(describe, cwd=folder, stdout=description, check=True)


if __name__ == "__main__":
    [chosen] = [release for release in RELEASES if release.commit == sys.argv[1]]
    chosen.made.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        released = unpack(Path(scratch), chosen)
        work = shutil.copytree(GIVEN, Path(scratch) / "work")
        _record_outputs(chosen, released, work)
        _record_interfaces(chosen, released, work)
