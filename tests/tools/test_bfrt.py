"""The BF Runtime back end, through P4 Studio's own client."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.codegen.contract import CONTROL_ETHERTYPE
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.controller.bfrt import BfrtDevice
from racksched.controller.controller import Controller
from racksched.controller.device import SwitchLost
from racksched.switches.pipeline import Pipeline
from tests.support.bfrt_ports import CPU_PORT, device_port
from tests.support.bfrt_schema import schema_of
from tests.support.bfrt_server import BfrtServer
from tests.support.dataplane import Clock, Harness
from tests.support.tools import NO_STUDIO
from tests.support.waiting import wait_for

SHARED = Path(os.environ.get("SDE_INSTALL", ""), "share/bf_rt_shared")
SCHEMAS = [SHARED / f"bf_rt_{part}_tf1.json" for part in ("port", "dev", "pre")]
pytestmark = [
    pytest.mark.skipif(not SCHEMAS[0].is_file(), reason=NO_STUDIO),
    pytest.mark.skipif(os.geteuid() != 0, reason="CPU packets need root: run the tests with sudo"),
]
RECIRCULATION_PORT = 196


def rack_with(switch=(), **keys):
    switch = {"target": "tofino", "cpu_interface": "lo", "fec": "rs", **dict(switch)}
    uplink = {"address": "10.0.0.254", "mac": "02:00:00:00:00:fe", "port": 9}
    return load_rack(
        **{"servers": 3, "switch": switch, "uplink": uplink, "req_table": {"slots": 4096}} | keys
    )


@pytest.fixture
def server():
    program = generate(rack_with(), "tofino")
    pipeline, fixed = Pipeline(program.files, ENTRY_FILE), [path.read_bytes() for path in SCHEMAS]
    with closing(BfrtServer(pipeline, schema_of(program, pipeline.state), fixed)) as made:
        yield made


def enabled(server):
    return {n: port for n, port in server.ports.settings.items() if port["$PORT_ENABLE"]}


@pytest.fixture
def device(server):
    with closing(BfrtDevice(server.address, "tofino")) as made:
        assert made.is_primary()
        yield made


class TofinoHarness(Harness):
    def __init__(self, server, device):
        self.rack, self.clock, self._pipeline = rack_with(), Clock(), server.pipeline
        self.controller = Controller(self.rack, device, clock=self.clock)

    def transmit(self, frame, port):
        output = self._pipeline.process(frame, device_port(port, 0))
        return output and ((output[0] & 127) // 4 + 1, output[1])


def test_it_brings_up_ports_schedules_and_reclaims_through_the_racks_pipe(server, device):
    switch = TofinoHarness(server, device)
    settings = {n: (port["$SPEED"], port["$FEC"]) for n, port in enabled(server).items()}
    assert settings == dict.fromkeys((128, 132, 136, 140, 160), ("BF_SPEED_100G", "BF_FEC_TYP_RS"))
    assert server.multicast["$pre.node"][512 + 128,]["$DEV_PORT"] == [132, 136, 140, 160]
    assert server.multicast["$pre.mgid"][512 + 128,]["$MULTICAST_NODE_ID"] == [512 + 128]
    switch.report("s2", 5)
    assert switch.request(7) in ("s1", "s3")
    assert (switch.entries(), switch.loads()) == ([7], {"s1": 0, "s2": 5, "s3": 0})

    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as cpu:
        cpu.bind(("lo", CONTROL_ETHERTYPE))
        cpu.settimeout(60)
        for switch.clock.now in (0, 11):
            switch.controller.sweep()
        port, frame = server.pipeline.process(cpu.recv(2048), CPU_PORT)
    assert (port, switch.entries()) == (RECIRCULATION_PORT, [7])
    server.pipeline.process(frame, port)
    assert (switch.entries(), switch.events()["reclaimed"]) == ([], 1)


def test_a_standby_binds_once_the_primary_has_gone_and_adopts_without_a_flap(server):
    with closing(BfrtDevice(server.address, "tofino")) as standby:
        with closing(BfrtDevice(server.address, "tofino")) as primary:
            assert primary.is_primary() and not standby.is_primary()
            Controller(rack_with(), primary).drain("s2")
        wait_for(standby.is_primary)
        writes, successor = server.port_writes, Controller(rack_with(), standby)
        assert [each["state"] for each in successor.status()["servers"]] == [
            "active",
            "draining",
            "active",
        ]
        assert successor.adopted and server.port_writes == writes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"servers": ["s1", "s2", {"port": 40}]}, "no port 40 for s3"),
        ({"servers": ["s1", {"port": 4}, {"port": "4/1", "speed": "25G"}]}, "both need channel 1"),
        ({"switch": {"cpu_port": 192}}, "PCIe CPU port is 320"),
    ],
)
def test_a_port_that_cannot_work_is_refused_before_anything_is_written(
    server, device, keys, message
):
    with pytest.raises(InputError, match=message):
        Controller(rack_with(**keys), device)
    assert not server.port_writes and not any(t.rows for t in server.pipeline.state.tables.values())


def test_ports_are_split_looped_and_given_their_settings(server, device):
    controller = Controller(rack_with(), device)
    split = [{"port": f"4/{n}", "speed": "25G", "autoneg": False} for n in (0, 1)]
    controller.apply(rack_with({"relay_ports": [7]}, servers=[{"port": 17}, *split]), False)
    ports = enabled(server)
    assert [ports[n]["$AUTO_NEGOTIATION"] for n in (140, 141)] == ["PM_AN_FORCE_DISABLE"] * 2
    assert ports[152]["$LOOPBACK_MODE"] == "BF_LPBK_MAC_NEAR"
    assert device.read_table("classify.other_pipes") == {(256,): ("relay", (RECIRCULATION_PORT,))}
    assert sorted(server.multicast["$pre.mgid"]) == [(512 + n,) for n in (128, 140, 141, 160, 256)]


def test_the_registers_stay_in_their_pipe_when_most_hosts_move_to_another(server, device):
    Controller(rack_with(), device)
    Controller(rack_with(servers=[{"port": port} for port in (17, 18, 19)]), device)
    assert device.read_table("classify.other_pipes").keys() == {(256,), (260,), (264,)}


def test_a_port_that_was_not_enabled_and_a_link_that_is_down_are_told(server, device):
    server.ports.broken.add(136)
    with pytest.raises(RackSchedError, match="could not enable port 3 for s2"):
        Controller(rack_with(), device)
    server.ports.broken, server.ports.unplugged = set(), {140}
    assert Controller(rack_with(), device).status()["links_down"] == ["s3"]


def test_a_large_register_is_read_in_parts(server, device):
    Controller(rack_with(), device).sweep()
    assert server.largest_read == 1024


def test_a_new_anycast_address_fits_the_full_tables(server, device):
    controller = Controller(rack_with(), device)
    moved = rack_with(services=[{"name": controller.rack.services[0].name, "address": "10.0.0.9"}])
    assert controller.apply(moved, dry_run=False)["applied"]
    assert [key[0] & 255 for key in device.read_table("classify.request_class")] == [9]


@pytest.mark.parametrize("keys", [{"k": 3}, {"l4_port": 9000}])
def test_another_racks_program_is_noticed(device, keys):
    with pytest.raises(RackSchedError, match="another program"):
        Controller(rack_with(**keys), device)


def test_threads_never_start_two_transfers_of_one_table(device):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(device.read_counter, ["tally.scheduled"] * 100)) == [[0] * 12] * 100


def test_a_locked_switch_is_lost_only_for_now(server, device):
    server.locked = True
    with pytest.raises(SwitchLost):
        device.read_counter("tally.scheduled")


def test_a_switch_that_has_gone_is_reported_as_lost(server, device):
    server.close()
    with pytest.raises(SwitchLost):
        device.read_counter("tally.scheduled")
    with pytest.raises(SwitchLost, match="is bf_switchd running"):
        BfrtDevice(server.address, "tofino")
