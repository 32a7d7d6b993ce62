"""A whole service, which answers each request with its text in capitals.

On each server, run:  python shout.py RACK_FILE serve SERVER_NAME
On a client, run:     python shout.py RACK_FILE call TEXT
"""

import asyncio
import sys

from racksched import Client, Request, Server, load_rack


async def shout(request: Request) -> bytes:
    """Answer one request."""
    return request.payload.upper()


async def call(rack_file: str, text: str) -> None:
    """Send the text to the rack, and print the reply."""
    async with Client(load_rack(rack_file)) as client:
        reply = await client.call(text.encode(), deadline=2)
    print(reply.decode())


if __name__ == "__main__":
    match sys.argv[1:]:
        case [rack_file, "serve", server_name]:
            Server(load_rack(rack_file), server_name, shout).run()
        case [rack_file, "call", text]:
            asyncio.run(call(rack_file, text))
        case _:
            sys.exit(__doc__)
