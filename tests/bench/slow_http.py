"""An HTTP server with a chosen service time, and an open-loop client for it.

usage: slow_http.py serve PORT MEAN_MS | slow_http.py call ADDRESS RATE SECONDS
"""

import asyncio
import random
import socket
import statistics
import sys
import time


def serve(port, mean_ms):
    """Serves one connection at a time, each for an exponential time."""
    rng = random.Random(1)
    with socket.create_server(("", int(port)), backlog=1024) as listener:
        while True:
            with listener.accept()[0] as connection:
                if connection.recv(1024):
                    time.sleep(rng.expovariate(1000 / float(mean_ms)))
                    connection.sendall(b"HTTP/1.0 204 No Content\r\n\r\n")


async def call(address, rate, seconds):
    """Makes connections at Poisson times, and prints the p99 of their latency in milliseconds."""

    async def request(due):
        reader, writer = await asyncio.open_connection(address, 80)
        writer.write(b"GET / HTTP/1.0\r\n\r\n")
        assert (await reader.read()).startswith(b"HTTP/1.0 204")
        writer.close()
        return time.monotonic() - due

    rng, due, requests = random.Random(1), time.monotonic(), []
    for _ in range(round(float(rate) * float(seconds))):
        due += rng.expovariate(float(rate))
        await asyncio.sleep(due - time.monotonic())
        requests.append(asyncio.create_task(request(due)))
    print(1000 * statistics.quantiles(await asyncio.gather(*requests), n=100)[-1])


if __name__ == "__main__":
    role, *arguments = sys.argv[1:]
    if role == "serve":
        serve(*arguments)
    else:
        asyncio.run(call(*arguments))
