import csv
import os
import signal
import subprocess
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from scapy.utils import rdpcap

from racksched import load_rack
from racksched.layers import PacketType, RackSched
from racksched.testbed.run import RunOptions, run_rack
from tests.support.tools import (
    BMV2,
    BUILTIN,
    RACKSCHED,
    XDP,
    XDP_IN_FULL,
    in_full,
    light_run,
    needs_program,
    needs_testbed,
    needs_xdp,
    racksched,
    racksched_json,
)
from tests.support.waiting import wait_for

pytestmark = needs_testbed
# A light packet rate, so that a busy machine keeps up.
LIGHT = ("--duration", 1.5, "--load", 0.2, "--time-scale", 600)


def assert_clean(result, switch, servers):
    assert (result["switch"], result["lost"], result["affinity_violations"]) == (switch, 0, 0)
    assert result["sent"] == result["completed"] == sum(result["per_server"].values()) > 0
    assert len(result["per_server"]) == servers and all(result["per_server"].values())
    assert (result["reexecuted"], result["entries_left"]) == (0, 0)
    assert result["p99_us"] >= result["p50_us"] > result["time_scale"] > 1


@pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_FULL, BMV2])
@pytest.mark.parametrize("servers", [5, *in_full(1, 8)])
def test_multi_packet_requests_all_complete_on_one_server_each(switch, servers):
    result = light_run("run", "--servers", servers, "--packets", 3, "--switch", switch, *LIGHT)
    assert_clean(result, switch, servers)


@pytest.mark.full
@pytest.mark.alone
@pytest.mark.parametrize("switch", [BUILTIN, XDP, BMV2])
@pytest.mark.parametrize("servers", [1, 5, 8, 32])
def test_so_do_they_at_the_default_load_and_length(switch, servers):
    result = racksched_json("run", "--servers", servers, "--packets", 3, "--switch", switch)
    assert_clean(result, switch, servers)


@pytest.mark.full
@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_client_and_agents_can_run_on_scapy(switch):
    flags = (
        "--servers",
        2,
        "--packets",
        2,
        "--transport",
        "scapy",
        "--duration",
        2,
        "--time-scale",
        6000,
    )
    assert_clean(light_run("run", *flags, "--switch", switch), switch, 2)


@pytest.mark.full
@pytest.mark.parametrize("switch", [BUILTIN, XDP, BMV2])
def test_handed_back_requests_run_once(switch):
    flags = "--workers", "1,1,2", "--policy", "idle-first", "--load", 0.9, "--duration", 2
    result = light_run("run", *flags, "--time-scale", 400, "--switch", switch)
    assert_clean(result, switch, 3)
    assert result["hand_backs"] > 0


@pytest.mark.full
@pytest.mark.parametrize("tracking", ["work-left", "minimum", "proactive"])
@pytest.mark.parametrize("switch", [BUILTIN, XDP])
def test_every_tracking_mode_serves(tracking, switch):
    flags = "--servers", 2, "--workers", 2, "--tracking", tracking, "--duration", 1
    assert_clean(light_run("run", *flags, "--time-scale", 400, "--switch", switch), switch, 2)


@pytest.mark.full
@needs_xdp
@pytest.mark.parametrize("endpoints", ["native", "python"])
def test_xdp_serves_either_kind_of_ends_and_can_be_captured(endpoints, tmp_path):
    flags = ["--endpoints", endpoints, "--pcap", tmp_path / "run.pcap"] * (endpoints == "python")
    result = light_run("run", "--servers", 8, "--switch", "xdp", *flags, *LIGHT)
    assert_clean(result, "xdp", 8)
    assert result["endpoints"] == endpoints and result["link_delay_us"] > 0
    assert not flags or len(rdpcap(str(tmp_path / "run.pcap"))) >= 4 * result["sent"]


def test_violations_are_counted_when_affinity_is_broken():
    rack = load_rack(servers=4, traffic=[{"packets": 3, "load": 0.2}], timing={"deadline": "1s"})
    forgetful = "TYPE_LATER: set_role(TABLE_JOIN", "TYPE_LATER: set_role(TABLE_RELEASE"
    figures = run_rack(rack, RunOptions("builtin", 1, time_scale=600, sabotage=forgetful)).figures
    assert figures["affinity_violations"] > figures["sent"] / 2
    assert any("more than one server" in problem for problem in figures["problems"])


def test_a_run_that_cannot_offer_its_load_says_so_and_fails():
    done = racksched("run", "--servers", 2, "--workers", 500, "--time-scale", 4, "--duration", 0.1)
    assert done.returncode == 1 and "of the load was offered" in done.stderr


@pytest.mark.full
def test_two_runs_side_by_side_get_the_same_arrivals():
    def run(policy):
        figures = light_run("run", "--servers", 2, "--policy", policy, *LIGHT)
        return round(figures["sent"] / figures["offered"])

    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(run, ("random", "hash"))
    assert one == other > 0


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("capture") / "run.pcap"
    flags = "--pcap", path, "--trace", path.with_suffix(".csv")
    return path, light_run("run", "--servers", 2, *flags, *LIGHT)["sent"]


def test_the_trace_has_a_row_for_each_request(capture):
    path, sent = capture
    with path.with_suffix(".csv").open() as file:
        assert [row["server"] in ("s1", "s2") for row in csv.DictReader(file)] == [True] * sent


def test_the_capture_has_each_request_going_in_and_out(capture):
    path, sent = capture
    kinds = Counter(packet[RackSched].type for packet in rdpcap(str(path)) if RackSched in packet)
    assert kinds[PacketType.FIRST] == 2 * sent <= kinds[PacketType.REPLY]


@needs_program("tshark", "tshark")
def test_wireshark_reads_what_scapy_reads(capture, tmp_path):
    (script := tmp_path / "racksched.lua").write_text(racksched("export", "wireshark").stdout)
    names = [field.name for field in RackSched.fields_desc[:-1]]
    command = ["tshark", "-n", "-X", f"lua_script:{script}", "-r", capture[0], "-Y", "racksched"]
    command += ["-T", "fields", *(word for name in names for word in ("-e", f"racksched.{name}"))]
    # tshark loads no script as root, so root becomes nobody in a user namespace.
    unprivileged = ["unshare", "--user", "--map-user=65534", "--map-group=65534"] * (
        os.geteuid() == 0
    )
    lines = subprocess.check_output([*unprivileged, *command], text=True).splitlines()
    layers = (packet[RackSched] for packet in rdpcap(str(capture[0])) if RackSched in packet)
    assert lines and lines == [
        "\t".join(str(getattr(each, name)) for name in names) for each in layers
    ]


def processes_with(mark):
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            if mark.encode() in (folder / "environ").read_bytes():
                found[int(folder.name)] = (folder / "cmdline").read_bytes()
        except OSError:
            continue
    return found


@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL", *in_full("SIGTERM", "the switch crashes")])
def test_nothing_is_left_however_a_run_ends(ending, tmp_path_factory):
    home, interfaces = tmp_path_factory.mktemp("x"), os.listdir("/sys/class/net")
    run = subprocess.Popen(
        [
            *RACKSCHED,
            "run",
            "--servers",
            "2",
            "--switch",
            "builtin",
            "--duration",
            "120",
            "--time-scale",
            "600",
        ],
        env={**os.environ, "XDG_RUNTIME_DIR": str(home)},
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_for(lambda: any(path.stat().st_size for path in home.glob("*/*/*.journal")))
    running = processes_with(f"={home}\0")
    assert len(running) > 6 and os.listdir("/sys/class/net") == interfaces
    if ending.startswith("SIG"):
        run.send_signal(signal.Signals[ending])
    else:
        os.kill(
            next(pid for pid, line in running.items() if b"racksched.switches" in line),
            signal.SIGKILL,
        )
    assert "Traceback" not in run.communicate()[1] and run.returncode != 0
    # A namespace and its interfaces last only as long as some process holds them.
    wait_for(lambda: not processes_with(f"={home}\0"))
    assert list(home.glob("*/*")) == []
