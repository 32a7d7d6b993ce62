"""`racksched switch` on a machine with an interface for each host, as an operator meets it."""

import json
import signal

import pytest

from tests.support.tools import RACKSCHED, needs_testbed, needs_xdp
from tests.switches.lab import IS_EMULATED, SWITCH

pytestmark = [needs_xdp, needs_testbed, pytest.mark.full, pytest.mark.ci]
ADDRESSES = {"s1": "10.0.1.1", "s2": "10.0.1.2", "c1": "10.0.4.1"}
# No host's MAC address is given, so the switch must find them. Its program is the same with one
# server or two, so that it is built once.
RACK = """
servers: [{servers}]
spare_servers: {spare}
policy: round-robin
clients: [{{name: c1, address: 10.0.4.1, interface: to-c1, port: 1}}]
timing: {{dead_after: 5s}}
"""


def write_rack(lab, *servers):
    listed = (
        f"{{name: {name}, address: {ADDRESSES[name]}, interface: to-{name}, port: {port}}}"
        for port, name in enumerate(servers, 2)
    )
    lab.rack_file.write_text(RACK.format(servers=", ".join(listed), spare=4 - len(servers)))


def configure(lab, host, interface="eth0"):
    lab.run(host, f"ip address add {ADDRESSES[host]}/32 dev {interface}")
    lab.run(host, f"ip route add default dev {interface}")


def plug(lab, host, gro="on", virtio=False):
    """Its checksum offload stays on, as a new veth has it."""
    lab.cable(SWITCH, f"to-{host}", host, virtio=virtio)
    if not virtio:
        lab.run(host, f"ethtool -K eth0 gro {gro}")
    configure(lab, host)


def wait_until_served_by(lab, *servers):
    lab.wait(lambda: lab.servers_that_answer("c1") == set(servers))


def start_rack(lab, *flags, **cabling):
    write_rack(lab, "s1")
    plug(lab, "s1", **cabling)
    plug(lab, "c1", **cabling)
    switch = lab.start_switch(*flags)
    lab.serve_own_name("s1")
    return switch


def doctor(lab):
    return json.loads(lab.racksched("doctor", lab.rack_file, "--json", check=False).stdout)


@pytest.mark.parametrize("virtio", [False, True] if IS_EMULATED else [False])
def test_it_serves_through_the_fast_program_says_so_and_always_detaches(lab, virtio):
    switch = start_rack(lab, virtio=virtio)
    wait_until_served_by(lab, "s1")
    summary = "The fast program runs on to-s1, to-c1, in their drivers."
    assert summary in lab.log() and summary in lab.racksched("status").stdout
    assert lab.links().count("prog/xdp") == 2
    second = lab.run(SWITCH, [*RACKSCHED, "switch", lab.rack_file, "--name", "other"], check=False)
    assert (second.returncode, second.stderr.count("\n")) == (1, 1)
    assert "has another XDP program" in second.stderr
    switch.kill()
    lab.wait(lambda: "prog/xdp" not in lab.links() and "promiscuity 1" not in lab.links())


@pytest.mark.parametrize("own_controller", [True, False])
def test_a_server_on_a_new_interface_serves_after_apply(lab, own_controller):
    start_rack(lab, *([] if own_controller else ["--no-controller"]))
    if not own_controller:  # which takes the MAC addresses as the file gives them
        lab.run("s1", "ip link set eth0 address 02:00:0a:00:01:01")
        lab.run("c1", "ip link set eth0 address 02:00:0a:00:04:01")
        command = "controller", lab.rack_file, "--switch", "xdp", "--name", lab.name
        lab.start(SWITCH, [*RACKSCHED, *command])
    wait_until_served_by(lab, "s1")
    write_rack(lab, "s1", "s2")
    refused = lab.racksched("apply", lab.rack_file, "--yes", check=False)
    assert refused.returncode == 2 and "no interface to-s2" in refused.stderr
    assert len(lab.status()["servers"]) == 1
    plug(lab, "s2")
    if not own_controller:
        lab.run("s2", "ip link set eth0 address 02:00:0a:00:01:02")
    lab.serve_own_name("s2")
    assert "Applied." in lab.racksched("apply", lab.rack_file, "--yes").stdout
    wait_until_served_by(lab, "s1", "s2")
    write_rack(lab, "s1")
    lab.racksched("apply", lab.rack_file, "--yes")
    lab.wait(lambda: lab.links().count("prog/xdp") == 2)


def test_an_interface_that_is_made_again_or_was_down_is_named_and_serves_again(lab):
    start_rack(lab)
    wait_until_served_by(lab, "s1")
    lab.run(SWITCH, "ip link delete to-s1")
    lab.wait_for_log("to-s1 has gone")
    assert lab.status()["links_down"] == ["s1"]
    plug(lab, "s1")
    wait_until_served_by(lab, "s1")
    assert "attached to to-s1" in lab.log()
    lab.wait(lambda: lab.status()["switch"]["mode"] == "driver")
    lab.run(SWITCH, "ip link set to-c1 down")
    lab.wait_for_log("to-c1 is down; run `ip link set to-c1 up`")
    assert doctor(lab)["fault"]["text"] == "to-c1 is down; run `ip link set to-c1 up`"
    lab.run(SWITCH, "ip link set to-c1 up")
    wait_until_served_by(lab, "s1")


def test_a_driver_that_refuses_is_quoted_with_a_remedy_which_takes_effect(lab):
    write_rack(lab, "s1")
    plug(lab, "s1")
    plug(lab, "c1")
    lab.run("s1", "ip link set eth0 mtu 9000")  # at the far end, so it cannot be foreseen
    lab.start_switch()
    lab.serve_own_name("s1")
    wait_until_served_by(lab, "s1")
    reason = lab.status()["switch"]["mode_reason"]
    assert "MTU is too large" in reason and "mtu 1500" in reason and reason in lab.log()
    lab.run("s1", "ip link set eth0 mtu 1400")
    lab.run(SWITCH, "ip link set to-s1 mtu 1400")
    lab.wait_for_log("in their drivers")
    wait_until_served_by(lab, "s1")


def test_doctor_foresees_a_large_mtu(lab):
    write_rack(lab, "s1")
    plug(lab, "s1")
    plug(lab, "c1")
    lab.run(SWITCH, "ip link set to-s1 mtu 9000")
    said = doctor(lab)
    assert said["fault"] is None and "ip link set to-s1 mtu 1500" in said["checks"][0]["text"]


@pytest.mark.skipif(IS_EMULATED, reason="before Linux 6.3, drivers do not tell")
def test_a_card_that_takes_no_redirects_gets_generic_mode_and_serves(lab):
    start_rack(lab, gro="off")
    wait_until_served_by(lab, "s1")
    reason = lab.status()["switch"]["mode_reason"]
    assert "gro on" in reason and any(reason in each["text"] for each in doctor(lab)["checks"])


def test_a_bond_is_one_port_whichever_member_a_frame_arrives_by(lab):
    lab.need("type", "bond")
    write_rack(lab, "s1")
    plug(lab, "c1")
    for host, bond in ((SWITCH, "to-s1"), ("s1", "bond")):
        lab.run(host, f"ip link add name {bond} up type bond mode balance-rr")
    for member in ("member1", "member2"):
        lab.cable(SWITCH, member, "s1", member)
        lab.run("s1", f"ethtool -K {member} gro on")
        for host, bond in ((SWITCH, "to-s1"), ("s1", "bond")):
            lab.run(host, f"ip link set {member} down; ip link set {member} master {bond}")
    configure(lab, "s1", "bond")
    lab.start_switch()
    lab.serve_own_name("s1")
    wait_until_served_by(lab, "s1")
    status = lab.status()
    assert status["switch"]["mode"] == "driver" and status["drops"]["rejected"] == 0


@pytest.mark.parametrize("kind", ["macvlan", "vlan id 7"])
def test_a_device_whose_parent_merges_segments_is_refused_with_the_remedy(lab, kind):
    lab.need("link", "low", "type", *kind.split())
    write_rack(lab, "s1")
    plug(lab, "c1")
    lab.cable(SWITCH, "trunk", "s1")
    lab.run(SWITCH, f"ethtool -K trunk gro on; ip link add link trunk name to-s1 up type {kind}")
    done = lab.racksched("switch", lab.rack_file, check=False)
    assert done.returncode == 1 and "ethtool -K trunk gro off" in done.stderr
    assert doctor(lab)["fault"]["text"] == done.stderr.strip()
    lab.run(SWITCH, "ethtool -K trunk gro off")
    assert doctor(lab)["fault"] is None


def test_a_missing_capability_is_named(lab):
    write_rack(lab, "s1")
    without = "setpriv", "--bounding-set=-net_raw"
    done = lab.run(SWITCH, [*without, *RACKSCHED, "switch", lab.rack_file], check=False)
    assert done.returncode == 1 and "lacks CAP_NET_RAW" in done.stderr


def test_a_kept_switch_serves_with_no_process_until_it_is_stopped(lab):
    switch = start_rack(lab, "--keep")
    wait_until_served_by(lab, "s1")
    switch.send_signal(signal.SIGTERM)
    switch.wait()
    wait_until_served_by(lab, "s1")
    lab.start_switch("--keep")
    wait_until_served_by(lab, "s1")
    assert "Removed the switch from to-s1, to-c1." in lab.racksched("switch", "--stop").stdout
    assert "prog/xdp" not in lab.links()
