"""Replays the same packets and random draws through the simulator's policy and the generated P4."""

import random

import numba
import numpy as np
import pytest

from racksched import load_rack
from racksched.codegen.plan import plan_for
from racksched.protocol import wire
from racksched.protocol.wire import PacketType
from racksched.simulator import policy, state
from racksched.simulator.settings import Settings
from racksched.simulator.world import build_world
from tests.support.dataplane import BuiltinHarness

RACK = {
    "servers": 5,
    "spare_servers": 0,
    "queues": ["short", "long"],
    "localities": [{"name": "left", "servers": ["s1", "s2", "s4"]}],
    "traffic": [
        {"name": "a", "queue": "short"},
        {"name": "b", "queue": "long", "steps": 2},
        {"name": "c", "queue": "short", "locality": "left"},
    ],
}
HEADER_AT = 14 + 20 + 8


@numba.njit
def choose(rules, switch, flow, row):
    return policy.choose(rules, switch, flow, 0, row)


@numba.njit
def hear(rules, switch, packet, flow):
    if packet.kind == state.REPORT:
        policy.hear_report(rules, switch, packet, packet.queue)
    else:
        policy.hear_reply(rules, switch, packet, flow)


class Twins:
    """The two switches. Scapy is slow, so it builds each host's frame only once."""

    def __init__(self, rack, target):
        self.rack, self.row = rack, 0
        self.world = build_world(rack, Settings())
        self.p4 = BuiltinHarness(rack, target, random_bits=lambda bits: self.row)
        self.hosts = [rack.clients[0], *rack.servers]
        self.frames = [bytes(self.p4.request_packet(0))]
        self.frames += [
            bytes(self.p4.reply_packet(s.name, 0, PacketType.REPORT)) for s in rack.servers
        ]

    def send(self, sender, flow, **fields):
        """The number of the host that the packet reaches. The client is 0."""
        traffic, frame = self.rack.traffic[flow], self.frames[sender]
        header = wire.decode(frame[HEADER_AT:])[0]
        for name, value in (
            {"queue": traffic.queue, "locality": traffic.locality} | fields
        ).items():
            setattr(header, name, value)
        frame = frame[:HEADER_AT] + wire.encode(header, b"payload")
        output = self.p4.transmit(frame, int(self.hosts[sender].port))
        return output and [int(host.port) for host in self.hosts].index(output[0])

    def schedule(self, sender, flow, request_id):
        kind = PacketType.HAND_BACK if sender else PacketType.FIRST
        world = self.world
        chosen = self.send(sender, flow, type=kind, request_id=request_id)
        assert choose(world.rules, world.switch, world.flows[flow], self.row) == chosen
        return chosen

    def tell(self, server, flow, load, idle=False, step=0, **fields):
        self.send(server, flow, load=load, flags=wire.FLAG_IDLE * idle, **fields)
        packet = np.zeros(1, state.JOB)[0]
        packet["kind"] = state.REPORT if fields["type"] == PacketType.REPORT else state.REPLY
        packet["queue"], packet["station"] = self.rack.traffic[flow].queue, server
        packet["load"], packet["idle"], packet["step"] = load, idle, step
        hear(self.world.rules, self.world.switch, packet, self.world.flows[flow])

    def finish(self, server, flow, request_id, rng):
        steps = self.rack.traffic[flow].steps
        for step in range(steps):
            kind = PacketType.REPLY if step == steps - 1 else PacketType.REPLY_KEEP
            # Few distinct loads, so that there are many ties.
            load, idle = rng.randrange(4), rng.random() < 0.4
            self.tell(server, flow, load, idle, step, type=kind, request_id=request_id)


@pytest.mark.parametrize("target", ["v1model", "tofino"])
@pytest.mark.parametrize(
    "keys",
    [
        {"policy": "power-of-k"},
        {"policy": "power-of-k", "k": 4},
        {"policy": "power-of-k", "tracking": "minimum"},
        {"policy": "power-of-k", "tracking": "proactive"},
        {"policy": "power-of-k", "tracking": "work-left"},
        {"policy": "idle-first"},
        {"policy": "shortest"},
        {"policy": "round-robin"},
        {"policy": "random"},
    ],
    ids=lambda keys: "-".join(map(str, keys.values())),
)
def test_the_model_picks_the_server_that_the_p4_picks(keys, target):
    rack, rng = load_rack(**RACK, **keys), random.Random(1)
    twins, under_way, reached = Twins(rack, target), [], set()
    for request_id in range(1500):
        twins.row, event = rng.randrange(plan_for(rack).buckets), rng.random()
        if event < 0.1:
            server, flow = rng.randint(1, 5), rng.randrange(2)
            twins.tell(server, flow, rng.randrange(4), type=PacketType.REPORT)
        elif event < 0.55 or not under_way:
            flow = rng.randrange(3)
            under_way.append((twins.schedule(0, flow, request_id), flow, request_id))
            reached.add(under_way[-1][0])
        else:
            server, flow, old_id = under_way.pop(rng.randrange(len(under_way)))
            if rack.hand_backs and event < 0.7:
                under_way.append((twins.schedule(server, flow, old_id), flow, old_id))
            else:
                twins.finish(server, flow, old_id, rng)
    assert reached == {1, 2, 3, 4, 5}


def test_a_full_idle_stack_drops_the_same_tokens():
    rack, rng = load_rack(**RACK, policy="idle-first"), random.Random(1)
    twins = Twins(rack, "v1model")
    pushes = twins.world.rules.stack_depth + 20
    for _ in range(pushes):
        twins.tell(rng.randint(1, 5), 0, rng.randrange(4), True, type=PacketType.REPLY)
    for request_id in range(pushes):
        twins.schedule(0, 0, request_id)


def test_hash_uses_the_buckets_that_the_controller_installs():
    twins = Twins(load_rack(**RACK, policy="hash"), "v1model")
    world, installed = twins.world, twins.p4.device.read_table("choose.buckets")
    assert len(installed) == world.switch.buckets.size
    for (group, bucket), (_, (server,)) in installed.items():
        flow = next(each for each in world.flows if each["group"] == group)
        assert choose(world.rules, world.switch, flow, bucket) == server
