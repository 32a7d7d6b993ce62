"""Has the first release write `made`: python -m tests.released.record"""

import json
import shutil
import subprocess
import tempfile
from pathlib import Path

from tests.released.loopback import converse
from tests.released.release import COMMANDS, GIVEN, MADE, json_from, operators_outputs, unpack

_MODEL = """
import dataclasses, json, sys, racksched
model = dataclasses.asdict(racksched.load_rack(sys.argv[1]))
for local in ("folder", "sources", "custom_select"):
    del model[local]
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


def _save(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (MADE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record(release, folder):
    shutil.copytree(GIVEN, folder)
    outputs = {name: release.json(words, folder) for name, words in COMMANDS.items()}
    assert [name for name, output in outputs.items() if "error" in output] == ["error"]
    _save("outputs.json", outputs | operators_outputs(release, folder))
    subprocess.run(release.command("init"), cwd=folder, check=True)
    shutil.copy(folder / "rack.yaml", MADE)
    for table in ("sweep.csv", "equal.csv", "equal-max-load.csv"):
        (MADE / table).write_text("".join((folder / table).read_text().splitlines(True)[:4]))
    shutil.copytree(folder / "bundle", MADE / "bundle", dirs_exist_ok=True)
    racks = [MADE / "rack.yaml", *sorted(GIVEN.glob("*.yaml"))]
    _save(
        "models.json", {r.name: json_from(release.python("-c", _MODEL, r), folder) for r in racks}
    )
    _save("flags.json", json_from(release.python("-c", _FLAGS), folder))
    _, packets = converse(release, release)
    (MADE / "packets.txt").write_text("".join(f"{role} {data}\n" for role, data in packets))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        record(unpack(Path(scratch)), Path(scratch) / "work")
