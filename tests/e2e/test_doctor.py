"""`doctor RACK` names each fault that is planted in a live rack."""

import json
import secrets
from dataclasses import replace

import pytest

from racksched import load_rack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.support.tools import RACKSCHED, needs_testbed, racksched

pytestmark = needs_testbed
RACK = "servers: 3\ntiming: {dead_after: 2s}\n"
# The host, the command that plants it, and the hop and the fault that must be named.
PLANTED = {
    "this link": ("c1", "ip link set eth0 down", "c1", "link"),
    "a server's link": (None, "ip link set link1 down", "s2", "link"),
    "this mac": ("c1", "ip link set eth0 address 02:00:00:00:07:07", "c1", "mac"),
    "a server's mac": ("s2", "ip link set eth0 address 02:00:00:00:07:07", "s2", "mac"),
    "route": ("c1", "ip route del default", "c1", "route"),
    "mtu": ("s3", "ip link set eth0 mtu 1200", "s3", "mtu"),
}
IN_FULL = ("this link", "this mac", "a server's link", "route", "mtu")


@pytest.fixture
def rack(tmp_path):
    (path := tmp_path / "rack.yaml").write_text(RACK)
    testbed = Testbed(Setup(load_rack(path), "builtin"), f"test-{secrets.token_hex(4)}")
    testbed.path = path
    return testbed


def first_fault(testbed):
    name = "--name", testbed.folder.name
    done = racksched("exec", *name, "c1", *RACKSCHED, "doctor", testbed.path, *name, "--json")
    fault = json.loads(done.stdout)["fault"]
    assert done.returncode == bool(fault), done.stderr
    return fault and (fault["hop"], fault["fault"])


@pytest.mark.parametrize(
    "planted", [pytest.param(p, marks=[pytest.mark.full] * (p in IN_FULL)) for p in PLANTED]
)
def test_a_fault_of_the_network_is_named(rack, planted):
    host, command, *named = PLANTED[planted]
    with rack:
        assert rack.network.spawn(host, command.split(), rack.folder / "planted").wait() == 0
        assert first_fault(rack) == tuple(named)


def test_a_sound_rack_passes_until_its_agent_stops_or_its_program_is_another(rack):
    with rack:
        assert first_fault(rack) is None
        rack.kill("agent s2")
        assert first_fault(rack) == ("s2", "agent")
        rack.path.write_text(RACK + "policy: random\n")
        assert first_fault(rack) == ("switch", "program")


@pytest.mark.full
def test_a_server_that_is_cabled_to_another_port_is_named(rack):
    ports = [(9 if name == "link1" else port, name) for port, name in rack.wiring.switch_ports]
    rack.wiring, rack.setup = (
        replace(rack.wiring, switch_ports=ports),
        replace(rack.setup, agents=False),
    )
    with rack:
        for server in rack.rack.servers:
            rack.start_agent(server.name)
        rack.wait_until(lambda: rack.status()["packets"]["rejected"], "a stray heartbeat")
        rack.wait_until(
            lambda: sum(s["heard"] > 0 for s in rack.status()["servers"]) == 2, "the rest"
        )
        assert first_fault(rack) == ("s2", "port")


def test_away_from_the_rack_it_says_that_there_is_nothing_to_check(tmp_path):
    (path := tmp_path / "rack.yaml").write_text(
        "servers: [{address: 192.0.2.77}]\nclients: [{address: 192.0.2.78}]"
    )
    done = racksched("doctor", path, "--name", "absent")
    assert done.returncode == 1 and "no host of this rack" in done.stderr
