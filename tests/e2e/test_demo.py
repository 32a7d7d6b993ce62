"""The demo runs wherever a testbed does, and says what it could not do."""

import json
import os

import pytest

from tests.support.tools import needs_testbed, needs_xdp, racksched

pytestmark = needs_testbed
BRIEF = ("--servers", 2, "--load", 0.3, "--time-scale", 600, "--duration", 0.5)


@pytest.mark.full
@pytest.mark.ci
@needs_xdp
def test_a_program_that_does_not_load_makes_the_demo_fall_back_and_say_why_once(tmp_path):
    (clang := tmp_path / "clang").write_text("#!/bin/sh\necho 'error: no BPF here' >&2; exit 1\n")
    clang.chmod(0o755)
    broken = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "XDG_CACHE_HOME": str(tmp_path)}
    flags = "--prefer-xdp", "--switch", "builtin", "--json"
    done = racksched("demo", *flags, *BRIEF, env=os.environ | broken)
    runs = json.loads(done.stdout)["runs"].values()
    assert [(each["switch"], each["lost"]) for each in runs] == [("builtin", 0)] * 3
    [why] = [line for line in done.stderr.splitlines() if "XDP cannot run here" in line]
    assert "no BPF here" in why
    # So short a run has too few requests for a p99, under each of the three policies.
    assert done.stderr.count("warning:") == 1
