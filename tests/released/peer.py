"""An application written for the first release: `peer.py client|server PORT`, on loopback."""

import asyncio
import json
import sys

from racksched import Client, HandlerError, Server, load_rack

SWITCH, SERVER, CLIENT = "127.0.0.2", "127.0.0.3", "127.0.0.4"
LONG = bytes(range(250)) * 6  # two packets each way
RESULTS = ["s1 slow: olleh", True, "KeyError: 'no such thing'", ["s1 fast: 1", "s1 fast: 2"]]


def rack_on(port):
    return load_rack(
        servers=[{"address": SERVER}],
        clients=[{"address": CLIENT, "id": 9}],
        anycast=SWITCH,
        l4_port=port,
        queues=["fast", "slow"],
        timing={"retry": "20s", "deadline": "60s"},
    )


async def handle(request):
    if request.payload == b"raise":
        raise KeyError("no such thing")
    if request.payload == LONG:
        return LONG[::-1]
    return f"{request.server} {request.queue}: ".encode() + request.payload[::-1]


async def call(rack):
    async with Client(rack) as client:
        results = [
            (await client.call(b"hello", queue="slow")).decode(),
            await client.call(LONG) == LONG[::-1],
        ]
        try:
            await client.call(b"raise")
        except HandlerError as error:
            results.append(str(error))
        related = client.related(2)
        return [*results, [(await related.call(step)).decode() for step in (b"1", b"2")]]


if __name__ == "__main__":
    role, rack = sys.argv[1], rack_on(sys.argv[2])
    if role == "server":
        Server(rack, "s1", handle).run()
    else:
        print(json.dumps(asyncio.run(call(rack))))
