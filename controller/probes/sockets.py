"""Reaches a server through this host's own network stack, as the host deployment can."""

import asyncio
import os
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from racksched.controller.probes.questions import ProbeFailed, Target

_LARGEST_DATAGRAM = 65535
# Closing then sends a reset, so that probes leave nothing in TIME_WAIT at either end.
_DO_NOT_LINGER = struct.pack("ii", 1, 0)


class SocketConnection:
    """A `prober.Connection` over a connected socket."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected

    async def send(self, payload: bytes) -> None:
        """Send one datagram, or these bytes of the stream."""
        await asyncio.get_running_loop().sock_sendall(self._socket, payload)

    async def receive(self) -> bytes:
        """Return the next datagram or bytes, or nothing once the server has closed."""
        return await asyncio.get_running_loop().sock_recv(self._socket, _LARGEST_DATAGRAM)


@asynccontextmanager
async def connect_by_socket(target: Target, over_tcp: bool) -> AsyncIterator[SocketConnection]:
    """Connect to the target. Any error of the socket's is raised as ProbeFailed."""
    kind = socket.SOCK_STREAM if over_tcp else socket.SOCK_DGRAM
    try:
        with socket.socket(socket.AF_INET, kind) as opened:
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DO_NOT_LINGER)
            await asyncio.get_running_loop().sock_connect(opened, (target.address, target.port))
            yield SocketConnection(opened)
    except OSError as error:
        raise ProbeFailed(os.strerror(error.errno or 0).lower()) from None
