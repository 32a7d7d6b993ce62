"""The scheduler inside another program: the example routers."""

import re
from contextlib import closing
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.l2 import Ether

from racksched import InputError, RackSchedError, load_rack
from racksched.cli.main import main
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.controller.controller import Controller
from racksched.layers import PacketType
from tests.conftest import bench_network
from tests.support.dataplane import Bench, Harness
from tests.support.embedded import RACK_FILE, embedded, router_with_scheduler
from tests.support.local_device import LocalDevice
from tests.support.stock import DNS, assert_checksums_are_right
from tests.support.tools import BMV2, BUILTIN, ROOT


class RouterDevice(LocalDevice):
    prefix = "Router.scheduler."

    def has_embedded_scheduler(self):
        return True

    def runs(self, program):
        return program.fingerprint == self._program.fingerprint


class Router(Harness):
    """The router's text for one target, in the built-in pipeline."""

    def __init__(self, target, **keys):
        rack, device = load_rack(RACK_FILE, **keys), RouterDevice(target)
        device.load(router_with_scheduler(rack, target))
        super().__init__(rack, device, replace_program=False)

    def outputs(self, frame, port):
        return self.device.outputs(frame, port)


class WiredRouter(Harness):
    """The router on a switch process, which the controller reaches through P4Runtime."""

    def __init__(self, bench, device):
        rack, self._bench = load_rack(RACK_FILE), bench
        device.load(router_with_scheduler(rack, "v1model"))
        super().__init__(rack, device, replace_program=False)

    def outputs(self, frame, port):
        self._bench.sockets[port].send(frame)
        return [self._bench.receive(timeout=30)]


def routes_and_schedules(router):
    client, server = router.rack.clients[0], router.rack.server("s3")
    ssh = Ether(dst=router.rack.switch.mac) / IP(src=client.address, dst=server.address) / TCP()
    port, routed = router.send(ssh, client)
    assert (port, routed.dst, routed.ttl) == (int(server.port), server.mac, 63)

    reached = {id: router.request(id) for id in range(1, 13)}
    assert len(set(reached.values())) > 1 and router.entries() == list(reached)
    assert {id: router.request(id, PacketType.LATER) for id in reached} == reached
    for id, name in reached.items():
        _, reply = router.reply(name, id)
        assert (reply[IP].src, reply[IP].dst) == (router.rack.services[0].address, client.address)
        assert_checksums_are_right(reply)
    assert router.entries() == []

    for name in ("s1", "s2", "s4"):
        router.controller.drain(name)
    output = router.send(router.request_packet(99), client)
    assert router.server_reached(output) == "s3"
    assert_checksums_are_right(output[1])


@pytest.mark.parametrize("target", ["v1model", "tofino"])
@pytest.mark.parametrize("policy", ["idle-first", str(ROOT / "examples/last-idle.p4.j2")])
def test_the_router_routes_and_schedules(target, policy):
    routes_and_schedules(Router(target, policy=policy))


@pytest.mark.parametrize("switch", [BUILTIN, BMV2])
def test_the_controller_finds_its_tables_in_a_running_router_and_never_replaces_it(switch):
    with (
        bench_network() as network,
        closing(Bench(network, switch)) as bench,
        closing(bench.connect()) as device,
    ):
        router = WiredRouter(bench, device)
        routes_and_schedules(router)
        with pytest.raises(RackSchedError, match="another rack's scheduler"):
            Controller(replace(router.rack, k=3), device)
        with pytest.raises(RackSchedError, match="so it stays"):
            Controller(router.rack, device, replace_program=True)


@pytest.mark.parametrize("target", ["v1model", "tofino"])
def test_other_udp_is_the_routers_and_a_heartbeat_goes_no_further(target):
    router = Router(target)
    client, server = router.rack.clients[0], router.rack.server("s1")
    other = Ether() / IP(src=client.address, dst=server.address) / UDP(dport=53) / b"query"
    other.src, other.dst = client.mac, router.rack.switch.mac
    assert bytes(router.send(other, client)[1][UDP]) == bytes(Ether(bytes(other))[UDP])
    router.prefer("s2")
    assert router.loads() == {"s1": 9, "s2": 0, "s3": 9, "s4": 9}


@pytest.mark.parametrize("target", ["v1model", "tofino", "tofino2"])
def test_every_file_and_top_level_name_has_the_prefix(tmp_path, target):
    assert (
        main(["generate", str(RACK_FILE), "--embed", "--target", target, "--out", str(tmp_path)])
        == 0
    )
    assert (tmp_path / ENTRY_FILE).exists()
    for path in tmp_path.iterdir():
        assert path.name.startswith("racksched")
        declarations = re.findall(r"^(?:[a-z]+ |#define).*", path.read_text(), re.MULTILINE)
        names = [re.split(r" [=({]|[(;]", line)[0].split() for line in declarations]
        names = [words[1] if words[0] == "#define" else words[-1] for words in names]
        assert [name for name in names if not name.lower().startswith("racksched")] == []


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"policy": "least-outstanding"}, "twice"),
        ({"tracking": "proactive"}, "twice"),
        ({"services": [DNS]}, "whole parser"),
        ({"deployment": "one-armed"}, "remove deployment"),
    ],
)
def test_what_cannot_be_embedded_is_refused_with_the_reason(keys, reason):
    with pytest.raises(InputError, match=reason):
        generate(embedded(load_rack(servers=4, **keys)))
