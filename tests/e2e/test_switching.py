"""Real kernels' ordinary traffic, through each switch and beside scheduled requests."""

import asyncio
import random
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from racksched import load_rack
from racksched.base.frames import ETH_P_ALL, receive_frame, report_vlan_tags
from racksched.testbed.running import RunningRack
from racksched.testbed.settings import Setup
from racksched.testbed.testbed import Testbed
from tests.support.tools import BMV2_IN_FULL, BUILTIN, XDP
from tests.support.waiting import wait_for

HOSTS = ("c1", "s1", "s2")


@pytest.fixture(scope="module", params=[BUILTIN, XDP, BMV2_IN_FULL])
def testbed(request):
    with Testbed(Setup(load_rack(servers=2), request.param, agents=False)) as running:
        for host in HOSTS:
            assert shell(running, host, "ip link set eth0 mtu 1450") == 0
        yield running


def shell(testbed, host, script):
    return testbed.network.spawn(host, ["sh", "-ec", script], testbed.folder / "shell.log").wait()


def opened(testbed, host, family, kind):
    made = testbed.sockets(host)(family, kind, 0)
    made.settimeout(60)
    return made


def serving(testbed, meanwhile):
    """Echoes 2,800 bytes, which take two packets at the usual MTU and three at this one."""

    async def echo(request):
        return request.payload

    async def main():
        rack, payload = RunningRack(testbed), random.Random(1).randbytes(2800)
        servers = [asyncio.create_task(rack.server(name, echo).serve()) for name in HOSTS[1:]]
        await asyncio.to_thread(
            wait_for, lambda: all(s["state"] == "active" for s in testbed.status()["servers"])
        )
        other = asyncio.ensure_future(asyncio.to_thread(meanwhile))
        async with rack.client() as client:
            while True:
                assert await client.call(payload) == payload
                if other.done():
                    break
        for server in servers:
            server.cancel()
        return other.result()

    return asyncio.run(main())


def test_the_anycast_address_answers_ping(testbed):
    assert serving(testbed, lambda: shell(testbed, "c1", "ping -c 1 -w 60 10.0.0.1")) == 0


def test_a_kernels_tcp_transfer_works_beside_large_requests(testbed):
    data, address = random.Random(2).randbytes(1 << 20), (testbed.rack.server("s1").address, 5001)

    def transfer():
        with (
            opened(testbed, "s1", socket.AF_INET, socket.SOCK_STREAM) as listener,
            opened(testbed, "c1", socket.AF_INET, socket.SOCK_STREAM) as sender,
            ThreadPoolExecutor(1) as pool,
        ):
            listener.bind(address)
            listener.listen()
            sender.connect(address)
            pool.submit(sender.sendall, data)
            with listener.accept()[0] as receiver, receiver.makefile("rb") as stream:
                return stream.read(len(data))

    assert serving(testbed, transfer) == data


def test_ipv6_finds_its_neighbour(testbed):
    for number, host in enumerate(HOSTS[:2], 1):
        enable = "echo 0 > /proc/sys/net/ipv6/conf/eth0/disable_ipv6"
        assert (
            shell(testbed, host, f"{enable}; ip address add fd00::{number}/64 dev eth0 nodad") == 0
        )
    assert shell(testbed, "c1", "ping -6 -c 1 -w 60 fd00::2") == 0


@pytest.mark.parametrize("target", ["ffffffffffff", "01005e010203"], ids=["broadcast", "multicast"])
@pytest.mark.parametrize("tag", ["", "81000064"], ids=["untagged", "vlan 100"])
def test_a_flooded_frame_arrives_unchanged_once_and_never_comes_back(testbed, target, tag):
    def frame(sender, to, text):
        source = testbed.rack.client(sender) if sender == "c1" else testbed.rack.server(sender)
        return bytes.fromhex(to + source.mac.replace(":", "") + tag + "88b6") + text.ljust(50)

    def until(host, last):
        frames = iter(lambda: receive_frame(taps[host]), last)
        return [each for each in frames if b"flooded" in each]

    with ExitStack() as stack:
        taps = {}
        for host in HOSTS:
            taps[host] = stack.enter_context(
                opened(testbed, host, socket.AF_PACKET, socket.SOCK_RAW)
            )
            report_vlan_tags(taps[host])
            taps[host].bind(("eth0", ETH_P_ALL))
        taps["c1"].send(flooded := frame("c1", target, b"flooded"))
        taps["c1"].send(marker := frame("c1", target, b"marker"))
        assert [until(host, marker) for host in HOSTS[1:]] == [[flooded]] * 2
        taps["s1"].send(answer := frame("s1", target, b"marker"))
        assert until("c1", answer) == []
