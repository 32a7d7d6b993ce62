"""Replacing a running program, and what the new one takes over."""

import sys

import pytest

from racksched import load_rack
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.back.layout import Layout
from racksched.compiler.lower import lower
from racksched.deploy.carry_over import request_state
from racksched.switches.xdp.handover import Labelled, places_of
from tests.support.tools import needs_testbed, needs_xdp

HOST = {
    "deployment": "host",
    "anycast": "192.0.2.53",
    "services": [{"name": "dns", "speaks": "dns", "l4_port": 53}],
}


def labelled(servers=2, **keys):
    listed = [{"address": f"192.0.2.{100 + number}"} for number in range(servers)]
    program = lower(generate(load_rack(servers=listed, **keys)).files, ENTRY_FILE)
    return Labelled(-1, -1, "rack", places_of(Layout(program)))


@pytest.mark.parametrize("change", [{"policy": "round-robin"}, {"policy": "power-of-k"}])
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
