"""Both servers remember as many answers as the manual says, whatever else they hold."""

import asyncio

import pytest

from racksched import Server, load_rack
from racksched.protocol import tuning, wire
from racksched.protocol.wire import Header, PacketType, Status
from tests.ends.loopback import IN_CI, KINDS
from tests.ends.relay import PATIENCE, bound, rack_keys

TIMING = {"deadline": "400s", "max_age": "800s"}
AT_ONCE = 32  # packets, which even a small socket buffer holds


class Switch:
    def __init__(self, sock, server):
        self._socket, self._server = sock, server

    def send(self, request_id, payload=b"", **fields):
        packet = wire.encode(Header(request_id=request_id, **fields), payload)
        self._socket.sendto(packet, self._server)

    async def receive(self, reports=False):
        while True:
            data = await asyncio.get_running_loop().sock_recv(self._socket, 2048)
            header, payload = wire.decode(data)
            if reports or header.type != PacketType.REPORT:
                return header.status, payload


def converse(kind, handler, conversation):
    """Runs `conversation` with a `Switch` to one server, of two workers."""

    async def main(sock):
        rack = load_rack(**rack_keys(sock, workers=2, timing=TIMING))
        serving = asyncio.create_task(Server(rack, "s1", handler, endpoints=kind).serve())
        switch = Switch(sock, (rack.servers[0].address, sock.getsockname()[1]))
        async with asyncio.timeout(5 * PATIENCE):
            await switch.receive(reports=True)
            await conversation(switch)
        serving.cancel()

    with bound() as sock:
        sock.setblocking(False)
        asyncio.run(main(sock))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.full
@pytest.mark.ci
def test_a_server_remembers_200_000_answers(kind):
    runs, size = [], 300

    async def handler(request):
        runs.append(request.request_id)
        return bytes(size)

    async def conversation(switch):
        for first in range(0, tuning.MAX_RECORDS, AT_ONCE):
            for request_id in range(first, first + AT_ONCE):
                switch.send(request_id)
            for _ in range(AT_ONCE):
                await switch.receive()
        switch.send(0, type=PacketType.RETRY)
        assert await switch.receive() == (Status.OK, bytes(size))

    converse(kind, handler, conversation)
    assert len(runs) == tuning.MAX_RECORDS == 200_000


@pytest.mark.parametrize("kind", [pytest.param("python", marks=IN_CI), KINDS[1]])
def test_large_queued_requests_push_out_no_answer_and_leave_room_for_new_ones(kind):
    runs, piece = [], bytes(wire.PACKET_PAYLOAD)

    async def handler(request):
        runs.append(request.request_id)
        if request.request_id == 2:
            await gate.wait()
        elif request.request_id > 2:
            await asyncio.Future()
        return bytes(22)

    async def conversation(switch):
        switch.send(1)
        await switch.receive()
        switch.send(2)
        long = {"packet_count": wire.MAX_PACKETS, "type": PacketType.RETRY}
        for request_id in range(3, 3 + tuning.MAX_BYTES // wire.MAX_PAYLOAD + 10):
            for index in range(wire.MAX_PACKETS):
                # Asking for a receipt now and then keeps this from outrunning the server.
                asks = index % AT_ONCE == AT_ONCE - 1
                flags = wire.FLAG_SELECTIVE if asks else 0
                switch.send(request_id, piece, packet_index=index, flags=flags, **long)
                if asks:
                    assert (await switch.receive())[0] == Status.RECEIPT
        gate.set()
        assert await switch.receive() == (Status.OK, bytes(22))
        switch.send(1, type=PacketType.RETRY)
        assert await switch.receive() == (Status.OK, bytes(22))

    gate = asyncio.Event()
    converse(kind, handler, conversation)
    assert runs.count(1) == 1
