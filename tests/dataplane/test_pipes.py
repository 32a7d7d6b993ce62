"""A rack whose hosts are in several pipes of a Tofino. Port n is in pipe n % 4."""

import pytest

from racksched import InputError, load_rack
from racksched.controller.pipes import plan_ports
from racksched.layers import PacketType
from tests.support.dataplane import BuiltinHarness


def registers(pipe):
    return [list(c) for each in pipe.state.registers.values() for c in each.columns.values()]


@pytest.mark.parametrize("policy", ["power-of-k", "idle-first", "least-outstanding"])
def test_every_pipes_packets_meet_one_pipes_registers(policy):
    rack = load_rack(servers=4, clients=4, policy=policy, req_table={"slots": 64})
    switch = BuiltinHarness(rack, "pipes")
    others = [pipe for pipe in switch.device.pipes if pipe is not switch.device.pipeline]
    before = list(map(registers, others))
    for server in rack.servers:
        switch.prefer(server.name)
        for client in range(4):
            assert (reached := switch.request(7, client=client))
            assert switch.request(7, PacketType.LATER, client) == reached
            assert switch.reply(reached, 7, client=client)[0] == int(rack.clients[client].port)
    assert switch.entries() == [] and list(map(registers, others)) == before
    status = switch.controller.status()
    assert sum(each["results"]["served"] for each in status["servers"]) == 16
    assert status["packets"]["first"] == 16 and status["packets"]["relayed"] > 0


def test_a_forged_reply_is_not_relayed_from_any_pipe():
    switch = BuiltinHarness(load_rack(servers=4, clients=4), "pipes")
    server = switch.request(7)
    for client in switch.rack.clients:
        switch.send(switch.reply_packet(server, 7), client)
    assert (switch.entries(), switch.events()["forged"]) == ([7], 4)


def test_the_busiest_pipe_is_home_and_relay_ports_share_the_rest():
    numbers = {"1": 0, "2": 128, "3": 132, "4": 256, "5": 384, "9": 136, "8": 4}
    switch = {"target": "tofino", "relay_ports": [9]}
    ports = plan_ports(load_rack(servers=4, switch={"target": "tofino"}), numbers, [192])
    assert (ports.cpu, ports.recirculation, ports.relays) == (
        192,
        None,
        {0: 196, 256: 196, 384: 196},
    )
    ports = plan_ports(load_rack(servers=4, switch=switch), numbers, [320])
    assert (ports.recirculation, ports.relays) == (196, {0: 196, 256: 136, 384: 196})
    with pytest.raises(InputError, match="relay port 8 is in pipe 0"):
        plan_ports(load_rack(servers=4, switch=switch | {"relay_ports": [9, 8]}), numbers, [320])
