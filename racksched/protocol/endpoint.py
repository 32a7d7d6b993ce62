"""How clients and agents put RackSched packets on the network."""

import asyncio
import selectors
import socket
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from racksched.errors import RackSchedError
from racksched.protocol import wire
from racksched.protocol.signals import is_from_signal

T = TypeVar("T")
Address = tuple[str, int]
OpenSocket = Callable[[int, int, int], socket.socket]
# The payload is None for a packet that carries no request or reply, such as a TCP handshake's.
Received = tuple[wire.Header, bytes | None, Address]
_BURST = 64


class Endpoint(Protocol):
    def fileno(self) -> int: ...

    def send(self, header: wire.Header, payload: bytes, to: Address) -> None: ...

    def receive(self) -> Received | None:
        """None for a packet that is not ours. Raises BlockingIOError or MalformedPacket."""

    def close(self) -> None: ...


def bound_socket(open_socket: OpenSocket, kind: int, address: Address) -> socket.socket:
    """Binding first also means that nothing is sent from a machine that is not in the rack."""
    made = open_socket(socket.AF_INET, kind, 0)
    try:
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        made.bind(address)
    except OSError as error:
        made.close()
        raise RackSchedError(
            f"cannot use {address[0]}:{address[1]} ({error.strerror}); "
            "run this on the host that the rack file gives that address, once"
        ) from None
    made.setblocking(False)
    return made


class SocketEndpoint:
    def __init__(self, open_socket: OpenSocket, address: Address) -> None:
        self._socket = bound_socket(open_socket, socket.SOCK_DGRAM, address)
        self.fileno = self._socket.fileno
        self.close = self._socket.close

    def send(self, header: wire.Header, payload: bytes, to: Address) -> None:
        try:  # noqa: SIM105 - a hot path
            self._socket.sendto(wire.encode(header, payload), to)
        except OSError:
            pass  # the same as a loss further on, which a retry mends

    def receive(self) -> Received:
        data, sender = self._socket.recvfrom(2048)
        return *wire.decode(data), sender


def read_burst(endpoint: Endpoint, handle: Callable[..., None]) -> int:
    """Pass what is waiting to `handle`. Returns how many packets were malformed."""
    malformed = 0
    for _ in range(_BURST):
        try:
            received = endpoint.receive()
        except wire.MalformedPacket:
            malformed += 1
        except OSError:
            break
        else:
            if received:
                handle(*received)
    return malformed


def run_precisely(main: Coroutine[Any, Any, T], *, outlive_tasks: bool = False) -> T:
    """`asyncio.run` on select(), since epoll rounds timers up to a millisecond.

    With `outlive_tasks`, another task that calls `sys.exit` ends only itself.
    """

    def complain(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        # A signal's exit lands in whichever task is running, which is no fault of that task.
        if not isinstance(context.get("exception"), SystemExit | KeyboardInterrupt):
            loop.default_exception_handler(context)

    def make_loop() -> asyncio.AbstractEventLoop:
        loop = asyncio.SelectorEventLoop(selectors.SelectSelector())
        loop.set_exception_handler(complain)
        return loop

    with asyncio.Runner(loop_factory=make_loop) as runner:
        if not outlive_tasks:
            return runner.run(main)
        task = runner.get_loop().create_task(main)

        async def wait() -> T:
            return await task

        while True:
            try:
                return runner.run(wait())
            except SystemExit as error:
                if task.done() or is_from_signal(error):
                    raise
