"""Builds a program for BPF, and loads it."""

import ctypes
import platform
import struct
import sys
import sysconfig
import time
from collections import UserDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

from racksched.base.cbuild import build_c
from racksched.compiler import ir
from racksched.compiler.back.c import to_c
from racksched.compiler.back.layout import Layout
from racksched.compiler.back.memory import state_in
from racksched.compiler.state import Output, TableFull, replicate
from racksched.errors import InputError, RackSchedError
from racksched.switches.xdp.libbpf import BpfObject, Ring, set_element
from racksched.switches.xdp.machine import PACKAGES, find_clang

MAIN_FILE = "switch.bpf.c"
_PORTS, _INTERFACES = 512, 1 << 16
_XDP_TX = 3
_SHORTEST_FRAME, _LONGEST_FRAME = 14, 3072
_SYS_MEMBARRIER = {"x86_64": 324, "aarch64": 283}


class _Wiring(ctypes.Structure):
    """The start of `shared` in switch.bpf.c."""

    _fields_ = (
        ("first_interface", ctypes.c_uint32),
        ("cpu_port", ctypes.c_uint32),
        ("group", ctypes.c_uint32),
        ("interface_of_port", ctypes.c_uint32 * _PORTS),
        ("port_of_interface", ctypes.c_uint16 * _INTERFACES),
    )


_STATE_AT = -(-ctypes.sizeof(_Wiring) // 64) * 64


def c_files(program: ir.Program, shortcuts: bool = True) -> dict[str, str]:
    return to_c(program, shortcuts) | {MAIN_FILE: (files(__package__) / MAIN_FILE).read_text()}


def build(sources: Mapping[str, str], main: str = MAIN_FILE, flags: Sequence[str] = ()) -> Path:
    if (clang := find_clang()) is None:
        raise RackSchedError(f"building for XDP needs clang: sudo apt-get install {PACKAGES}")
    machine = platform.machine()
    includes = f"-I/usr/include/{sysconfig.get_config_var('MULTIARCH') or f'{machine}-linux-gnu'}"
    arguments = ["-O2", "-g", "-target", "bpf", "-mcpu=v3", "-fno-builtin", includes, *flags]
    arguments += ["-DSTORES_ARE_ORDERED"] * (machine == "x86_64")
    return build_c(clang, sources, [*arguments, "-c", main, "-o", "switch.o"]) / "switch.o"


def load(program: ir.Program) -> BpfObject:
    try:
        return BpfObject(build(c_files(program)), "p4_switch")
    except RackSchedError:
        # Shortcuts keep their variables on the stack, which a large program can outgrow.
        return BpfObject(build(c_files(program, shortcuts=False)), "p4_switch")


def _wait_for_packets() -> None:
    """A global memory barrier waits out an RCU grace period, and so every XDP program's run."""
    number = _SYS_MEMBARRIER.get(platform.machine())
    if number is None or ctypes.CDLL(None).syscall(number, 1, 0, 0):
        time.sleep(0.1)


class _Groups(UserDict[int, list[int]]):
    """The kernel copies a frame only to all the interfaces of one map."""

    def __init__(self, wiring: _Wiring, members: int) -> None:
        super().__init__()
        self._wiring, self._members = wiring, members

    def __setitem__(self, group: int, ports: list[int]) -> None:
        if self.keys() - {group} or len(set(ports)) < len(ports) or self._wiring.cpu_port in ports:
            raise TableFull("XDP has one multicast group, of distinct ports and not the CPU's")
        for port in {*self.get(group, ()), *ports}:
            interface = port in ports and self._wiring.interface_of_port[port]
            with suppress(OSError):  # its interface has gone
                set_element(self._members, port, interface or None)
        self._wiring.group, self.data[group] = group, ports

    def __delitem__(self, group: int) -> None:
        self[group] = []
        del self.data[group]


class XdpProgram:
    """In the kernel, and attached to nothing. `built` and `entry` are for a wrapped build."""

    def __init__(
        self, program: ir.Program, built: Path | None = None, entry: str = "p4_switch"
    ) -> None:
        self.object = BpfObject(built, entry) if built else load(program)
        memory = self.object.memory(".bss", _STATE_AT + Layout(program).size)
        self._wiring = _Wiring.from_buffer(memory)
        self._wiring.cpu_port = _PORTS
        self.state = state_in(memory[_STATE_AT:], program, _wait_for_packets)
        self.state.groups = _Groups(self._wiring, self.object.map("members"))

    def wire(self, interfaces: Mapping[int, int], cpu_port: int) -> None:
        """`interfaces` gives each port's index."""
        wiring = self._wiring
        wiring.cpu_port, wiring.first_interface = cpu_port, min(interfaces.values(), default=0)
        for port, index in interfaces.items():
            if index - wiring.first_interface >= _INTERFACES:
                raise RackSchedError(f"the interfaces' indexes must be within {_INTERFACES}")
            wiring.interface_of_port[port] = index
            wiring.port_of_interface[index - wiring.first_interface] = port

    def listen(self, take: Callable[[bytes], None]) -> Ring:
        """For the frames that come from an interface and go to the CPU port."""

        def unpack(sample: bytes) -> None:
            take(sample[4 : 4 + int.from_bytes(sample[:4], sys.byteorder)])

        return Ring(self.object.map("to_cpu"), unpack)

    def process(self, frame: bytes, port: int) -> Output:
        """Runs one frame through it, with no network."""
        if not _SHORTEST_FRAME <= len(frame) <= _LONGEST_FRAME:
            raise InputError(f"XDP takes a frame of {_SHORTEST_FRAME} to {_LONGEST_FRAME} bytes")
        verdict, data, _ = self.object.test_run(struct.pack("I", port), frame)
        return (int.from_bytes(data[:4], sys.byteorder), data[4:]) if verdict == _XDP_TX else None

    def outputs(self, frame: bytes, port: int) -> list[tuple[int, bytes]]:
        return replicate(self.process(frame, port), port, self.state.groups)
