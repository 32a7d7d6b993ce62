"""Marks for tests that need something that a machine may not have."""

import json
import subprocess
from pathlib import Path

import pytest

from racksched.codegen.compilers import find_compiler
from racksched.switches.xdp.machine import xdp_problem
from racksched.testbed.network import missing_packages, namespace_problem, python_module
from racksched.testbed.switches import has_bmv2

ROOT = Path(__file__).resolve().parents[2]
RACKSCHED = python_module("racksched")

_problem = namespace_problem() or ", ".join(missing_packages())
needs_testbed = pytest.mark.skipif(bool(_problem), reason=f"no testbed: {_problem}")
needs_p4c = pytest.mark.skipif(not find_compiler("v1model"), reason="p4c-bm2-ss is not on PATH")
needs_bmv2 = pytest.mark.skipif(not has_bmv2(), reason="BMv2 and p4c are not on PATH")
needs_xdp = pytest.mark.skipif(bool(xdp_problem()), reason=str(xdp_problem()))
needs_tofino = pytest.mark.skipif(not find_compiler("tofino"), reason="no Tofino compiler on PATH")

BUILTIN = pytest.param("builtin", marks=needs_testbed)
XDP = pytest.param("xdp", marks=[needs_testbed, needs_xdp])
XDP_IN_FULL = pytest.param("xdp", marks=[needs_testbed, needs_xdp, pytest.mark.full])
BMV2 = pytest.param("bmv2", marks=[needs_testbed, needs_bmv2])
BMV2_IN_FULL = pytest.param("bmv2", marks=[needs_testbed, needs_bmv2, pytest.mark.full])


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
