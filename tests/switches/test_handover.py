"""Replacing a running program, and what the new one takes over."""

import sys

import pytest

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.back.layout import Layout
from racksched.compiler.lower import lower
from racksched.deploy.carry_over import request_state
from racksched.switches.xdp.handover import Labelled, places_of
from tests.support.tools import RACKSCHED, needs_testbed, needs_xdp
from tests.switches.lab import SWITCH

HOST = {
    "deployment": "host",
    "anycast": "192.0.2.53",
    "services": [{"name": "dns", "speaks": "dns", "l4_port": 53}],
}


def labelled(servers=2, **keys):
    listed = [{"address": f"192.0.2.{100 + number}"} for number in range(servers)]
    program = lower(generate(load_rack(servers=listed, **keys)).files, ENTRY_FILE)
    return Labelled(-1, -1, "rack", places_of(Layout(program)))


@pytest.mark.parametrize(
    "change", [{"policy": "round-robin"}, {"policy": "power-of-k"}, {"servers": 70}]
)
def test_connections_are_carried_to_another_policy_or_size_of_rack(change):
    old = labelled(**HOST)
    assert request_state(old, labelled(**HOST | change)) == old.registers.keys()


def test_nothing_is_carried_if_one_part_does_not_fit():
    smaller = labelled(**HOST, translated_ports="20000-20999")
    assert request_state(labelled(**HOST), smaller) == set()


def test_a_policys_own_registers_are_left_behind():
    old = labelled(policy="idle-first")
    carried = request_state(old, old)
    assert carried and all("req_table" in name for name in carried)
    assert any("load_table" in name for name in old.registers)


@pytest.mark.full
@pytest.mark.ci
@needs_xdp
@needs_testbed
def test_every_packet_is_counted_once_through_many_handovers(lab):
    lab.run("alone", "ip link add name near up type veth peer name far; ip link set far up")
    said = lab.run("alone", [sys.executable, "-m", "tests.switches.handovers"]).stdout
    sent, counted = map(int, said.split())
    assert sent == counted > 1000


DIES_HALF_WAY = """
import os, socket, sys
from racksched.switches.xdp import handover, libbpf, netlink, program
from tests.compiler.programs import lowered
def attach(gate):
    netlink.set_xdp(socket.if_nametoindex("near"), gate, libbpf.GENERIC)
    os._exit(0)
programs = [program.XdpProgram(lowered()) for _ in range(2)]
handover.hand_over(*(handover.label(each, sys.argv[1]) for each in programs), set(), attach)
"""


@pytest.mark.full
@pytest.mark.ci
@needs_xdp
@needs_testbed
def test_a_gate_that_a_crash_left_is_removed_by_its_own_rack_alone(lab):
    lab.run(SWITCH, "ip link add name near type veth")
    lab.run(SWITCH, [sys.executable, "-c", DIES_HALF_WAY, lab.name])
    lab.run(SWITCH, [*RACKSCHED, "switch", "--stop", "--name", f"other-{lab.name}"])
    assert "prog/xdp" in lab.links()
    lab.racksched("switch", "--stop")
    assert "prog/xdp" not in lab.links()
