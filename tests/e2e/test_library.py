import asyncio
import os
import random
from contextlib import asynccontextmanager

import pytest

from racksched import DeadlineExceeded, HandlerError, InputError, Overloaded
from tests.compiler.programs import needs_cc
from tests.support.tools import needs_testbed, racksched_json

pytestmark = needs_testbed


@asynccontextmanager
async def serving(rack, handler, **options):
    servers = [rack.server(server.name, handler, **options) for server in rack.rack.servers]
    tasks = [asyncio.create_task(server.serve()) for server in servers]
    async with rack.client() as client:
        yield client
    for task in tasks:
        task.cancel()


async def handle(request):
    if request.payload == b"raise":
        raise KeyError("no such thing")
    if request.payload == b"hang":
        await request.work(3600)
    return request.server.encode() if request.payload == b"who" else request.payload[::-1]


def process_id(request):
    if request.payload == b"crash":
        os._exit(1)
    return str(os.getpid()).encode()


def test_calls_give_results_and_errors_and_leave_no_entry(start_rack):
    rack = start_rack(servers=4, agents=False)
    large = random.Random(1).randbytes(50_000)

    async def main():
        async with serving(rack, handle) as client:
            assert await client.call(large) == large[::-1]
            assert await client.call(b"") == b""
            with pytest.raises(HandlerError, match="KeyError: 'no such thing'"):
                await client.call(b"raise")
            with pytest.raises(InputError, match="too long"):
                await client.call(large * 4)
            related = client.related(20)
            assert len(set(await asyncio.gather(*(related.call(b"who") for _ in range(20))))) == 1
            async with asyncio.timeout(5):  # well before the sweep would hide a leak
                while (await asyncio.to_thread(rack.status))["entries"]:
                    pass

    asyncio.run(main())


def test_a_caller_sees_its_deadline_and_an_overload(start_rack):
    rack = start_rack(
        servers=1, workers=1, scheduler={"max_queue": 1, "discipline": "fcfs"}, agents=False
    )

    async def main():
        async with serving(rack, handle) as client:
            assert await client.call(b"up") == b"pu"
            with pytest.raises(DeadlineExceeded):
                await client.call(b"hang", deadline=0.3)
            assert await client.call(b"free again") == b"niaga eerf"
            calls = [asyncio.ensure_future(client.call(b"hang")) for _ in range(3)]
            with pytest.raises(Overloaded):
                await next(asyncio.as_completed(calls))
            for call in calls:
                call.cancel()

    asyncio.run(main())


def test_plain_handlers_run_in_other_processes_and_survive_a_crash(start_rack):
    rack = start_rack(
        servers=1, workers=2, agents=False, timing={"deadline": "60s", "retry": "0.2s"}
    )

    async def main():
        async with serving(rack, process_id, processes=True) as client:
            before = int(await client.call(b""))
            with pytest.raises(HandlerError, match="BrokenProcessPool"):
                await client.call(b"crash")
            assert len({before, int(await client.call(b"")), os.getpid()}) == 3

    asyncio.run(main())


@needs_cc
def test_a_c_handler_that_crashes_takes_down_only_its_own_server(tmp_path):
    (tmp_path / "code.c").write_text(
        """#include <racksched.h>
        #include <stdlib.h>
        #include <string.h>
        racksched_code handle_setup(const char *server, void **context) {
            *context = strcmp(server, "s2") ? "well" : NULL;
            return RACKSCHED_OK;
        }
        racksched_code handle(racksched_request *request, void *context) {
            if (!context) abort();
            return racksched_reply(request, context, 4);
        }"""
    )
    (path := tmp_path / "rack.yaml").write_text(
        "servers: 2\nworkers: 1\ntiming: {deadline: 1s}\nservices: [{handler: 'code.c:handle'}]\n"
    )
    flags = "--switch", "builtin", "--time-scale", 400, "--duration", 1
    figures = racksched_json("run", path, *flags, status=1)
    crashes = [each for each in figures["problems"] if "crashed" in each]
    assert crashes == ["s2 crashed in its handler, with SIGABRT"] and figures["per_server"]["s1"]
