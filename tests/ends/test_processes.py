"""Servers as processes: signals, journals after a kill, and the released ends."""

import asyncio
import json
import os
import random
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from racksched import Client, HandlerError, load_rack
from racksched.protocol.synthetic import encode_work
from racksched.protocol.wire import PacketType
from racksched.server_agent.journal import Happened, read_journal
from racksched.server_agent.standalone import choose_engine
from tests.ends.loopback import KINDS, needs_compiler, synthetic_server
from tests.ends.relay import PATIENCE, Relay, until
from tests.ends.test_load import first_copies
from tests.support.tools import ROOT

TIMING = {"retry": "50ms", "heartbeat": "20ms", "deadline": "50s", "max_age": "100s"}
SERVER = """
import asyncio, sys
from racksched import Server, load_rack

async def leave():
    sys.exit(2)

async def handler(request):
    if request.payload == b"exit":
        await asyncio.create_task(leave())
    if len(request.payload) == 8:
        await request.work(int.from_bytes(request.payload) / 1e9)
        return b"s1"
    return request.payload[::-1]

Server(load_rack(sys.argv[1]), "s1", handler).run()
"""
NATIVE = """
import pathlib, socket, sys
from racksched import load_rack
from racksched.server_agent.native import NativeServers

path = pathlib.Path(sys.argv[1])
NativeServers(load_rack(path), {"s1": socket.socket}, journals=path.parent).run()
"""
CLIENT = """
import asyncio, sys
from racksched import Client, load_rack

async def main():
    async with Client(load_rack(sys.argv[1])) as client:
        for size in (8, 20_000):
            print(await client.call(bytes(size)))

asyncio.run(main())
"""
AGENT = ["-m", "racksched", "agent", "--host", "s1"]


@contextmanager
def python(words, relay, folder, code=None):
    (folder / "rack.yaml").write_text(json.dumps(relay.keys))
    env = os.environ | ({"PYTHONPATH": str(code)} if code else {})
    command = [sys.executable, *words, folder / "rack.yaml"]
    with subprocess.Popen(command, env=env, cwd=code, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


async def calls(rack, payloads, meanwhile=None):
    async with Client(rack) as client:
        replies = asyncio.gather(*map(client.call, payloads))
        if meanwhile:
            await meanwhile()
        return await replies


@pytest.mark.parametrize(
    "words",
    [["-c", SERVER], [*AGENT, "--endpoints", "python"], pytest.param(AGENT, marks=needs_compiler)],
    ids=["library", "python", "native"],
)
def test_sigterm_loses_nothing_that_was_queued(words, tmp_path):
    async def terminate():
        await until(lambda: len(relay.packets(PacketType.FIRST)) == 12)
        process.terminate()

    with Relay(timing=TIMING) as relay, python(words, relay, tmp_path) as process:
        relay.wait_for_servers()
        assert asyncio.run(calls(relay.rack, [encode_work(20_000)] * 12, terminate)) == [b"s1"] * 12
        assert (process.wait(PATIENCE), relay.members) == (0, [])


def test_a_task_that_exits_does_not_end_its_server_but_a_second_sigterm_does(tmp_path):
    async def main():
        async with Client(relay.rack) as client:
            with pytest.raises(HandlerError, match="SystemExit: 2"):
                await client.call(b"exit")
            long = asyncio.create_task(client.call(encode_work(60e6)))
            assert await client.call(b"up") == b"pu"
            process.terminate()
            await until(lambda: not relay.members)
            process.terminate()
            assert process.wait(PATIENCE) == -signal.SIGTERM
            long.cancel()

    with Relay(timing=TIMING) as relay, python(["-c", SERVER], relay, tmp_path) as process:
        relay.wait_for_servers()
        asyncio.run(main())


@needs_compiler
def test_a_native_journal_is_whole_after_a_kill_and_a_restart_adds_to_it(tmp_path):
    with Relay(timing=TIMING) as relay:
        for lives in (1, 2):
            with python(["-c", NATIVE], relay, tmp_path):
                asyncio.run(calls(relay.rack, [encode_work(0)]))
                for _ in range(7):  # past the end of the first mapping
                    asyncio.run(calls(relay.rack, [encode_work(0)] * 200))
            happened = [each.happened for each in read_journal(tmp_path / "s1.journal")]
            assert happened.count(Happened.ANSWERED) == 1401 * lives


def lossy():
    return Relay(first_copies(lambda header: header.packet_index % 5 == 0), timing=TIMING)


def test_a_released_server_answers_through_loss(released, tmp_path):
    payloads = [b"abc", random.Random(1).randbytes(20_000)]
    with lossy() as relay, python(["-c", SERVER], relay, tmp_path, released):
        relay.wait_for_servers()
        assert asyncio.run(calls(relay.rack, payloads)) == [each[::-1] for each in payloads]


@pytest.mark.parametrize("kind", KINDS)
def test_a_released_client_is_answered_through_loss(kind, released, tmp_path):
    with (
        lossy() as relay,
        synthetic_server(kind, relay.rack, "s1", tmp_path),
        python(["-c", CLIENT], relay, tmp_path, released) as client,
    ):
        assert client.communicate(timeout=PATIENCE)[0].split() == ["b's1'"] * 2
    assert {each.status for each in relay.packets(PacketType.REPLY, PacketType.REPLY_KEEP)} == {0}


def test_the_library_loads_no_grpc_scapy_or_mininet():
    script = "from racksched import Client, Server, load_rack; import sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "racksched.client.api" in modules
    assert not {name.partition(".")[0] for name in modules} & {"grpc", "scapy", "mininet"}


@needs_compiler
@pytest.mark.parametrize(
    ("service", "transport", "endpoints", "engine"),
    [
        ({}, "socket", None, "native"),
        ({"handler": "a.c:f"}, "socket", None, "native"),
        ({"handler": "a.py:f"}, "socket", None, "bridged"),
        ({"handler": "a.py:f"}, "socket", "python", "python"),
        ({"protocol": "tcp"}, "socket", None, "python"),
        ({}, "scapy", None, "python"),
    ],
)
def test_the_agent_uses_c_wherever_a_server_would(service, transport, endpoints, engine):
    rack = load_rack(servers=1, services=[{"name": "a"} | service])
    assert choose_engine(rack, transport, endpoints) == engine


def test_the_agent_serves_a_rack_files_python_handler(tmp_path):
    services = [{"name": "a", "handler": f"{ROOT}/examples/shout.py:shout"}]
    with Relay(timing=TIMING, services=services) as relay, python(AGENT, relay, tmp_path):
        relay.wait_for_servers()
        assert asyncio.run(calls(relay.rack, [b"abc"])) == [b"ABC"]


def test_a_server_needs_no_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    with Relay(timing=TIMING) as relay, python(["-c", SERVER], relay, tmp_path):
        relay.wait_for_servers()
        assert asyncio.run(calls(relay.rack, [b"abc"])) == [b"cba"]
