"""The built-in switch: runs the program as Python, on frames from raw sockets.

It needs no root and no compiler, so it is the testbed's default where BMv2 is not installed.
"""

import random
import select
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

from racksched.base.frames import open_interface, receive_frame
from racksched.compiler import ir
from racksched.compiler.back.python import PythonProgram

# Frames taken from one port before the others get a turn.
_BURST = 32


class BuiltinDatapath:
    """A switch on the named `interfaces`, by port. `seed` fixes the program's random numbers."""

    def __init__(self, interfaces: Mapping[int, str], cpu_port: int, seed: int | None) -> None:
        self._random_bits = random.Random(seed).getrandbits
        self._outputs: Callable[[bytes, int], list[tuple[int, bytes]]] = lambda frame, port: []
        self.to_cpu: Callable[[bytes], None] = lambda frame: None
        self._sockets = {port: open_interface(name) for port, name in interfaces.items()}
        self._cpu_port = cpu_port
        # One packet at a time, which makes every read-modify-write atomic.
        self._lock = threading.Lock()

    def prepare(self, program: ir.Program) -> PythonProgram:
        """Compile a program to Python."""
        return PythonProgram(program, self._random_bits, shortcuts=True)

    def commit(self, loaded: PythonProgram) -> None:
        """Send every frame through `loaded` from now on."""
        self._outputs = loaded.outputs

    def from_cpu(self, frame: bytes) -> None:
        """Run a frame from the controller through the program."""
        self._handle(frame, self._cpu_port)

    def _handle(self, frame: bytes, port: int) -> None:
        with self._lock:
            outputs = self._outputs(frame, port)
        for number, copy in outputs:
            if number == self._cpu_port:
                self.to_cpu(copy)
            elif egress := self._sockets.get(number):
                try:  # noqa: SIM105 - suppress() costs a tenth of a packet's time
                    egress.send(copy)
                except OSError:
                    pass  # a full or dead link drops, as on any switch

    def run(self) -> None:
        """Forward frames for ever."""
        poller = select.epoll()
        ports: dict[int, tuple[int, socket.socket]] = {}
        for port, ingress in self._sockets.items():
            poller.register(ingress, select.EPOLLIN)
            ports[ingress.fileno()] = port, ingress
        while True:
            for descriptor, _ in poller.poll():
                port, ingress = ports[descriptor]
                with suppress(OSError):
                    for _ in range(_BURST):
                        self._handle(receive_frame(ingress), port)
