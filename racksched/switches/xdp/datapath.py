"""The XDP switch: keeps the program attached, and carries the CPU port's packets."""

import errno
import os
import socket
import struct
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress

from racksched.compiler import ir
from racksched.errors import InputError, RackSchedError
from racksched.switches.xdp import libbpf
from racksched.switches.xdp.machine import xdp_problem
from racksched.switches.xdp.program import XdpProgram

_SOL_PACKET, _ADD_MEMBERSHIP, _PROMISCUOUS = 263, 1, 1
_POLL = 0.2


def _taken(name: str) -> RackSchedError:
    return RackSchedError(f"{name} has another XDP program; stop what attached it, or use another")


class XdpDatapath:
    """All that it does to an interface hangs on a descriptor, and so ends with the process."""

    def __init__(self, interfaces: Mapping[int, str], cpu_port: int) -> None:
        if problem := xdp_problem():
            raise RackSchedError(problem)
        self.to_cpu: Callable[[bytes], None] = lambda frame: None
        self.on_attach: Callable[[bool], None] = lambda in_driver: None
        self._names, self._cpu_port = interfaces, cpu_port
        self._indexes: dict[int, int] = {}
        for port, name in interfaces.items():
            try:
                self._indexes[port] = socket.if_nametoindex(name)
            except OSError:
                raise InputError(f"this machine has no interface {name}; see `ip link`") from None
            if libbpf.has_program(self._indexes[port]):
                raise _taken(name)
        self._sockets = {port: self._open(port) for port in interfaces}
        self._links: list[int] = []
        self._running: tuple[XdpProgram, libbpf.Ring] | None = None
        self._committed = threading.Event()

    def _open(self, port: int) -> socket.socket:
        """It only sends. A card must also take frames that are for the switch's own address."""
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        raw.bind((self._names[port], 0))
        request = struct.pack("iHH8x", self._indexes[port], _PROMISCUOUS, 0)
        raw.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, request)
        raw.setblocking(False)
        return raw

    def prepare(self, program: ir.Program) -> XdpProgram:
        loaded = XdpProgram(program)
        loaded.set_special_ports(self._cpu_port)
        loaded.wire({port: [index] for port, index in self._indexes.items()})
        return loaded

    def commit(self, loaded: XdpProgram) -> None:
        for link in self._links:
            with suppress(OSError):  # its interface has gone
                libbpf.replace(link, loaded.object.program)
        if not self._links:
            # A driver can redirect only to another that has XDP, so all take the same mode.
            in_driver = self._attach(loaded, libbpf.DRIVER)
            if not in_driver:
                self._attach(loaded, libbpf.GENERIC)
            self.on_attach(in_driver)
        self._running = loaded, loaded.listen(lambda frame: self.to_cpu(frame))
        self._committed.set()

    def _attach(self, loaded: XdpProgram, mode: int) -> bool:
        links = []
        with ExitStack() as undo:
            for port, index in self._indexes.items():
                try:
                    links.append(libbpf.attach(loaded.object.program, index, mode))
                except OSError as error:
                    name = self._names[port]
                    if error.errno in (errno.EBUSY, errno.EEXIST):
                        raise _taken(name) from None
                    if mode == libbpf.DRIVER:
                        return False
                    raise RackSchedError(f"cannot attach to {name}: {error.strerror}") from None
                undo.callback(os.close, links[-1])
            undo.pop_all()
        self._links = links
        return True

    def from_cpu(self, frame: bytes) -> None:
        for port, copy in self._running[0].outputs(frame, self._cpu_port) if self._running else ():
            if port == self._cpu_port:
                self.to_cpu(copy)
            elif egress := self._sockets.get(port):
                with suppress(OSError):  # a full or dead link drops, as on any switch
                    egress.send(copy)

    def run(self) -> None:
        self._committed.wait()
        while running := self._running:
            running[1].poll(_POLL)
