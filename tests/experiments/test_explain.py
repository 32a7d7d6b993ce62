"""`racksched explain`, on described packets and on captures."""

import json

import pytest
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from racksched import load_rack
from tests.support.dataplane import BuiltinHarness
from tests.support.tools import ROOT

LAST_IDLE = ROOT / "examples/last-idle.p4.j2"


@pytest.fixture
def explain(command):
    def packets(*words):
        status, out, notes = command("explain", *words, "--json")
        assert status == 0, notes
        return json.loads(out)["packets"]

    return packets


def steps(packet, kind):
    return [step for step in packet["steps"] if step["kind"] == kind]


def line_at(where):
    name, _, number = where.rpartition(":")
    path = LAST_IDLE if name == LAST_IDLE.name else ROOT / name
    return path.read_text().splitlines()[int(number) - 1]


def test_a_request_goes_to_the_less_loaded_candidate_and_each_step_has_its_template_line(explain):
    first, reply = explain("--servers", 2, "--loads", "7,3")
    assert (first["outcome"], first["event"]) == ("sent to s2 (port 3)", "first")
    assert "s1 (load 7)" in first["reasons"][0] and "s2 (load 3)" in first["reasons"][0]
    assert reply["description"] == "reply for request 1 from s2"
    assert [copy["host"] for copy in reply["sent"]] == ["c1"]
    written = [s["facts"] for s in steps(reply, "write") if s["name"].endswith(".loads")]
    assert [(each["server"], each["was"], each["value"]) for each in written] == [("s2", 3, 0)] * 2
    controls = [step["name"] for step in steps(first, "control")]
    order = [controls.index(name) for name in ("classify", "load_table", "req_table", "forward")]
    assert order == sorted(order)
    for step in steps(first, "table"):
        assert f"table {step['name'].rpartition('.')[2]} " in line_at(step["where"])
    assert all("control " in line_at(step["where"]) for step in steps(first, "control"))


def test_a_policys_own_branches_and_registers_are_shown_at_its_own_lines(explain, command):
    packets = "--packet", "report,server=s3,load=0", "--packet", "first", "--packet", "first"
    report, hinted, sampled = explain("--servers", 4, "--policy", LAST_IDLE, *packets)
    (branch,) = steps(report, "branch")
    assert "{{ load }} == 0" in branch["text"] and "{{ load }} == 0" in line_at(branch["where"])
    (read,) = (step for step in steps(hinted, "read") if step["name"] == "hint.policy.idle")
    assert read["facts"]["value"] == 3 and '"take"' in line_at(read["where"])
    assert (hinted["sent"][0]["host"], report["sent"]) == ("s3", [])
    assert "named s3" in hinted["reasons"][1] and "named no server" in sampled["reasons"][1]
    text = command("explain", "--servers", 4, "--policy", LAST_IDLE, *packets)[1]
    assert "write hint.policy.idle[0] = 3, was 0" in text


@pytest.mark.parametrize(
    "keys",
    [
        "policy: least-outstanding",
        pytest.param("deployment: one-armed", marks=pytest.mark.full),
        pytest.param("services: [{speaks: dns}]", marks=pytest.mark.full),
        pytest.param("policy: idle-first", marks=pytest.mark.full),
        pytest.param("services: [{speaks: tcp, l4_port: 80}]", marks=pytest.mark.full),
        pytest.param(
            "deployment: host\nanycast: 10.0.1.99\nservices: [{speaks: dns}]",
            marks=pytest.mark.full,
        ),
    ],
)
def test_a_request_and_its_reply_get_through_every_kind_of_rack(explain, tmp_path, keys):
    (tmp_path / "rack.yaml").write_text(
        f"servers: [{{address: 10.0.1.1}}, {{address: 10.0.1.2}}]\n{keys}\n"
    )
    first, reply = explain("rack.yaml")
    assert first["sent"][0]["host"] in ("s1", "s2") and reply["sent"][0]["host"] == "c1"
    assert all(step["where"].startswith("templates/") for step in first["steps"] if step["depth"])


def test_a_capture_is_followed_to_the_servers_that_it_shows(explain, tmp_path):
    switch, frames, reached = BuiltinHarness(load_rack(servers=8)), [], []
    for request in range(1, 7):
        packet = switch.request_packet(request)
        output = switch.send(packet, switch.rack.clients[0])
        reached.append(server := switch.server_reached(output))
        answer = switch.reply_packet(server, request, load=request)
        frames += [packet, output[1], answer, switch.send(answer, switch.rack.server(server))[1]]
    wrpcap(str(tmp_path / "both-ways.pcap"), [Ether(bytes(each)) for each in frames])
    packets = explain("--servers", 8, "--pcap", "both-ways.pcap", "--seed", 99)
    assert [each["number"] for each in packets] == list(range(1, 24, 2))
    assert [each["sent"][0]["host"] for each in packets[::2]] == reached
    assert {each["event"] for each in packets[1::2]} == {"reply"}
    (shown,) = explain("--servers", 8, "--pcap", "both-ways.pcap", "--seed", 99, "--show", 21)
    assert shown == packets[10]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--packet", "frist"), "did you mean 'first'"),
        (("--packet", "first,lod=3"), "did you mean 'load'"),
        (("--packet", "reply,id=4"), "add server=NAME"),
        (("--packet", "report,server=s9"), "--packet 'report,server=s9': unknown server"),
        (("--loads", "1"), "one for each of 2 servers"),
        (("--pcap", "missing.pcap"), "missing.pcap: No such file"),
        (("--pcap", ROOT / "README.md"), "no pcap or pcapng"),
        (("--show", 3), "no packet with those numbers"),
        (("--policy", "global"), "only in the simulator"),
    ],
)
def test_bad_input_is_named(command, words, cause):
    status, out, notes = command("explain", "--servers", 2, *words)
    assert (status, out) == (2, "") and cause in notes
