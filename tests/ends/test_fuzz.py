"""The C that parses packets, under the address and undefined-behaviour sanitizers."""

import subprocess
from pathlib import Path

import pytest

from racksched import RackSchedError
from racksched.base.cbuild import build_c, find_c_compiler
from racksched.native import library
from tests.ends.loopback import needs_compiler

SANITIZE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CORE = [
    "agent",
    "caller",
    "io",
    "journal",
    "ledger",
    "message",
    "packet",
    "replies",
    "timers",
    "workers",
]


@pytest.fixture(scope="module")
def fuzz():
    compiler = find_c_compiler()
    try:
        build_c(compiler, {"empty.c": "int main(void) {}"}, [*SANITIZE, "empty.c"])
    except RackSchedError as error:
        pytest.skip(f"this compiler has no sanitizers: {error}")
    files = library.sources() | {"fuzz.c": Path(__file__).with_name("fuzz.c").read_text()}
    flags = [*library.FLAGS, "-O0", "-g", "-Werror", *SANITIZE, "-Wl,--wrap=sendmmsg"]
    units = [f"{name}.c" for name in (*CORE, "fuzz")]
    return build_c(compiler, files, [*flags, *units, "-lm", "-o", "fuzz"]) / "fuzz"


@needs_compiler
@pytest.mark.parametrize(
    ("seed", "calls"),
    [(1, 3000), *(pytest.param(seed, 30_000, marks=pytest.mark.full) for seed in (2, 3, 4))],
)
def test_echoes_are_right_through_loss_and_mangled_packets_do_no_harm(fuzz, seed, calls):
    done = subprocess.run([fuzz, str(seed), str(calls)], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
