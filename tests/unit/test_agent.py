"""The agent alone, on loopback, with the test in the switch's place."""

import asyncio
import socket
from contextlib import asynccontextmanager
from functools import partial

import pytest

from racksched import Client, InputError, Server, load_rack
from racksched.protocol import wire
from racksched.protocol.wire import Header, PacketType, Status
from tests.ends.loopback import KINDS


@pytest.fixture(autouse=True, params=KINDS)
def each_kind_of_server(request, monkeypatch):
    monkeypatch.setitem(globals(), "Server", partial(Server, endpoints=request.param))


class Peer:
    def __init__(self, sock, address):
        self.socket, self.address = sock, address
        self.calls, self.gate = [], asyncio.Event()

    async def handler(self, request):
        self.calls.append(request.payload)
        await self.gate.wait()
        return request.payload

    def send(self, payload=b"", **fields):
        self.socket.sendto(wire.encode(Header(**fields), payload), self.address)

    async def receive(self, *kinds):
        async with asyncio.timeout(60):
            while True:
                header, payload = wire.decode(
                    await asyncio.get_running_loop().sock_recv(self.socket, 2048)
                )
                if header.type in (kinds or (PacketType.REPLY, PacketType.REPLY_KEEP)):
                    return header, payload


@asynccontextmanager
async def agent(link_delay=0, **keys):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.2", 0))
        sock.setblocking(False)
        port = sock.getsockname()[1]
        hosts = [{"address": "127.0.0.3", "workers": 1}]
        rack = load_rack(
            servers=hosts, anycast="127.0.0.2", l4_port=port, link_delay=link_delay, **keys
        )
        peer = Peer(sock, ("127.0.0.3", port))
        peer.server = Server(rack, "s1", peer.handler)
        serving = asyncio.create_task(peer.server.serve())
        await peer.receive(PacketType.REPORT)
        yield peer
        serving.cancel()


def run(test):
    return lambda: asyncio.run(test())


@run
async def test_a_request_is_reassembled_and_its_duplicates_do_not_run():
    async with agent() as peer:
        for index in (2, 0, 0, 1, 1):
            peer.send(b"abc"[index : index + 1], packet_index=index, packet_count=3)
        peer.gate.set()
        header, payload = await peer.receive()
        assert (payload, header.flags) == (b"abc", wire.FLAG_IDLE)
        peer.send(b"a", type=PacketType.RETRY, packet_count=3)
        header, payload = await peer.receive()
        assert (payload, header.flags, peer.calls) == (b"abc", 0, [b"abc"])


@run
async def test_each_reply_carries_the_load_without_its_own_request():
    async with agent() as peer:
        for request_id in range(3):
            peer.send(request_id=request_id)
        peer.gate.set()
        replies = [(await peer.receive())[0] for _ in range(3)]
        assert [(each.load, each.flags) for each in replies] == [(2, 0), (1, 0), (0, 1)]


@run
async def test_a_server_that_has_not_replied_yet_reports_every_arrival():
    async with agent(timing={"heartbeat": "60s"}) as peer:
        for request_id in range(3):
            peer.send(request_id=request_id)
        assert [(await peer.receive(PacketType.REPORT))[0].load for _ in range(3)] == [1, 2, 3]


@run
async def test_heartbeats_repeat_the_load_that_a_lost_reply_carried():
    async with agent() as peer:
        peer.gate.set()
        peer.send()
        await peer.receive()
        assert (await peer.receive(PacketType.REPORT))[0].load == 0


@run
async def test_a_full_queue_refuses_at_once():
    async with agent(scheduler={"max_queue": 1}) as peer:
        for request_id in range(3):
            peer.send(request_id=request_id)
        header, _ = await peer.receive()
        assert (header.request_id, header.status, header.type) == (
            2,
            Status.OVERLOADED,
            PacketType.REPLY,
        )


@run
async def test_the_entry_is_kept_until_the_last_dependent_request_is_answered():
    async with agent() as peer:
        peer.gate.set()
        kinds = []
        for step in range(3):
            peer.send(step_index=step, step_count=3)
            kinds.append((await peer.receive())[0].type)
        assert kinds == [PacketType.REPLY_KEEP, PacketType.REPLY_KEEP, PacketType.REPLY]


@run
async def test_a_busy_server_hands_back_up_to_the_limit_but_never_a_retry():
    async with agent(policy="idle-first", hand_backs=1) as peer:
        peer.send(b"running", request_id=1)
        peer.send(b"handed", request_id=2)
        handed, payload = await peer.receive(PacketType.HAND_BACK)
        assert (handed.request_id, handed.hand_backs, payload) == (2, 1, b"handed")
        peer.send(b"duplicate", request_id=2)
        peer.send(b"retry", request_id=3, type=PacketType.RETRY)
        peer.socket.sendto(wire.encode(handed, payload), peer.address)
        peer.gate.set()
        assert [(await peer.receive())[1] for _ in range(3)] == [b"running", b"retry", b"handed"]


@run
async def test_a_server_far_from_the_switch_neither_hands_back_nor_offers_its_idle_worker():
    async with agent(policy="idle-first", link_delay="50s") as peer:
        for request_id in (1, 2):
            peer.send(request_id=request_id)
        load = 0
        while load < 2 * wire.PER_WORKER_SCALE:
            header, _ = await peer.receive(PacketType.REPORT, PacketType.HAND_BACK)
            assert header.type == PacketType.REPORT
            load = header.load
        peer.gate.set()
        replies = [(await peer.receive())[0] for _ in range(2)]
        assert [(each.request_id, each.flags) for each in replies] == [(1, 0), (2, 0)]


@run
async def test_garbage_is_counted_and_dropped():
    async with agent() as peer:
        peer.socket.sendto(b"\1\1", peer.address)
        for fields in (
            {"queue": 9},
            {"service": 9},
            {"packet_count": 0},
            {"type": PacketType.REPLY},
        ):
            peer.send(**fields)
        peer.gate.set()
        peer.send(b"good")
        assert (await peer.receive())[1] == b"good"
        assert peer.server.counts["malformed"] == 5


@pytest.mark.parametrize("kind", ["service", "queue", "locality"])
def test_an_unknown_name_in_a_call_lists_the_valid_ones(kind):
    rack = load_rack(servers=1, services=["a", "b"], queues=["a", "b"], localities=["a", "b"])
    with pytest.raises(InputError, match=f"unknown {kind} 'c'; choose from a, b"):
        asyncio.run(Client(rack).call(b"", **{kind: "c"}))
