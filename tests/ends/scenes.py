"""What test_machines.py runs in processes of their own. It imports little, to start quickly."""

import asyncio
import os
import shutil
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from racksched import Client, Server, load_rack
from racksched.protocol import wire
from racksched.protocol.wire import Header, PacketType
from tests.ends.clients import client_of
from tests.ends.relay import Relay, bound, rack_keys, serving, until
from tests.support.waiting import wait_for

TIMING = {"retry": "50ms", "deadline": "20s", "max_age": "100s"}


async def echo(request):
    return request.payload


@contextmanager
def running(server):
    """Serves in a thread, which lasts until the server is stopped or the process ends."""
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    yield
    assert thread.is_alive()


def configure(program, words):
    found = shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin:/sbin")
    subprocess.run([found, *words.split()], check=True)


def lower_the_mtu(kind):
    """The relay drops what would have been fragmented, as the switch does."""
    mtu, lower_on = 1500, None

    def set_mtu(value):
        nonlocal mtu
        mtu = value
        configure("ip", f"link set lo up mtu {value}")

    def drops(header, payload):
        nonlocal lower_on
        if header.type == lower_on:
            lower_on = None
            set_mtu(mtu - 500)
        return 20 + 8 + wire.HEADER_SIZE + len(payload) > mtu

    set_mtu(1500)
    payload = bytes(range(200)) * 14
    with (
        Relay(drops, timing=TIMING) as relay,
        running(Server(relay.rack, "s1", echo, endpoints=kind)),
        client_of(kind, relay.rack) as client,
    ):
        assert client.call(payload) == payload
        set_mtu(1450)
        assert client.call(payload) == payload
        # While a request is on its way, and then while its reply is.
        for lower_on in (PacketType.FIRST, PacketType.REPLY_KEEP):
            assert client.call(payload) == payload and lower_on is None


def udp_counts():
    lines = Path("/proc/net/snmp").read_text().splitlines()
    names, values = (line.split() for line in lines if line.startswith("Udp:"))
    return {name: int(value) for name, value in zip(names[1:], values[1:], strict=True)}


def send_through_a_slow_card(kind):
    """A rate limit holds each packet, and so its share of the send buffer, as a real card does."""
    configure("ip", "link set lo up mtu 1500")
    longest, messages = bytes(wire.MAX_PAYLOAD), 8

    async def long_reply(request):
        return longest

    def all_leave(send, pause=lambda: None):
        configure("tc", "qdisc add dev lo root tbf rate 10mbit burst 16k limit 64m")
        before = udp_counts()
        for number in range(messages):
            send(number)
        goal = before["OutDatagrams"] + messages * wire.MAX_PACKETS
        wait_for(lambda: pause() or udp_counts()["OutDatagrams"] >= goal, timeout=20)
        assert udp_counts()["SndbufErrors"] > before["SndbufErrors"], "the buffer never filled"
        configure("tc", "qdisc del dev lo root")

    with bound() as switch:
        timing = {"retry": "100s", "heartbeat": "100s", "dead_after": "600s", "deadline": "200s"}
        rack = load_rack(**rack_keys(switch, timing=timing))
        with running(Server(rack, "s1", long_reply, endpoints=kind)):
            _, server = switch.recvfrom(2048)
            all_leave(lambda n: switch.sendto(wire.encode(Header(request_id=n)), server))
        with client_of(kind, rack) as client:
            all_leave(lambda _: client.start(longest), lambda: client.wait(0.01))


class Unprivileged(socket.socket):
    """As on a machine with the long-standing default for `rmem_max`."""

    def setsockopt(self, level, name, value):
        if name not in (socket.SO_RCVBUF, socket.SO_SNDBUF):
            raise PermissionError
        super().setsockopt(level, name, min(value, 212_992))


def serve_with_a_small_buffer(kind):
    async def main():
        async with serving(relay, echo, Unprivileged, endpoints=kind) as (client, _):
            assert await client.call(b"hi") == b"hi"

    with Relay(servers=2, timing=TIMING) as relay:
        asyncio.run(main())


def overflow_a_clients_small_buffer():
    async def main(switch):
        rack = load_rack(**rack_keys(switch, timing=TIMING))
        async with Client(rack, open_socket=Unprivileged) as client:
            call = asyncio.create_task(client.call(b""))
            await until(lambda: client.retries)
            print("nothing was dropped yet", file=sys.stderr, flush=True)
            _, caller = switch.recvfrom(2048)
            for _ in range(1000):
                switch.sendto(bytes(1400), caller)
            retries = client.retries
            await until(lambda: client.retries > retries)
            call.cancel()

    with bound() as switch:
        asyncio.run(main(switch))
