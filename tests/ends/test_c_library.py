"""The C library, built as its users build it."""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

from racksched import load_rack
from racksched.base.cbuild import find_c_compiler
from racksched.native.library import distribution
from racksched.native.library.description import describe
from tests.ends.loopback import needs_compiler, sanitized
from tests.ends.relay import PATIENCE, Relay, bound, rack_keys
from tests.ends.test_processes import CLIENT, SERVER, TIMING, calls, lossy, python
from tests.support.tools import ROOT

pytestmark = needs_compiler
HERE = Path(__file__).parent
STRICT = ["-Wall", "-Wextra", "-Wpedantic", "-Werror"]


def output(*command, **options):
    return subprocess.check_output(command, text=True, timeout=5 * PATIENCE, **options)


def described(rack, folder):
    (path := folder / "rack.txt").write_text(describe(rack))
    return path


@pytest.mark.parametrize(
    "sanitizers",
    ["address,undefined", pytest.param("thread", marks=[pytest.mark.full, pytest.mark.ci])],
)
def test_the_library_keeps_its_promises_under_the_sanitizers(sanitizers, tmp_path):
    program = sanitized(HERE / "library.c", sanitizers)
    queues = [{"name": "low"}, {"name": "high", "priority": 1}]
    with bound("127.0.1.1") as free_port:
        keys = rack_keys(free_port, workers=2, queues=queues, scheduler={"max_queue": 8})
    rack = load_rack(**keys, timing=TIMING)
    rack = replace(rack, services=(replace(rack.services[0], address="127.0.1.1"),))
    done = subprocess.run(
        [program, described(rack, tmp_path)], capture_output=True, text=True, timeout=PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, "")


@pytest.fixture(scope="module")
def shout(tmp_path_factory):
    program = tmp_path_factory.mktemp("shout") / "shout"
    flags = output(sys.executable, "-m", "racksched", "native", "flags").split()
    output(find_c_compiler(), "-std=c11", *STRICT, ROOT / "examples/shout.c", *flags, "-o", program)
    return program


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    if not (shutil.which("c++") and shutil.which("pkg-config")):
        pytest.skip("this needs c++ and pkg-config")
    prefix = tmp_path_factory.mktemp("a prefix")
    distribution.install(prefix)
    env = os.environ | {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig")}
    flags = shlex.split(output("pkg-config", "--cflags", "--libs", "racksched", env=env))
    output(
        "c++", *STRICT, HERE / "call.cc", *flags, f"-Wl,-rpath,{prefix}/lib", "-o", prefix / "call"
    )
    return prefix / "call"


@contextmanager
def shouting(program, relay, folder):
    with subprocess.Popen([program, described(relay.rack, folder), "s1"]) as server:
        try:
            relay.wait_for_servers()
            yield
            server.terminate()
            assert (server.wait(PATIENCE), relay.members) == (0, [])
        finally:
            server.kill()


def test_the_manuals_service_answers_python_clients_new_and_released(shout, released, tmp_path):
    [shown] = re.findall(r"```c\n(#include.*?)```", (ROOT / "docs/native.md").read_text(), re.S)
    assert shown == (ROOT / "examples/shout.c").read_text()
    with lossy() as relay, shouting(shout, relay, tmp_path):
        assert asyncio.run(calls(relay.rack, [b"hi", b"a" * 60_000])) == [b"HI", b"A" * 60_000]
        with python(["-c", CLIENT], relay, tmp_path, released) as client:
            replies = client.communicate(timeout=PATIENCE)[0].split()
        assert replies == [repr(bytes(size)) for size in (8, 20_000)]


@pytest.mark.full
@pytest.mark.parametrize("old", [False, True])
def test_a_cpp_client_calls_a_python_server_through_loss(call, old, released, tmp_path):
    with lossy() as relay, python(["-c", SERVER], relay, tmp_path, released if old else None):
        relay.wait_for_servers()
        assert output(call, described(relay.rack, tmp_path), "60000") == "z" + "a" * 59_999


@pytest.mark.full
def test_the_service_builds_from_a_wheel_outside_the_checkout(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "__pycache__", "*.egg-info")
    source = shutil.copytree(ROOT, tmp_path / "source", symlinks=True, ignore=ignored)
    output(sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), site := tmp_path / "site", "zip")
    outside = {"cwd": site, "env": os.environ | {"PYTHONPATH": str(site)}}
    flags = output(sys.executable, "-m", "racksched", "native", "flags", **outside).split()
    output(find_c_compiler(), "racksched/examples/shout.c", *flags, "-o", "shout", **outside)
    with Relay(timing=TIMING) as relay, shouting(site / "shout", relay, tmp_path):
        assert asyncio.run(calls(relay.rack, [b"hi"])) == [b"HI"]


def test_a_missing_or_damaged_description_is_refused_with_the_remedy(shout, tmp_path):
    whole = describe(load_rack(servers=[{"address": "127.0.1.1"}]))
    damaged = [whole[:cut] for cut in range(0, len(whole) - 1, 23)]
    damaged += [
        "servers: 4\n",
        whole.replace("set retry", "set other"),
        whole.replace("0 0\n", "x\n"),
    ]
    for text in (None, *damaged):
        if text is not None:
            (tmp_path / "rack.txt").write_text(text)
        done = subprocess.run([shout, tmp_path / "rack.txt", "s9"], capture_output=True, text=True)
        assert done.returncode == 1 and "racksched native describe" in done.stderr, text


@pytest.mark.parametrize("name", ["libracksched.a", distribution.SONAME])
def test_only_public_names_are_exported(name):
    listed = output("nm", "--extern-only", "--defined-only", distribution.built() / name)
    declared = re.findall(
        r"\b(racksched_\w+)\(", (ROOT / "racksched/native/library/racksched.h").read_text()
    )
    exported = set(re.findall(r" [A-Z] (\w+)", listed))
    assert "racksched_call" in exported and exported <= set(declared)
