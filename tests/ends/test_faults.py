"""The library through forks, handlers that misbehave, surges and small MTUs."""

import asyncio
import multiprocessing
import os
import random
import socket
import threading
import time
from functools import partial

import pytest

from racksched import CallError, Client, HandlerError, InputError, Server
from racksched.protocol import wire
from tests.ends.loopback import KINDS
from tests.ends.relay import PATIENCE, Relay, bound, serving, until

PATIENT = {"deadline": "50s", "max_age": "100s"}


@pytest.fixture(autouse=True, params=KINDS)
def each_kind_of_server(request, monkeypatch):
    if request.param == "python":
        monkeypatch.setattr("tests.ends.relay.Server", partial(Server, endpoints="python"))


async def echo(request):
    return request.payload


@pytest.mark.parametrize("already_open", [False, True])
def test_each_process_gets_its_own_replies_after_a_fork(already_open):
    def child(client, name):
        async def calls():
            if not already_open:
                await client.__aenter__()
            payloads = [f"{name} {number}".encode() for number in range(20)]
            assert [await client.call(each, deadline=20) for each in payloads] == payloads

        asyncio.run(calls())

    async def main():
        async with serving(relay, echo) as (opened, _):
            client = opened if already_open else Client(relay.rack)
            fork = multiprocessing.get_context("fork")
            children = [fork.Process(target=child, args=(client, name)) for name in "abc"]
            for each in children:
                each.start()
            await until(lambda: not any(each.is_alive() for each in children))
            assert [each.exitcode for each in children] == [0, 0, 0]
            assert await opened.call(b"parent") == b"parent"

    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())
    assert len({header.request_id for header, _ in relay.seen}) == 61


def test_a_child_that_closed_what_it_inherited_keeps_the_files_that_it_opens():
    def child(client, inherited):
        for number in inherited:
            os.dup2(os.open(os.devnull, os.O_RDONLY), number)
        assert asyncio.run(client.call(long, deadline=20)) == long
        assert all(os.read(number, 1) == b"" for number in inherited)

    def open_socket(*arguments):
        opened.append(socket.socket(*arguments))
        return opened[-1]

    async def main():
        async with serving(relay, echo), Client(relay.rack, open_socket=open_socket) as client:
            await client.call(long)  # for which it opens a socket to ask about the MTU
            arguments = client, [each.fileno() for each in opened]
            process = multiprocessing.get_context("fork").Process(target=child, args=arguments)
            process.start()
            await until(lambda: not process.is_alive())
            assert (process.exitcode, len(opened)) == (0, 2)

    opened, long = [], bytes(2000)
    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())


def test_the_ends_pass_over_a_stock_service():
    async def main():
        async with serving(relay, echo) as (client, _):
            assert await client.call(b"hi") == b"hi"
            with pytest.raises(InputError, match="web does not speak"):
                await client.call(b"", service="web")

    with bound("127.0.1.1") as stock_server:
        web = {"name": "web", "speaks": "tcp", "l4_port": stock_server.getsockname()[1]}
        with Relay(timing=PATIENT, services=[web, {"name": "own"}]) as relay:
            asyncio.run(main())


class Unprintable(Exception):
    def __str__(self):
        raise SystemExit


ERRORS = {
    kind.__name__.encode(): kind
    for kind in (SystemExit, KeyboardInterrupt, GeneratorExit, asyncio.CancelledError, Unprintable)
}


def raise_it(request):
    if request.payload == b"StopIteration":
        raise StopIteration
    if request.payload in ERRORS:
        raise ERRORS[request.payload]
    return b"1"


async def raise_it_async(request):
    return raise_it(request)


@pytest.mark.parametrize(
    ("handler", "options"),
    [
        (raise_it, {}),
        (raise_it_async, {}),
        (raise_it, {"processes": True}),
        (lambda request: b"1", {"cost": raise_it}),
    ],
    ids=["thread", "coroutine", "process", "cost"],
)
def test_whatever_a_users_code_raises_the_caller_is_told_and_the_worker_is_free(handler, options):
    async def main():
        async with serving(relay, handler, **options) as (client, [server]):
            for name in (*ERRORS, b"StopIteration"):
                with pytest.raises(HandlerError, match=name.decode()):
                    await client.call(name)
                assert await client.call(b"") == b"1"
            assert (server.counts["failed"], server.counts["served"]) == (6, 12)

    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())


def test_awaiting_a_cancelled_task_leaks_no_worker():
    async def handler(request):
        task = asyncio.create_task(asyncio.sleep(0, b"fine"))
        if request.payload:
            task.cancel()
        return await task

    async def main():
        async with serving(relay, handler) as (client, _):
            for _ in range(6):
                with pytest.raises(HandlerError, match="CancelledError"):
                    await client.call(b"bad", deadline=20)
            assert await client.call(b"") == b"fine"

    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())


def test_a_handler_is_cancelled_when_its_caller_goes_even_while_it_is_preempted():
    started, cancelled = [], []

    async def handler(request):
        started.append(request.payload)
        try:
            await request.work(3600 if request.payload else 0)
        except asyncio.CancelledError:
            cancelled.append(request.payload)
            raise
        return b"done"

    async def main():
        async with serving(relay, handler) as (client, [server]):
            async with Client(relay.rack) as closing:
                calls = [asyncio.create_task(client.call(b"%d" % number)) for number in range(3)]
                orphan = asyncio.create_task(closing.call(b"closed"))
                await until(lambda: len(started) == 4)
            for call in calls:
                call.cancel()
            await until(lambda: server.counts.get("cancelled") == 4)
            assert sorted(cancelled) == sorted(started)
            assert await client.call(b"") == b"done"
            with pytest.raises(CallError, match="closed"):
                await orphan

    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())


def test_a_thread_keeps_its_worker_until_it_really_ends():
    gate, started = threading.Event(), []

    def handler(request):
        started.append(request.payload)
        return bytes(gate.wait(PATIENCE))

    async def main():
        async with serving(relay, handler) as (client, [server]):
            first = asyncio.create_task(client.call(b"first"))
            await until(lambda: started)
            first.cancel()
            with pytest.raises(TimeoutError):
                await client.call(b"second", deadline=0.02)
            await until(lambda: server.counts.get("expired"))
            gate.set()
            await client.call(b"third")
            assert (started, server.counts["cancelled"]) == ([b"first", b"third"], 0)

    with Relay(timing=PATIENT) as relay:
        asyncio.run(main())


async def sleeps(request):
    await asyncio.sleep(0.1)
    return b""


async def works(request):
    await request.work(0.1)
    return b""


@pytest.mark.full
@pytest.mark.parametrize("handler", [sleeps, works, lambda request: time.sleep(0.1) or b""])
def test_every_call_succeeds_once_a_surge_is_over(handler):
    async def call_at(client, delay):
        await asyncio.sleep(delay)
        try:
            return await client.call(b"", deadline=1) == b""
        except CallError:
            return False

    async def main():
        async with serving(relay, handler) as (client, _):
            times = [n / 60 for n in range(300)] + [5 + n / 15 for n in range(90)]
            return await asyncio.gather(*(call_at(client, each) for each in times))

    with Relay(servers=3) as relay:
        results = asyncio.run(main())
    assert sum(results[300:]) == 90
    assert sum(results[:300]) >= 0.85 * 150


def narrow(mtu):
    """Makes sockets whose routes have this MTU."""

    class Narrow(socket.socket):
        def getsockopt(self, level, name):
            found = super().getsockopt(level, name)
            return min(found, mtu) if (level, name) == (socket.IPPROTO_IP, 14) else found

    return Narrow


@pytest.mark.parametrize("mtu", [1450, 576])
def test_packets_fit_the_path(mtu):
    room = mtu - 28 - wire.HEADER_SIZE

    async def doubles(request):
        return request.payload * 2

    async def main():
        async with serving(relay, doubles, narrow(mtu)) as (client, _):
            for size in (room + 1, 1400, 2800, 64 * room):
                payload = random.Random(size).randbytes(size)
                assert await client.call(payload, deadline=20) == payload * 2
            with pytest.raises(HandlerError, match=f"limit of {128 * room}"):
                await client.call(bytes(64 * room + 1))
            with pytest.raises(InputError, match=f"MTU; send at most {128 * room}"):
                await client.call(bytes(128 * room + 1))

    with Relay(lambda header, payload: len(payload) > room, timing=PATIENT) as relay:
        asyncio.run(main())


def test_a_higher_priority_preempts_work_and_the_work_then_goes_on():
    order = []

    async def handler(request):
        order.append(request.queue)
        while request.queue == "low" and "high" not in order:
            await request.work(0.01)
        order.append(request.queue)
        return b""

    async def main():
        async with serving(relay, handler) as (client, _):
            await asyncio.gather(client.call(b"", queue="low"), client.call(b"", queue="high"))

    queues = [{"name": "low"}, {"name": "high", "priority": 1}]
    with Relay(timing=PATIENT, queues=queues, scheduler={"discipline": "fcfs"}) as relay:
        asyncio.run(main())
    assert order == ["low", "high", "high", "low"]


def test_many_long_requests_start_at_once():
    async def main():
        async with serving(relay, echo) as (client, _):
            payloads = [bytes([n]) * wire.MAX_PAYLOAD for n in range(4)]
            assert await asyncio.gather(*map(client.call, payloads)) == payloads

    with Relay(timing=PATIENT, workers=4) as relay:
        asyncio.run(main())
