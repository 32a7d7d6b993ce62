"""The package as a stranger gets it: built, installed afresh, and used from elsewhere."""

import json
import subprocess
import sys

import pytest

from tests.support.tools import ROOT, needs_testbed


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.full
@needs_testbed
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_generates_runs_and_simulates(tmp_path, source):
    url = f"git+file://localhost{ROOT}"  # older pips refuse a named URL without a host
    if source == "wheel":
        run("git", "clone", "-q", ROOT, tmp_path / "clone")
        run(sys.executable, "-m", "build", "-o", tmp_path / "dist", tmp_path / "clone")
        url = next((tmp_path / "dist").glob("*.whl")).as_uri()
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    run(tmp_path / "venv/bin/pip", "install", "-q", f"racksched[simulator] @ {url}")
    (home := tmp_path / "home").mkdir()
    (home / "client.py").write_text("raise SystemExit('shadowed')")
    racksched = tmp_path / "venv/bin/racksched"
    run(racksched, "init", cwd=home)
    for target in ("v1model", "tofino"):
        run(racksched, "generate", "rack.yaml", "--target", target, cwd=home)
    for command in (("run", "--duration", 1, "--load", 0.3), ("simulate", "--requests", 10_000)):
        assert json.loads(run(racksched, *command, "rack.yaml", "--json", cwd=home))["p99_us"] > 0
