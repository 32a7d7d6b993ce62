"""One end of an echo: KIND ROLE RACK. It uses only what the first release had."""

import asyncio
import sys
import time

from racksched import Client, Server, load_rack

CALLERS = 32
SECONDS = 1.0
PAYLOAD = bytes(32)


async def echo(request):
    return request.payload


async def count_calls(call):
    async def caller():
        made = 0
        while time.monotonic() < end:
            assert await call(PAYLOAD) == PAYLOAD
            made += 1
        return made

    await call(PAYLOAD)
    end = time.monotonic() + SECONDS
    print(sum(await asyncio.gather(*(caller() for _ in range(CALLERS)))) / SECONDS)


async def racksched_client(rack):
    async with Client(rack) as client:
        await count_calls(client.call)


async def grpc_end(role, address):
    import grpc

    async def answer(request, context):
        return request

    if role == "call":
        async with grpc.aio.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
            await channel.channel_ready()
            return await count_calls(channel.unary_unary("/bench/echo"))
    methods = {"echo": grpc.unary_unary_rpc_method_handler(answer)}
    server = grpc.aio.server(handlers=[grpc.method_handlers_generic_handler("bench", methods)])
    server.add_insecure_port(address)
    await server.start()
    await server.wait_for_termination()


if __name__ == "__main__":
    kind, role, path = sys.argv[1:]
    rack = load_rack(path)
    if kind == "grpc":
        asyncio.run(grpc_end(role, f"{rack.servers[0].address}:7500"))
    elif role == "serve":
        Server(rack, "s1", echo).run()
    else:
        asyncio.run(racksched_client(rack))
