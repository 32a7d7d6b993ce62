"""A whole service: run `shout.py RACK serve NAME` on each server, `shout.py RACK call TEXT`."""

import asyncio
import sys

from racksched import Client, Request, Server, load_rack


async def shout(request: Request) -> bytes:
    return request.payload.upper()


async def call(rack_file: str, text: str) -> None:
    async with Client(load_rack(rack_file)) as client:
        print((await client.call(text.encode(), deadline=2)).decode())


if __name__ == "__main__":
    _, path, role, word = sys.argv
    if role == "serve":
        Server(load_rack(path), word, shout).run()
    else:
        asyncio.run(call(path, word))
