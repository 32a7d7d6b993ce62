"""The C that parses packets, under the address and undefined-behaviour sanitizers."""

import subprocess
from pathlib import Path

import pytest

from tests.ends.loopback import needs_compiler, sanitized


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
