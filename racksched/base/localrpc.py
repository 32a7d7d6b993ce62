"""Calls between one user's own processes, such as `racksched status` and its controller.

A connection to a Unix socket carries one call. Each message is a length and then JSON, and may
bring file descriptors with it. Only that user can enter the sockets' folder.
"""

import json
import os
import socket
import stat
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from racksched.errors import InputError, RackSchedError

_MAX_DESCRIPTORS = 8
_LONGEST_FOLDER = 88  # bytes; a socket's whole path may have 107
_SERVICE_FOLDERS = Path("/run/racksched")


class NobodyListening(RackSchedError):
    """No process is at the socket, or it ended before it answered."""


def runtime_folder(name: str) -> Path:
    """Where the rack called `name` keeps its sockets. Nobody else may enter it.

    Raises RackSchedError if there is no such private place.
    """
    # The systemd unit makes this one, so that commands find the service from any session.
    with suppress(OSError):
        if (_SERVICE_FOLDERS / name).stat().st_uid == os.getuid():
            return _SERVICE_FOLDERS / name
    base = Path(os.environ.get("XDG_RUNTIME_DIR") or tempfile.gettempdir())
    base /= f"racksched-{os.getuid()}"
    try:
        base.mkdir(mode=0o700, exist_ok=True)
        found = base.lstat()
    except OSError as error:
        raise RackSchedError(f"{base}: {error.strerror}; set XDG_RUNTIME_DIR") from None
    if not stat.S_ISDIR(found.st_mode) or found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise RackSchedError(f"{base} is not private to you; remove it, or set XDG_RUNTIME_DIR")
    if len(os.fsencode(base / name)) > _LONGEST_FOLDER:
        raise RackSchedError(f"{base / name} is too long for a socket; shorten XDG_RUNTIME_DIR")
    return base / name


class Channel:
    """One connection, seen from either end."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection

    @classmethod
    def open(cls, path: Path) -> "Channel":
        """Connect to the socket at `path`. Raises NobodyListening."""
        connection = socket.socket(socket.AF_UNIX)
        try:
            connection.connect(str(path))
        except OSError:
            connection.close()
            raise NobodyListening(f"nothing listens at {path}") from None
        return cls(connection)

    def send(self, message: object, descriptors: Sequence[int] = ()) -> None:
        """Send a message that JSON can hold, with copies of `descriptors`."""
        data = json.dumps(message).encode()
        socket.send_fds(self.socket, [len(data).to_bytes(4)], descriptors)
        self.socket.sendall(data)

    def receive(self) -> tuple[Any, list[int]]:
        """Return the next message and its descriptors. Raises ConnectionError at the end."""
        length, descriptors, _, _ = socket.recv_fds(self.socket, 4, _MAX_DESCRIPTORS)
        for descriptor in descriptors:
            os.set_inheritable(descriptor, False)
        data = b""
        while length and len(data) < int.from_bytes(length):
            if not (more := self.socket.recv(int.from_bytes(length) - len(data))):
                break
            data += more
        if not data or len(data) < int.from_bytes(length):
            raise ConnectionResetError
        return json.loads(data), descriptors

    def result(self) -> tuple[Any, list[int]]:
        """Return a call's result and descriptors, or raise the error that the other side did."""
        try:
            answer, descriptors = self.receive()
        except ConnectionError:
            raise NobodyListening("the other process has ended") from None
        if "error" in answer:
            raise (InputError if answer["bad_input"] else RackSchedError)(answer["error"])
        return answer["result"], descriptors


def is_listening(path: Path) -> bool:
    """Whether a process listens at `path`."""
    try:
        Channel.open(path).socket.close()
    except NobodyListening:
        return False
    return True


def call(path: Path, op: str, /, **arguments: object) -> Any:
    """Make one call, and return its result. Raises NobodyListening, or the other side's error."""
    channel = Channel.open(path)
    with channel.socket:
        try:
            channel.send({"op": op, **arguments})
        except ConnectionError:
            raise NobodyListening("the other process has ended") from None
        return channel.result()[0]


@dataclass
class Call:
    """A call as the server gets it. Through `channel`, it may send more than its one answer."""

    request: Any
    descriptors: list[int]
    channel: Channel


class RpcServer:
    """Answers each connection's one call, in a thread of its own, while the context is open."""

    def __init__(self, path: Path, answer: Callable[[Call], Any]) -> None:
        self._path = path
        self._answer = answer
        self._listener = socket.socket(socket.AF_UNIX)

    def __enter__(self) -> "RpcServer":
        self._path.parent.mkdir(mode=0o700, exist_ok=True)
        self._path.unlink(missing_ok=True)
        self._listener.bind(str(self._path))
        self._listener.listen(512)
        self._inode = self._path.stat().st_ino
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            # A successor may have put its own socket here already.
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                channel = Channel(self._listener.accept()[0])
                threading.Thread(target=self._serve, args=(channel,), daemon=True).start()

    def _serve(self, channel: Channel) -> None:
        with channel.socket, suppress(ConnectionError):
            request, descriptors = channel.receive()
            try:
                answer = {"result": self._answer(Call(request, descriptors, channel))}
            except RackSchedError as error:
                answer = {"error": str(error), "bad_input": isinstance(error, InputError)}
            channel.send(answer)
