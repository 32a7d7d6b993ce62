"""The XDP switch on Debian's own kernels, in emulated machines. Nothing here is timed.

The data-plane suite runs on them too, as its switches `linux-6.1` and `linux-6.12`.
"""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from racksched import load_rack
from racksched.model.rack import POLICIES
from racksched.switches.xdp import handover
from racksched.switches.xdp.program import build, own_sources
from racksched.testbed.network import find_program
from tests.kernels import machine
from tests.kernels.fetch import SERIES
from tests.kernels.load import COMPILERS, build_objects, verdicts
from tests.support.tools import ROOT, needs_debian, needs_xdp
from tests.switches.test_host import RACK as HOST_RACK

pytestmark = [pytest.mark.full, needs_debian]
on_each_kernel = pytest.mark.parametrize("series", SERIES)
AN_HOUR = 3600


@pytest.mark.ci
@on_each_kernel
def test_every_policys_fast_program_loads_and_so_does_a_slow_one(series):
    racks = {policy: load_rack(servers=8, policy=policy) for policy in POLICIES}
    racks["host"] = load_rack(**yaml.safe_load(HOST_RACK))
    objects = build_objects(racks)
    for compiler in COMPILERS:
        sources = own_sources(handover.MAIN_FILE)
        path = build(sources, handover.MAIN_FILE, clang=Path(find_program(compiler)))
        objects[f"{compiler}/handover"] = path
    objects |= build_objects({"idle-first": racks["idle-first"]}, shortcuts=False)
    assert verdicts(series, objects) == dict.fromkeys(objects, "loads")


def passes_there(series, *selection):
    """Runs tests here, which fills the build cache, and then on the other kernel."""
    command = [sys.executable, "-m", "pytest", "-q", "-m", "", "--tb=short", *selection]
    here = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert here.returncode == 0, here.stdout
    finished, said = machine.run_script(series, shlex.join(command), AN_HOUR)
    assert finished and " passed" in said and " skipped" not in said, said


@needs_xdp
@on_each_kernel
@pytest.mark.timeout(2 * AN_HOUR)
def test_a_cabled_rack_serves_over_veths_virtio_net_and_a_bond(series):
    chosen = "fast_program or a_bond or parent_merges or kept_switch"
    passes_there(series, "tests/switches/test_cabled.py", "-k", chosen)


@needs_xdp
@on_each_kernel
@pytest.mark.timeout(2 * AN_HOUR)
def test_a_host_serves_over_virtio_net(series):
    passes_there(series, "tests/switches/test_host.py", "-k", "shortest_file")
