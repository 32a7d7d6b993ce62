import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from tests.support.tools import ROOT


def lint_imports(folder):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_the_floors_hold_and_an_upward_import_breaks_them(tmp_path):
    shutil.copytree(ROOT / "racksched", tmp_path / "racksched", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    assert lint_imports(tmp_path).returncode == 0
    (tmp_path / "racksched/model/climber.py").write_text("import racksched.codegen.plan\n")
    assert "racksched.model.climber -> racksched.codegen.plan" in lint_imports(tmp_path).stdout


def test_nothing_inside_imports_the_public_face():
    rooms = [room for room in (ROOT / "racksched").iterdir() if room.name != "examples"]
    face = re.compile(r"^\s*(from racksched import|import racksched$)", re.MULTILINE)
    assert [
        path for room in rooms for path in room.glob("**/*.py") if face.search(path.read_text())
    ] == []


def test_the_manual_shows_the_same_rooms():
    (contract,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"][
        "contracts"
    ]
    section = (ROOT / "docs/architecture.md").read_text().split("## Rooms")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", section, re.MULTILINE)
    assert [row.replace("`", "").replace(",", " |") for row in rows] == contract["layers"]
