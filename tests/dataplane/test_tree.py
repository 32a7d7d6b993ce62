"""least-outstanding: the counting tree, against servers that follow the agents' rules."""

import random
from collections import Counter

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from racksched.controller.controller import Controller
from racksched.layers import RackSched

COUNTED = 0x80


class Servers:
    def __init__(self, make_switch, **keys):
        self.switch = make_switch(policy="least-outstanding", **keys)
        self.held = {server.name: [] for server in self.switch.rack.servers}
        self.latest = {}
        self.next_id = 0

    def call(self, lost=False, copies=1, **group):
        self.next_id += 1
        packet = self.switch.request_packet(self.next_id, **group)
        for _ in range(copies):
            output = self.switch.send(packet, self.switch.rack.clients[0])
            name = self.switch.server_reached(output)
            if not lost and (stamp := output[1][RackSched].client_port):
                self.latest[name, *group.items()] = stamp
        if not lost:
            self.held[name].append(self.next_id)
        return name

    def _count(self, name, group):
        held, latest = len(self.held[name]), self.latest.get((name, *group.items()))
        return (
            {"load": held} if latest is None else {"load": held - latest & 0xFFFF, "flags": COUNTED}
        )

    def finish(self, name, lost=False, copies=1, **group):
        request_id = self.held[name].pop(0)
        for _ in range(0 if lost else copies):
            assert self.switch.reply(name, request_id, **self._count(name, group), **group)

    def heartbeat(self, name, **group):
        self.latest.pop((name, *group.items()), None)
        self.switch.report(name, len(self.held[name]), **group)

    def fill(self, count, **group):
        return Counter(self.call(**group) for _ in range(count))

    def counts(self):
        return {name: len(held) for name, held in self.held.items()}


@pytest.mark.parametrize("workers", ["2,2,2,2", "1,2,3,4,5", "3", "1," * 15 + "1"])
def test_every_free_worker_is_used_before_any_request_waits(make_switch, workers):
    counts = list(map(int, workers.split(",")))
    rack = Servers(make_switch, servers=len(counts), workers=counts, spare_servers=0)
    wanted = {f"s{n}": count for n, count in enumerate(counts, 1)}
    assert rack.fill(sum(counts)) == wanted == rack.switch.loads()
    for name in wanted:
        rack.finish(name)
        assert rack.call() == name


def test_over_a_long_link_a_server_has_room_for_the_requests_on_it_too(make_switch):
    # In a round trip of 100 us, a busy worker finishes 1.9 requests of exp(50).
    rack = Servers(make_switch, servers=3, workers=[1, 4, 2], link_delay=50)
    assert rack.fill(18) == {"s1": 2, "s2": 11, "s3": 5} == rack.switch.loads()


def test_a_queue_is_shared_by_size_where_halves_can_be_equal(make_switch):
    rack = Servers(make_switch, servers=4, workers=[1, 2, 1, 4], link_delay=0)
    assert rack.fill(24) == {"s1": 3, "s2": 6, "s3": 3, "s4": 12}


def test_ties_are_broken_at_random(make_switch):
    rack, reached = Servers(make_switch, servers=4), set()
    for _ in range(60):
        reached.add(name := rack.call())
        rack.finish(name)
    assert reached == set(rack.held)


def test_a_request_on_its_way_stays_counted_through_a_reply(make_switch):
    rack = Servers(make_switch, servers=1)
    rack.call()
    rack.call(lost=True)
    rack.finish("s1")
    assert rack.switch.loads() == {"s1": 1}
    rack.call()
    rack.finish("s1")
    assert rack.switch.loads() == {"s1": 0}


def test_counts_heal_after_loss_duplication_and_overflow(make_switch):
    rack = Servers(make_switch, servers=3, workers=2, req_table={"slots": 8})
    rng = random.Random(4)
    for _ in range(150):
        faults = {"lost": rng.random() < 0.15, "copies": 1 + (rng.random() < 0.15)}
        if rack.held[name := rng.choice(list(rack.held))] and rng.random() < 0.7:
            rack.finish(name, **faults)
        else:
            rack.call(**faults)
    assert rack.switch.events()["overflow"] > 0
    for name in rack.held:
        while rack.held[name]:
            rack.finish(name)
        rack.heartbeat(name)
    assert rack.switch.loads() == {"s1": 0, "s2": 0, "s3": 0}
    assert rack.fill(6) and rack.switch.loads() == {"s1": 2, "s2": 2, "s3": 2}


@pytest.mark.parametrize("stale", [1, 0x7FFF, 0x8000, 0xFFFF])
def test_a_stamp_from_before_the_switch_restarted_does_no_lasting_harm(make_switch, stale):
    rack = Servers(make_switch, servers=3, workers=2)
    rack.switch.reply("s2", 99, flags=COUNTED, load=stale)
    rack.heartbeat("s2")
    assert rack.fill(6) == {"s1": 2, "s2": 2, "s3": 2}


def test_an_agent_that_knows_no_stamps_is_counted_by_its_load(make_switch):
    rack = Servers(make_switch, servers=2, workers=2)
    rack.fill(4)
    port, reply = rack.switch.reply("s2", rack.held["s2"].pop(), load=1)
    assert (port, reply[IP].src, len(rack.switch.entries())) == (1, "10.0.0.1", 3)
    assert rack.switch.controller.status()["servers"][1]["results"]["served"] == 1
    assert rack.call() == "s2"


def test_a_server_that_leaves_counts_for_nothing_and_is_used_again_on_return(make_switch):
    rack = Servers(make_switch, servers=4, workers=2)
    controller = rack.switch.controller
    rack.switch.report("s3", 50)
    controller.drain("s3")
    rack.switch.report("s3", 60)
    assert rack.fill(6) == {"s1": 2, "s2": 2, "s4": 2}
    rack.switch.controller = controller = Controller(rack.switch.rack, rack.switch.device)
    controller.add("s3")
    assert rack.fill(2) == {"s3": 2}
    for name in rack.held:
        controller.drain(name)
    assert rack.switch.request(999) is None and controller.status()["no_server"] == 1


def test_each_group_has_its_own_tree_and_sees_the_others_load_in_reports(make_switch):
    localities = [{"name": "left", "servers": ["s1", "s2"]}]
    rack = Servers(make_switch, servers=4, workers=2, localities=localities, queues=["a", "b"])
    assert rack.fill(4, locality=1) == {"s1": 2, "s2": 2}
    for name in rack.held:
        rack.heartbeat(name)
    assert rack.fill(2, queue=0) + rack.fill(2, queue=1) == {"s3": 2, "s4": 2}


@pytest.mark.parametrize(("protocol", "layer"), [("udp", UDP), ("tcp", TCP)])
def test_a_stamped_packet_has_a_good_checksum(make_switch, protocol, layer):
    switch = make_switch(policy="least-outstanding", services=[{"name": "a", "protocol": protocol}])
    for number in range(1, 6):
        request = switch.request_packet(number, client_port=number * 9999)
        _, packet = switch.send(request, switch.rack.clients[0])
        carried = packet[layer].chksum
        del packet[layer].chksum
        assert Ether(bytes(packet))[layer].chksum == carried
        assert 0 < packet[RackSched].client_port <= number
