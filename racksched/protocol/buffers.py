"""Socket buffers: asking for large ones, saying when they are refused, and waiting for room."""

import asyncio
import socket
import struct
import time
from collections import deque
from contextlib import suppress
from functools import cache

from racksched.base.logs import library_logger
from racksched.protocol import tuning

# Linux's options, which Python does not name.
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55
_MEMINFO = struct.Struct("9I")  # the last is the packets that were dropped
_MAX_BACKLOG = 8192  # packets


def ask_for_buffers(sock: socket.socket) -> None:
    """Enlarge both buffers: past the machine's limits with CAP_NET_ADMIN, and else up to them."""
    for forced, capped, size in (
        (_SO_RCVBUFFORCE, socket.SO_RCVBUF, tuning.RECEIVE_BUFFER),
        (_SO_SNDBUFFORCE, socket.SO_SNDBUF, tuning.SEND_BUFFER),
    ):
        try:
            sock.setsockopt(socket.SOL_SOCKET, forced, size)
        except OSError:
            sock.setsockopt(socket.SOL_SOCKET, capped, size)


def _problem_of(sock: socket.socket) -> str | None:
    # The kernel reports twice what it granted, having added as much again for its own overhead.
    granted = sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2
    return tuning.SMALL_BUFFER % granted if granted < tuning.RECEIVE_BUFFER else None


def buffer_problem() -> str | None:
    """Say that this process gets too small a receive buffer, and the remedy, or return None."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        ask_for_buffers(sock)
        return _problem_of(sock)


@cache
def _warn_once(problem: str) -> None:
    library_logger("racksched").warning("%s", problem)


def warn_if_small(sock: socket.socket) -> None:
    """Log a warning, once in a process, if the socket was refused the buffer that it asked for."""
    if problem := _problem_of(sock):
        _warn_once(problem)


def warn_if_overflowed(sock: socket.socket) -> None:
    """Do as `warn_if_small`, but only if the socket has really dropped packets."""
    with suppress(OSError, struct.error):
        *_, dropped = _MEMINFO.unpack(
            sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
        )
        if dropped:
            warn_if_small(sock)


class Sender:
    """Sends datagrams in order from a non-blocking socket, and holds them while its buffer is full.

    A packet takes up that buffer until the card has sent it, so one long message can fill it. Any
    other failure drops the packet, which a retry mends as it does a loss further on.
    """

    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._backlog: deque[tuple[bytes, tuple[str, int]]] = deque()
        self._timer: asyncio.TimerHandle | None = None

    def send(self, data: bytes, to: tuple[str, int]) -> None:
        """Send a datagram now, or from the running event loop as soon as there is room."""
        if not self._backlog:
            if self._try_to_send(data, to):
                return
            self._try_again_soon(time.monotonic())
        if len(self._backlog) < _MAX_BACKLOG:
            self._backlog.append((data, to))

    def close(self) -> None:
        """Drop what is held, and close the socket."""
        if self._timer:
            self._timer.cancel()
        self._backlog.clear()
        self._socket.close()

    def _try_to_send(self, data: bytes, to: tuple[str, int]) -> bool:
        """Return False if the buffer is full."""
        try:
            self._socket.sendto(data, to)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True

    def _try_again_soon(self, last_progress: float) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(tuning.SEND_PAUSE, self._send_backlog, last_progress)

    def _send_backlog(self, last_progress: float) -> None:
        now = time.monotonic()
        while self._backlog and self._try_to_send(*self._backlog[0]):
            self._backlog.popleft()
            last_progress = now
        if now - last_progress > tuning.SEND_PATIENCE:
            self._backlog.clear()
        if self._backlog:
            self._try_again_soon(last_progress)
