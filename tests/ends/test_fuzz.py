"""The C that parses packets, and the C that Python calls, under the sanitizers."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from racksched.base.cbuild import find_c_compiler
from tests.ends.loopback import needs_compiler, sanitized
from tests.support.tools import ROOT


@needs_compiler
@pytest.mark.parametrize(
    ("seed", "calls"),
    [(1, 3000), *(pytest.param(seed, 30_000, marks=pytest.mark.full) for seed in (2, 3, 4))],
)
def test_echoes_are_right_through_loss_and_mangled_packets_do_no_harm(seed, calls):
    fuzz = sanitized(
        Path(__file__).with_name("fuzz.c"), "address,undefined", "-Wl,--wrap=sendmmsg,--wrap=sendto"
    )
    done = subprocess.run([fuzz, str(seed), str(calls)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


# Python's own allocations are left to the sanitizer too, so that it guards the mailbox.
UNDER_SANITIZERS = """
import sys, pytest
from racksched.native.binding import loader

loader.FLAGS += ("-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all")
assert hasattr(loader.load(), "__ubsan_handle_type_mismatch_v1_abort")
sys.exit(pytest.main(sys.argv[1:]))
"""


@needs_compiler
@pytest.mark.full
@pytest.mark.ci
def test_the_bridge_and_the_synthetic_ends_pass_their_tests_under_the_sanitizers():
    asking = [find_c_compiler(), "-print-file-name=libasan.so"]
    runtime = subprocess.check_output(asking, text=True).strip()
    if not Path(runtime).is_absolute():
        pytest.skip("libasan is missing: sudo apt-get install gcc")
    env = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    files = ["test_faults.py", "test_servers.py", "test_rack_file_code.py"]
    words = ["-qsx", "-k", "not python", *(f"tests/ends/{name}" for name in files)]
    command = [sys.executable, "-c", UNDER_SANITIZERS, *words]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
