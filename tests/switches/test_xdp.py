import os
import random
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from racksched import load_rack
from racksched.switches.xdp.program import XdpProgram, build, c_files
from racksched.testbed.switches import has_bmv2
from tests.compiler.programs import lowered
from tests.support.dataplane import BuiltinHarness, XdpHarness, mangled_frames
from tests.support.tools import RACKSCHED, in_full, needs_testbed, needs_xdp, racksched

two_cpus = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="the race needs two CPUs")
UPLINK = {"address": "10.0.9.1", "mac": "02:00:00:00:09:01", "port": 9}


@needs_xdp
@pytest.mark.parametrize("policy", ["round-robin", *in_full("hash")])
def test_python_xdp_and_bmv2_give_the_same_bytes_and_ports(request, policy):
    rack = load_rack(servers=5, clients=2, policy=policy, req_table={"slots": 8}, uplink=UPLINK)
    ours, others, rng = BuiltinHarness(rack), [XdpHarness(rack)], random.Random(policy)
    others += [request.getfixturevalue("bmv2")(rack)] if has_bmv2() else []
    forwarded = 0
    for step, (frame, port) in enumerate(mangled_frames(ours, rng)):
        output = ours.transmit(frame, port)
        for other in others:
            assert other.transmit(frame, port) == output, (step, frame.hex())
        forwarded += output is not None
    assert all(other.slots() == ours.slots() for other in others) and 400 < forwarded < 800


@needs_xdp
def test_a_frame_can_grow_by_more_than_the_room_before_it():
    program = lowered("hdr.spare = hdr.h;", fields="bit<8> a; bit<2040> b;")
    frame = random.Random(1).randbytes(300)
    assert XdpProgram(program).process(frame, 1) == (0, frame[:256] + frame)


def race(enough, *flags):
    """Requests, those that were split, and those whose two packets really left together."""

    def load(program):
        sources = c_files(program) | {
            "race.bpf.c": Path(__file__).with_name("race.bpf.c").read_text()
        }
        return XdpProgram(program, build(sources, "race.bpf.c", flags), "send_one")

    rack = load_rack(servers=8)
    switch = XdpHarness(rack, load)
    loaded, server = switch.device.pipeline.object, rack.servers[0]
    memory = loaded.memory(".data", 4096)
    frames = (
        bytes(each).ljust(80, b"\0")
        for each in (switch.request_packet(0), switch.reply_packet("s1", 0))
    )
    struct.pack_into("II80s80s", memory, 32, int(rack.clients[0].port), int(server.port), *frames)

    def send(side):
        os.sched_setaffinity(0, {cpus[side]})
        for _ in range(2000):
            if not enough(*struct.unpack_from("QQQ", memory)):
                loaded.test_run(b"", bytes(79) + bytes([side]), repeat=50_000)

    cpus = sorted(os.sched_getaffinity(0))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(send, range(2)))
    return struct.unpack_from("QQQ", memory)


@pytest.mark.full
@pytest.mark.ci
@pytest.mark.alone
@needs_xdp
@two_cpus
def test_a_request_sent_from_two_cpus_at_once_is_never_split():
    _, splits, together = race(lambda requests, splits, together: together >= 1_000_000)
    assert splits == 0 and together >= 1_000_000


@pytest.mark.full
@pytest.mark.ci
@pytest.mark.alone
@needs_xdp
@two_cpus
def test_it_is_split_with_the_lock_taken_out():
    assert race(lambda requests, splits, together: splits, "-DWITHOUT_LOCK")[1] > 0


def test_the_switch_command_needs_each_hosts_interface(tmp_path):
    (path := tmp_path / "rack.yaml").write_text("servers: 2\n")
    done = racksched("switch", path)
    assert done.returncode == 2 and done.stderr.startswith(f"{path}:1: s1 has no interface")


@needs_testbed
def test_without_real_root_xdp_gets_one_line_and_the_remedy():
    command = ["unshare", "--user", "--map-root-user", *RACKSCHED, "run", "--servers", "2"]
    done = subprocess.run([*command, "--switch", "xdp"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "real root" in done.stderr


def test_generate_writes_the_p4_and_the_c_compiled_from_it(tmp_path):
    racksched("generate", "--servers", 2, "--target", "xdp", "--out", tmp_path, check=True)
    assert {"racksched.p4", "program.h", "switch.bpf.c"} <= set(os.listdir(tmp_path))
    assert "// control RackSched.classify, classify.p4:" in (tmp_path / "program.h").read_text()
