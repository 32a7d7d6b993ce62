"""The BF Runtime back end, through P4 Studio's own client."""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from racksched import InputError, RackSchedError, load_rack
from racksched.codegen.compilers import compile_program
from racksched.codegen.contract import CONTROL_ETHERTYPE
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.controller.bfrt import BfrtDevice
from racksched.controller.controller import Controller
from racksched.controller.device import SwitchLost
from racksched.switches.pipeline import Pipeline
from tests.support.bfrt_server import BfrtServer, device_port
from tests.support.dataplane import Clock, Harness
from tests.support.tools import needs_tofino
from tests.support.waiting import wait_for

PORT_SCHEMA = Path(os.environ.get("SDE_INSTALL", ""), "share/bf_rt_shared/bf_rt_port_tf1.json")
pytestmark = [
    needs_tofino,
    pytest.mark.skipif(not PORT_SCHEMA.is_file(), reason="$SDE_INSTALL has no BF Runtime"),
    pytest.mark.skipif(os.geteuid() != 0, reason="CPU packets need root"),
]
CPU_PORT, RECIRCULATION_PORT = 320, 196


def rack_with(**keys):
    switch = {"target": "tofino", "cpu_port": CPU_PORT, "cpu_interface": "lo", "fec": "rs"}
    uplink = {"address": "10.0.0.254", "mac": "02:00:00:00:00:fe", "port": 9}
    return load_rack(
        **{"servers": 3, "switch": switch, "uplink": uplink, "req_table": {"slots": 1024}} | keys
    )


@pytest.fixture
def server():
    program = generate(rack_with(), "tofino")
    schema = (compile_program(program).folder / "out/bfrt.json").read_bytes()
    with closing(
        BfrtServer(Pipeline(program.files, ENTRY_FILE), schema, PORT_SCHEMA.read_bytes())
    ) as made:
        yield made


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
    settings = {
        key[0]: {f.str_val or f.bool_val for f in data.fields} for key, data in server.ports.items()
    }
    assert settings == {
        port: {"BF_SPEED_100G", "BF_FEC_TYP_REED_SOLOMON", True}
        for port in (128, 132, 136, 140, 160)
    }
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
    ("port", "message"), [(17, "s3 .port 17. is in pipe 2"), (40, "no port 40 for s3")]
)
def test_a_port_that_cannot_work_is_refused_before_anything_is_written(
    server, device, port, message
):
    with pytest.raises(InputError, match=message):
        Controller(rack_with(servers=["s1", "s2", {"port": port}]), device)
    assert not server.ports and not any(t.rows for t in server.pipeline.state.tables.values())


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
