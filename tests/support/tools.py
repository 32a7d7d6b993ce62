"""Marks for tests that need something that a machine may not have, and ways to run the command.

A run of the tests ends with one line for each distinct reason to skip, so a reason names the
missing tool and how to get it.
"""

import json
import subprocess
from pathlib import Path

import pytest

from racksched.codegen.compilers import P4C_HOME, STUDIO_HOME, compile_program, find_compiler
from racksched.switches.xdp.machine import compiler_problem, xdp_problem
from racksched.testbed.network import find_program, machine_problem, python_module
from racksched.testbed.switches import BMV2_HOME, has_bmv2
from tests.kernels import machine
from tests.kernels.fetch import SERIES

ROOT = Path(__file__).resolve().parents[2]
RACKSCHED = python_module("racksched")

NO_STUDIO = f"P4 Studio is missing: set $SDE_INSTALL to a build of {STUDIO_HOME}"


def _needs(found, tool, how_to_get_it):
    return pytest.mark.skipif(not found, reason=f"{tool} is missing: {how_to_get_it}")


def needs_program(program, package):
    """Skips a test unless `program`, from that Debian package, is installed."""
    return _needs(find_program(program), program, f"sudo apt-get install {package}")


_testbed_problem, _xdp_problem = machine_problem(), xdp_problem()
needs_testbed = pytest.mark.skipif(bool(_testbed_problem), reason=str(_testbed_problem))
needs_xdp = pytest.mark.skipif(bool(_xdp_problem), reason=str(_xdp_problem))
_debian_problem = machine.problem() or compiler_problem()
needs_debian = pytest.mark.skipif(bool(_debian_problem), reason=str(_debian_problem))
needs_p4c = _needs(find_compiler("v1model"), "p4c", f"put p4c-bm2-ss on PATH, from {P4C_HOME}")
needs_bmv2 = _needs(has_bmv2(), "BMv2", f"put it on PATH beside p4c, from {BMV2_HOME}")
needs_tofino = _needs(
    find_compiler("tofino"), "the Tofino compiler", f"put it on PATH, from {STUDIO_HOME}"
)

BUILTIN = pytest.param("builtin", marks=needs_testbed)
XDP = pytest.param("xdp", marks=[needs_testbed, needs_xdp])
XDP_IN_FULL = pytest.param("xdp", marks=[needs_testbed, needs_xdp, pytest.mark.full])
BMV2 = pytest.param("bmv2", marks=[needs_testbed, needs_bmv2])
BMV2_IN_FULL = pytest.param("bmv2", marks=[needs_testbed, needs_bmv2, pytest.mark.full])
# XDP on each of Debian's kernels, in an emulated machine.
SERIES_OF = {f"linux-{series}": series for series in SERIES}
ON_DEBIAN = [pytest.param(name, marks=[needs_debian, pytest.mark.full]) for name in SERIES_OF]


def compile_cleanly(program):
    """Compiles with the real compiler, which must have no warning that we could avoid."""
    result = compile_program(program)
    # On Tofino 1 the compiler pads an empty egress parser with a loop, and then warns of it.
    assert [each for each in result.warnings if "min_parse_depth" not in each] == []
    return result


def in_full(*values):
    return [pytest.param(value, marks=pytest.mark.full) for value in values]


def racksched(*arguments, **options):
    command = [*RACKSCHED, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def racksched_json(*arguments, status=0, **options):
    done = racksched(*arguments, "--json", **options)
    assert done.returncode == status, done.stderr + done.stdout
    return json.loads(done.stdout)


def faults(figures):
    """A run's problems, but for a busy machine's falling behind, which the full tests judge."""
    return [each for each in figures["problems"] if "of the load was offered" not in each]


def light_run(*arguments):
    done = racksched(*arguments, "--json")
    figures = json.loads(done.stdout)
    assert faults(figures) == [] and done.returncode == bool(figures["problems"]), done.stderr
    return figures
