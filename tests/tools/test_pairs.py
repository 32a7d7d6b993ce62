"""Every two of policy, tracking, deployment, protocol and target, through the real tools."""

import pytest
from scapy.layers.inet import IP

from racksched.codegen.generate import generate
from racksched.layers import PacketType, RackSched
from tests.support import pairs
from tests.support.stock import Stock
from tests.support.tools import compile_cleanly, needs_bmv2, needs_testbed, needs_tofino, needs_xdp

# For each target, the switch that runs its text, and the tools that the test needs.
SWITCHES = {
    "v1model": ("bmv2", [needs_testbed, needs_bmv2]),
    "xdp": ("xdp", [needs_xdp]),
    "tofino": ("tofino", [needs_tofino]),
    "tofino2": ("tofino2", [needs_tofino]),
}


def case(choices):
    switch, marks = SWITCHES[choices.target]
    return pytest.param(choices, switch, marks=marks, id=str(choices))


def reply_to_one_request(switch):
    """The reply as its client gets it. The request must have had an entry in the meantime."""
    service, client = switch.rack.services[0], Stock(switch)
    if service.speaks == "tcp":
        arrival = client.connect()
        assert len(switch.slots()) == 1
        return client.segment_back(arrival, "RA")
    if service.speaks != "racksched":
        arrival = client.query(7)
        assert len(switch.slots()) == 1
        return client.answer(arrival)
    if switch.rack.on_host:
        arrival = client.datagram(RackSched(request_id=7))
        assert len(switch.slots()) == 1
        return client.answer(arrival, RackSched(request_id=7, type=PacketType.REPLY))
    server = switch.request(7)
    assert switch.entries() == [7] and switch.request(7, PacketType.LATER) == server
    return switch.reply(server, 7)[1]


@pytest.mark.full
@pytest.mark.parametrize(
    ("choices", "make_switch"), list(map(case, pairs.listed())), indirect=["make_switch"]
)
def test_the_rack_compiles_and_serves_a_request(choices, make_switch):
    switch = make_switch(**choices.keys())
    assert reply_to_one_request(switch)[IP].src == switch.rack.services[0].address
    assert switch.slots() == []

    if choices.target != "xdp":
        # The Tofino compiler fails if the program does not fit.
        compile_cleanly(generate(switch.rack, choices.target))


def test_the_listed_racks_have_every_pair_that_generate_accepts():
    assert pairs.pairs_in(pairs.listed()) == pairs.pairs_in(pairs.accepted())
