"""How the Python clients and servers put packets on the network, and the loop that they run on."""

import asyncio
import socket
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

from racksched.errors import RackSchedError
from racksched.protocol import tuning, wire
from racksched.protocol.buffers import Sender, ask_for_buffers, warn_if_small
from racksched.protocol.selector import PreciseSelector
from racksched.protocol.signals import is_from_signal

T = TypeVar("T")
Address = tuple[str, int]
# Takes the arguments of `socket.socket`. The testbed passes one that opens on an emulated host.
OpenSocket = Callable[[int, int, int], socket.socket]
# A header, a payload and a sender. The payload is None for a packet that carries no request or
# reply, such as one of a TCP handshake.
Received = tuple[wire.Header, bytes | None, Address]
READ_SIZE = 2048  # more than the largest packet, so that a longer one is seen to be too long


class Endpoint(Protocol):
    """A local address and port, over one transport: plain UDP, or UDP or TCP built by Scapy."""

    def fileno(self) -> int:
        """Return a descriptor that is readable when a packet waits."""

    def send(self, header: wire.Header, payload: bytes, to: Address) -> None:
        """Send a packet, or drop it if it cannot be sent. The header may be changed afterwards."""

    def receive(self) -> Received | None:
        """Return the next packet, or None if it is another's.

        Raises BlockingIOError if none waits, and MalformedPacket.
        """

    def close(self) -> None:
        """Close its sockets."""


def bound_socket(open_socket: OpenSocket, kind: int, address: Address) -> socket.socket:
    """Return a non-blocking socket with large buffers, or raise RackSchedError.

    Binding it also means that nothing is ever sent from a machine that is not in the rack.
    """
    made = open_socket(socket.AF_INET, kind, 0)
    try:
        ask_for_buffers(made)
        made.bind(address)
    except OSError as error:
        made.close()
        raise RackSchedError(
            f"cannot use {address[0]}:{address[1]} ({error.strerror}); "
            "run this on the host that the rack file gives that address, once"
        ) from None
    made.setblocking(False)
    is_a_servers = address[1] != 0
    if is_a_servers:
        warn_if_small(made)
    return made


class SocketEndpoint:
    """An `Endpoint` on an ordinary UDP socket."""

    def __init__(self, open_socket: OpenSocket, address: Address) -> None:
        self._socket = bound_socket(open_socket, socket.SOCK_DGRAM, address)
        self._sender = Sender(self._socket)
        self.fileno = self._socket.fileno
        self.close = self._sender.close

    def send(self, header: wire.Header, payload: bytes, to: Address) -> None:
        """Send a packet, as soon as the socket has room for it."""
        self._sender.send(wire.encode(header, payload), to)

    def receive(self) -> Received:
        """Return the next packet. Raises BlockingIOError or MalformedPacket."""
        data, sender = self._socket.recvfrom(READ_SIZE)
        header, payload = wire.decode(data)
        return header, payload, sender


def read_batch(endpoint: Endpoint) -> tuple[list[Received], int]:
    """Read up to a batch of the packets that wait. Return them, and how many were malformed."""
    packets, malformed = [], 0
    for _ in range(tuning.BATCH):
        try:
            received = endpoint.receive()
        except wire.MalformedPacket:
            malformed += 1
        except OSError:
            break
        else:
            if received:
                packets.append(received)
    return packets, malformed


def _report_unless_exiting(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # A signal's exit lands in whichever task is running, which is no fault of that task.
    if not isinstance(context.get("exception"), SystemExit | KeyboardInterrupt):
        loop.default_exception_handler(context)


def _make_loop() -> asyncio.AbstractEventLoop:
    loop = asyncio.SelectorEventLoop(PreciseSelector())
    loop.set_exception_handler(_report_unless_exiting)
    return loop


def run_precisely(main: Coroutine[Any, Any, T], *, outlive_tasks: bool = False) -> T:
    """Do as `asyncio.run`, on a loop whose timers are good to microseconds.

    With `outlive_tasks`, another task that calls `sys.exit` ends only itself.
    """
    with asyncio.Runner(loop_factory=_make_loop) as runner:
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
