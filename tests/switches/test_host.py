"""`racksched switch` with `deployment: host`, on one interface that stays the host's own.

    client -- router -- (a bridge) -- the host, b1 and b2
                 \\-- b3, which is beyond the router

The veths are left as the kernel makes them, unless a test says otherwise.
"""

import json
import re
import signal
import socket
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.lower import lower
from racksched.switches.xdp.program import build, c_files
from tests.support.tools import needs_program, needs_testbed, needs_xdp, racksched
from tests.switches.lab import IS_EMULATED, SWITCH

pytestmark = [needs_xdp, needs_testbed, pytest.mark.full, pytest.mark.ci]
STOCK = sys.executable, "-S", Path(__file__).with_name("stock.py")
ANYCAST, OWN = "192.0.2.53", "192.0.2.10"
SHORTEST_RACK = """
deployment: host
anycast: 192.0.2.53
servers:
  - {address: 192.0.2.11}
  - {address: 192.0.2.12}
services:
  - {name: dns, speaks: dns, l4_port: 53}
"""
# Its probes are patient, so that a busy machine does not take a server out.
RACK = """
deployment: host
anycast: 192.0.2.53
servers:
  - {address: 192.0.2.11}
  - {address: 203.0.113.13}
services:
  - {name: dns, speaks: dns, l4_port: 53, probe: {timeout: 5s, interval: 5s}}
  - {name: lines, speaks: tcp, l4_port: 80, probe: {timeout: 5s, interval: 5s}}
"""
OWN_PROTOCOL_RACK = """
deployment: host
anycast: 192.0.2.53
servers: [{name: b1, address: 192.0.2.11}, {name: b3, address: 203.0.113.13}]
clients: [{address: 198.51.100.7}]
policy: round-robin
"""
RESERVED = "cat /proc/sys/net/ipv4/ip_local_reserved_ports"


def join(lab, host, address, gro="off", virtio=False):
    """Puts a host on the bridge."""
    lab.cable("router", f"to-{host}", host, virtio=virtio)
    lab.run("router", f"ip link set to-{host} master lan; ethtool -K to-{host} gro {gro}")
    lab.run(host, f"ip address add {address}/24 dev eth0; ip route add default via 192.0.2.1")


def build_network(lab, rack=RACK, **cabling):
    lab.rack_file.write_text(rack)
    lab.run("router", "ip link add name lan up type bridge; ip address add 192.0.2.1/24 dev lan")
    lab.run("router", "echo 1 > /proc/sys/net/ipv4/ip_forward")
    join(lab, SWITCH, OWN, **cabling)
    join(lab, "b1", "192.0.2.11")
    join(lab, "b2", "192.0.2.12")
    for host, prefix, last in (("client", "198.51.100", 7), ("b3", "203.0.113", 13)):
        lab.cable("router", f"to-{host}", host)
        lab.run("router", f"ip address add {prefix}.1/24 dev to-{host}")
        lab.run(host, f"ip address add {prefix}.{last}/24 dev eth0")
        lab.run(host, f"ip route add default via {prefix}.1")
    for host in ("b1", "b2", "b3"):
        lab.start(host, [*STOCK, "serve", host])
        lab.wait(lambda host=host: ":53 " in lab.run(host, "ss -Hlun").stdout)


def wait_until_served_by(lab, *servers, address=ANYCAST):
    def answering():
        done = lab.run("client", [*STOCK, "ask", address, 40], check=False)
        return done.returncode == 0 and set(done.stdout.split()) == set(servers)

    lab.wait(answering)


@contextmanager
def nothing_lost(lab):
    client = lab.start("client", [*STOCK, "load", ANYCAST])
    lab.wait(lambda: lab.log("client"))
    yield
    client.communicate()
    outcome = json.loads(lab.log("client").splitlines()[-1])
    assert (outcome["lost"], outcome["failure"]) == (0, None) and outcome["answered"] > 200


def reload(lab, switch, text):
    before = len(re.findall("reloaded", lab.log()))
    lab.rack_file.write_text(text)
    switch.send_signal(signal.SIGHUP)
    lab.wait_for_log("reloaded", before + 1)


def traces(lab):
    """What the switch has left on the host."""
    found = {
        "program": "prog/xdp" in lab.links(),
        "address": ANYCAST in lab.run(SWITCH, "ip address").stdout,
        "ports": "16384-32767" in lab.run(SWITCH, RESERVED).stdout,
    }
    return {name for name, is_there in found.items() if is_there}


@needs_program("dig", "bind9-dnsutils")
@pytest.mark.parametrize("card", ["virtio_net"] if IS_EMULATED else ["veth", "veth with gro"])
def test_the_shortest_file_serves_dig_shares_the_interface_and_leaves_nothing(lab, card):
    gro = "on" if card.endswith("gro") else "off"
    build_network(lab, SHORTEST_RACK, gro=gro, virtio=card == "virtio_net")
    lab.run(SWITCH, "echo 9000 > /proc/sys/net/ipv4/ip_local_reserved_ports")
    assert lab.racksched("doctor", lab.rack_file).stdout.count("ok  ") == 5
    switch = lab.start_switch()
    wait_until_served_by(lab, "b1", "b2")
    dig = f"dig +noedns +norecurse +tries=5 @{ANYCAST} example.test"
    assert "status: NOERROR" in lab.run("client", dig).stdout
    how = lab.status()["switch"]
    assert (how["program"], how["mode"]) == ("fast", "generic" if card == "veth" else "driver")
    assert "promiscuity 1" not in lab.links() and traces(lab) == {"program", "address", "ports"}
    lab.start(SWITCH, [*STOCK, "serve", "host"], log="own.log")
    wait_until_served_by(lab, "host", address=OWN)
    switch.terminate()
    switch.wait()
    assert traces(lab) == set() and lab.run(SWITCH, RESERVED).stdout == "9000\n"


@pytest.mark.parametrize("gro", ["off", "on"])
def test_a_restart_a_new_policy_and_a_bad_file_lose_nothing_under_load(lab, gro):
    build_network(lab, gro=gro)
    switch = lab.start_switch("--keep")
    wait_until_served_by(lab, "b1", "b3")
    # The next program is compiled now, so that the compiler does not compete with the load.
    changed = RACK + "policy: round-robin\n"
    build(c_files(lower(generate(load_rack(**yaml.safe_load(changed))).files, ENTRY_FILE)))
    with nothing_lost(lab):
        for how in (signal.SIGTERM, signal.SIGKILL):
            switch.send_signal(how)
            switch.wait()
            switch = lab.start_switch("--keep")
            assert "takes over the requests" in lab.log()
        reload(lab, switch, changed)
        reload(lab, switch, RACK + "policy: unheard-of\n")
        assert lab.status()["policy"] == "round-robin" and "nothing has changed" in lab.log()
        reload(lab, switch, changed.replace("services", "  - {address: 192.0.2.12}\nservices"))
        wait_until_served_by(lab, "b1", "b2", "b3")
    switch.kill()
    switch.wait()
    assert traces(lab) == {"program", "address", "ports"}
    assert "Removed the switch from eth0" in lab.racksched("switch", "--stop").stdout
    assert traces(lab) == set()


def test_a_start_without_keep_takes_over_a_kept_switch_and_then_cleans_up(lab):
    build_network(lab)
    switch = lab.start_switch("--keep")
    switch.terminate()
    switch.wait()
    switch = lab.start_switch()
    wait_until_served_by(lab, "b1", "b3")
    switch.kill()
    lab.wait(lambda: not traces(lab) & {"program", "address"})


def test_it_follows_a_new_mac_a_new_gateway_and_an_interface_that_is_made_again(lab):
    build_network(lab)
    lab.start_switch()
    wait_until_served_by(lab, "b1", "b3")
    lab.run("b1", "ip link set eth0 address 02:00:00:00:77:01")
    lab.wait_for_log("s1 is now reached at 02:00:00:00:77:01")
    wait_until_served_by(lab, "b1", "b3")
    lab.run("b2", "ip link set eth0 address 02:00:00:00:77:02")
    lab.run("b2", "echo 1 > /proc/sys/net/ipv4/ip_forward")
    lab.run("b2", "for f in /proc/sys/net/ipv4/conf/*/send_redirects; do echo 0 > $f; done")
    lab.run(SWITCH, "ip route add 203.0.113.0/24 via 192.0.2.12")
    lab.wait_for_log("s2 is now reached at 02:00:00:00:77:02")
    wait_until_served_by(lab, "b1", "b3")
    lab.run(SWITCH, "ip link delete eth0")
    lab.wait_for_log("eth0 has gone")
    join(lab, SWITCH, OWN)
    wait_until_served_by(lab, "b1", "b3")
    lab.run(SWITCH, "ip link set eth0 mtu 1400")
    lab.wait_for_log("eth0 now has an MTU of 1400")


def test_the_spare_address_is_kept_while_a_server_has_no_route(lab):
    def lease():
        return int(
            re.search(r"valid_lft (\d+)", lab.run(SWITCH, f"ip a show to {ANYCAST}").stdout)[1]
        )

    build_network(lab)
    lab.start_switch()
    wait_until_served_by(lab, "b1", "b3")
    lab.run(SWITCH, "ip route add unreachable 203.0.113.13")
    lab.wait_for_log("no route")
    lab.wait(lambda: lease() <= 12)
    lab.wait(lambda: lease() > 12)


def test_rackscheds_own_protocol_works_through_a_host(lab):
    build_network(lab, OWN_PROTOCOL_RACK)
    lab.start_switch()
    for host in ("b1", "b3"):
        lab.serve_own_name(host)
    lab.wait(lambda: lab.servers_that_answer("client") == {"b1", "b3"})


def test_the_hosts_own_address_can_be_the_anycast_address_and_stays(lab):
    build_network(lab)
    lab.run(SWITCH, f"ip address add {ANYCAST}/24 dev eth0")
    switch = lab.start_switch()
    wait_until_served_by(lab, "b1", "b3")
    assert "Removed" in lab.racksched("switch", "--stop").stdout
    assert switch.wait() == 0 and traces(lab) == {"address"}


def test_a_bundle_runs_with_no_compiler_and_only_the_units_capabilities(lab, tmp_path):
    build_network(lab)
    bundle = tmp_path / "bundle"
    racksched("deploy", lab.rack_file, "--bundle", bundle, check=True)
    unit = racksched("export", "systemd", bundle).stdout
    allowed = re.search("CapabilityBoundingSet=(.*)", unit)[1].lower().replace("cap_", ",+")
    (empty := tmp_path / "empty").mkdir()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "notify"))
        manager.settimeout(60)
        # Its own mounts stand in for systemd's /sys/fs/bpf, and outlast each start.
        mounting = "mount -t bpf bpf /sys/fs/bpf; echo mounted; exec cat"
        holder = lab.start(SWITCH, ["unshare", "--mount", "sh", "-ec", mounting], "mounts.log")
        lab.wait(lambda: "mounted" in lab.log("mounts"))
        service = (
            *("nsenter", f"--mount=/proc/{holder.pid}/ns/mnt"),
            *("setpriv", f"--bounding-set=-all{allowed.replace(' ', '')}"),
            *(
                "env",
                f"PATH={empty}",
                f"XDG_CACHE_HOME={empty}",
                f"NOTIFY_SOCKET={tmp_path}/notify",
            ),
        )
        switch = lab.start_switch("--keep", rack=bundle, wrapper=service)
        assert manager.recv(1000).startswith(b"READY=1\n")
        wait_until_served_by(lab, "b1", "b3")
        with nothing_lost(lab):
            switch.terminate()
            switch.wait()
            edited = RACK.replace("services", "  - {address: 192.0.2.12}\nservices")
            (bundle / "rack.yaml").write_text(edited)
            switch = lab.start_switch("--keep", rack=bundle, wrapper=service)
            wait_until_served_by(lab, "b1", "b2", "b3")
            (bundle / "rack.yaml").write_text(edited + "policy: random\n")
            switch.send_signal(signal.SIGHUP)
            lab.wait_for_log("make the bundle again")
            assert lab.status()["policy"] == "least-outstanding"
    # The build cache has the generator's templates, and nothing from a C compiler.
    kept = {path.name for path in empty.rglob("*") if path.is_file()}
    assert kept == {"template.code", ".contents.json"}


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ("ip route del default", "this host has no route to s2 (203.0.113.13)"),
        ("ip address add 192.0.2.11/32 dev lo", "s1 (192.0.2.11) is this host itself"),
        (
            "ip link add name other up type veth; ip route add 203.0.113.0/24 dev other",
            "route every server by one interface",
        ),
    ],
)
def test_doctor_says_beforehand_what_stops_the_switch(lab, change, said):
    lab.rack_file.write_text(RACK)
    lab.run("router", "ip link add name lan up type bridge")
    join(lab, SWITCH, OWN)
    lab.run(SWITCH, change)
    refused = lab.racksched("switch", lab.rack_file, check=False)
    foreseen = lab.racksched("doctor", lab.rack_file, check=False)
    assert refused.returncode == foreseen.returncode == 1
    assert said in refused.stderr and refused.stderr in foreseen.stdout
