"""An independent P4Runtime client drives both software switches. It needs a new protobuf."""

import asyncio
from contextlib import closing

import pytest

from racksched import load_rack
from racksched.codegen.contract import ControlOp
from racksched.codegen.generate import generate
from racksched.controller.connect import build_for_builtin
from racksched.controller.control_packets import control_frame
from racksched.tables.ports import SOFTWARE_CPU_PORT
from tests.conftest import bench_network
from tests.support.dataplane import Bench
from tests.support.tools import BUILTIN, XDP

fy = pytest.importorskip("finsy", reason="finsy is missing: `make test-newest` runs its tests")
FRAME = bytes.fromhex("020000000001 020000000002 0800 4500001400000000403d0000 0a000401 0a000909")


def route(port):
    return fy.P4TableEntry(
        "route",
        match=fy.P4TableMatch(address="10.0.9.0/24"),
        action=fy.P4TableAction("to_host", port=port, mac=7),
    )


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


async def drive(bench, program, folder):
    p4info, config = build_for_builtin(program)
    # The program has no controller headers, and finsy wants to be told so.
    for number, name in enumerate(("packet_in", "packet_out"), start=0x04000001):
        preamble = p4info.controller_packet_metadata.add().preamble
        preamble.id, preamble.name, preamble.alias = number, name, name
    (folder / "p4info.txtpb").write_text(str(p4info))
    options = fy.SwitchOptions(p4info=folder / "p4info.txtpb", p4blob=config, device_id=0)
    loop, wire = asyncio.get_running_loop(), bench.sockets[3]
    wire.setblocking(False)
    second = fy.Switch("second", bench.address, options(initial_election_id=5))
    async with fy.Switch("first", bench.address, options) as first:
        control = fy.P4TableEntry(
            "control_port",
            match=fy.P4TableMatch(port=SOFTWARE_CPU_PORT),
            action=fy.P4TableAction("accept_control", port=SOFTWARE_CPU_PORT),
        )
        routed = fy.P4TableEntry(
            "macs",
            match=fy.P4TableMatch(mac=int.from_bytes(FRAME[:6])),
            action=fy.P4TableAction("NoAction"),
        )
        await first.insert([route(3), control, routed])
        (found,) = [each async for each in first.read(fy.P4TableEntry("route"))]
        assert (found.match, found.action) == (
            fy.P4TableMatch(address=(0x0A000900, 24)),
            route(3).action,
        )
        constant = [each async for each in first.read(fy.P4TableEntry("request_role"))]
        assert len(constant) == 3
        await first.modify([fy.P4RegisterEntry("copy_1.loads", index=1, data=9)])
        cell = fy.P4RegisterEntry("copy_1.loads", index=1)
        assert [each.data async for each in first.read(cell)] == [9]

        packets = aiter(first.read_packets())
        await first.write([fy.P4PacketOut(FRAME)])
        assert (await asyncio.wait_for(loop.sock_recv(wire, 2048), 60))[14:] == FRAME[14:]
        await first.modify([route(SOFTWARE_CPU_PORT)])
        arriving = asyncio.ensure_future(anext(packets))
        await asyncio.sleep(0)
        wire.send(FRAME)
        assert (await asyncio.wait_for(arriving, 60)).payload[14:] == FRAME[14:]
        await first.write([fy.P4PacketOut(control_frame(ControlOp.READ_LOAD, 0, 1))])
        assert (await asyncio.wait_for(anext(packets), 60)).payload[16:18] == b"\0\x09"

        await second.__aenter__()
        assert first.is_primary and not second.is_primary
    try:
        await until(lambda: second.is_primary)
        await second.delete([route(3)])
        assert [each async for each in second.read(fy.P4TableEntry("route"))] == []
    finally:
        await second.__aexit__(None, None, None)


@pytest.mark.parametrize("switch", [BUILTIN, XDP])
def test_finsy_loads_writes_reads_exchanges_packets_and_takes_over(switch, tmp_path):
    with bench_network() as network, closing(Bench(network, switch)) as bench:
        program = generate(load_rack(servers=2))
        # finsy gives a load ten seconds, in which a busy machine cannot also run clang.
        with closing(bench.connect()) as device:
            device.load(program)
        asyncio.run(drive(bench, program, tmp_path))
