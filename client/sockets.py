"""Keeps track of a client's sockets, so that a child of fork closes only what is really theirs."""

import os
import socket

from racksched.protocol.buffers import warn_if_overflowed
from racksched.protocol.endpoint import OpenSocket


def _identity(descriptor: int) -> tuple[int, int] | None:
    try:
        found = os.fstat(descriptor)
    except OSError:
        return None
    return found.st_dev, found.st_ino


class Sockets:
    """Opens sockets through `open_socket`, and remembers which file each one is."""

    def __init__(self, open_socket: OpenSocket) -> None:
        self._open_socket = open_socket
        self._identities: dict[socket.socket, tuple[int, int] | None] = {}

    def open(self, family: int, kind: int, protocol: int) -> socket.socket:
        """Open a socket, as `socket.socket` does."""
        made = self._open_socket(family, kind, protocol)
        self._identities[made] = _identity(made.fileno())
        return made

    def forget(self) -> None:
        """Forget them all, before they are closed.

        A child of fork may have closed every descriptor that it inherited, and opened files that
        got the same numbers. Such a socket is detached, so that closing it leaves those alone.
        """
        for made, identity in self._identities.items():
            if _identity(made.fileno()) != identity:
                made.detach()
        self._identities.clear()

    def warn_of_overflow(self) -> None:
        """Log a hint if one of them has dropped packets for want of a larger buffer."""
        for made in self._identities:
            warn_if_overflowed(made)
