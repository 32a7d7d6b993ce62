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

from racksched import InputError, load_rack
from racksched.base.cbuild import build_c, find_c_compiler
from racksched.native.binding import loader
from racksched.native.binding.structs import Settings
from racksched.native.library import distribution
from racksched.native.library.description import describe
from racksched.protocol import tuning
from tests.ends.loopback import IN_CI, needs_compiler, sanitized
from tests.ends.relay import PATIENCE, Relay, bound, rack_keys
from tests.ends.test_processes import CLIENT, SERVER, TIMING, calls, lossy, python
from tests.support.tools import ROOT, needs_program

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
    ["address,undefined", pytest.param("thread", marks=IN_CI)],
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
        pytest.skip("c++ or pkg-config is missing: sudo apt-get install g++ pkg-config")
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
    [shown] = re.findall(r"```c\n(.*?)```", (ROOT / "docs/native.md").read_text(), re.S)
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
        whole.replace("set counted 0\n", ""),
        whole.replace("set counted 0", "set counted 256"),
        whole.replace("set counted 0", "set counted 0 1"),
    ]
    for text in (None, *damaged):
        if text is not None:
            (tmp_path / "rack.txt").write_text(text)
        done = subprocess.run([shout, tmp_path / "rack.txt", "s9"], capture_output=True, text=True)
        assert done.returncode == 1 and "racksched native describe" in done.stderr, text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("end\n", "set turbo 1\nend\n", "unknown setting 'turbo'"),
        ("end\n", "tunnel t1 7\nend\n", "unknown key 'tunnel'"),
        ("description 1", "description 2", ":1: unknown version '2'"),
    ],
)
def test_what_the_library_does_not_know_is_refused_by_name(shout, old, new, message, tmp_path):
    text = describe(load_rack(servers=[{"address": "127.0.1.1"}])).replace(old, new)
    (tmp_path / "rack.txt").write_text(text)
    done = subprocess.run([shout, tmp_path / "rack.txt", "s9"], capture_output=True, text=True)
    assert done.returncode == 1 and message in done.stderr


def test_a_struct_for_c_refuses_a_setting_that_it_lacks():
    with pytest.raises(TypeError, match="no field turbo"):
        Settings(turbo=1)


@pytest.mark.full
@pytest.mark.ci
@needs_program("musl-gcc", "musl-tools")
def test_the_library_serves_and_names_its_errors_on_musl(tmp_path):
    files = loader.sources() | {"shout.c": (ROOT / "examples/shout.c").read_text()}
    words = [*loader.FLAGS, "-O0", "-Werror", "-Ilibrary", "shout.c", *distribution.units()]
    program = build_c(Path(shutil.which("musl-gcc")), files, words) / "a.out"
    done = subprocess.run([program, tmp_path / "absent", "s1"], capture_output=True, text=True)
    assert "absent: No such file or directory" in done.stderr
    with Relay(timing=TIMING) as relay, shouting(program, relay, tmp_path):
        assert asyncio.run(calls(relay.rack, [b"a" * 60_000])) == [b"A" * 60_000]


def test_the_library_warns_of_a_receive_buffer_that_is_refused(tmp_path):
    words = [HERE / "small_buffer.c", *distribution.flags(), "-Wl,--wrap=setsockopt"]
    output(find_c_compiler(), *words, "-o", tmp_path / "warns")
    assert output(tmp_path / "warns", "100000") == tuning.SMALL_BUFFER % 100_000
    machines_limit = int(Path("/proc/sys/net/core/rmem_max").read_text())
    is_granted = output(tmp_path / "warns", str(tuning.RECEIVE_BUFFER)) == "none"
    assert is_granted == (machines_limit >= tuning.RECEIVE_BUFFER)


def test_install_replaces_its_own_files_and_no_others(tmp_path):
    paths = distribution.install(tmp_path)
    for path in paths:
        path.unlink()
        path.write_text("mine")
        with pytest.raises(InputError, match=f"{path.name} is not RackSched's.*--force"):
            distribution.install(tmp_path)
        assert path.read_text() == "mine"
        distribution.install(tmp_path, force=True)
        assert distribution.install(tmp_path) == paths


@pytest.mark.parametrize("name", ["libracksched.a", distribution.SONAME])
def test_only_public_names_are_exported(name):
    listed = output("nm", "--extern-only", "--defined-only", distribution.built() / name)
    declared = re.findall(
        r"\b(racksched_\w+)\(", (ROOT / "racksched/native/library/racksched.h").read_text()
    )
    exported = set(re.findall(r" [A-Z] (\w+)", listed))
    assert "racksched_call" in exported and exported <= set(declared)
