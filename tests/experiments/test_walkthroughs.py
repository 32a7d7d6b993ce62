"""The example notebook and the tutorial, run as they are written."""

import csv
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from tests.support.tools import ROOT


def notebook_cells():
    cells = json.loads((ROOT / "examples/bursts.ipynb").read_text())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


@pytest.mark.full
@pytest.mark.ci
def test_the_notebooks_policy_beats_power_of_k_and_is_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {}
    for cell in notebook_cells():
        exec(cell, names)
    comparison = names["comparison"]
    assert comparison.ranking == ["quickest", "power-of-k", "random"]
    assert comparison.policies["power-of-k"].max_load > 0
    assert comparison.policies["quickest"].tied_with == ()
    assert (tmp_path / "bursts.pdf").read_bytes().startswith(b"%PDF")
    assert len({point.p99_us for point in names["tuning"].points}) == 3


@pytest.mark.full
@pytest.mark.ci
def test_the_tutorial_leads_to_a_better_policy_and_its_plot(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(), re.S | re.M)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    out = subprocess.check_output(
        ["sh", "-e", "-c", "".join(blocks)], cwd=tmp_path, env=environment, text=True
    )
    assert float(re.search(r"choice was used for ([\d.]+)%", out)[1]) < 10
    assert "The policy named s1" in out and "It was sent to s1" in out
    assert "The best that your switch can run is mine." in out
    assert (tmp_path / "mine.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "mine.csv").open() as table:
        p99 = {r["curve"]: float(r["p99_us"]) for r in csv.DictReader(table) if r["load"] == "0.7"}
    assert p99["global"] < p99["mine"] < min(p99["last-idle"], p99["power-of-k"])
