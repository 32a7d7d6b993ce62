"""A P4 program in the kernel: built for BPF, loaded, and with its memory shared with this process.

There are two builds. The fast one has a copy of the program for each common kind of packet. The
slow one has only the general copy, and is used when the fast one does not build or load.
"""

import ctypes
import hashlib
import platform
import struct
import sys
import sysconfig
import threading
import time
from collections import UserDict
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from racksched.switches.xdp import libbpf
from racksched.switches.xdp.machine import compiler_problem, find_clang

MAIN_FILE = "switch.bpf.c"
ENTRY = "p4_switch"
# These have the values of their namesakes in switch.bpf.c.
LABEL_SIZE = 1 << 18
_PORTS, _INTERFACES, _MAX_FRAME = 512, 1 << 16, 4096
_NO_PORT = _PORTS
_CACHE_LINE = 64
_SHORTEST_FRAME, _LONGEST_FRAME = 14, 3072  # that can be injected
_SYS_MEMBARRIER = {"x86_64": 324, "aarch64": 283}
_MEMBARRIER_GLOBAL = 1
_GRACE_PERIOD = 0.1  # seconds that outlast any packet, where membarrier cannot say


class _Wiring(ctypes.Structure):
    """The start of `shared` in switch.bpf.c."""

    _fields_ = (
        ("label", ctypes.c_char * LABEL_SIZE),
        ("arp_asker", ctypes.c_uint64),
        ("cpu_port", ctypes.c_uint32),
        ("kernel_port", ctypes.c_uint32),
        ("group", ctypes.c_uint32),
        ("unfinished_checksums", ctypes.c_uint32),
        ("interface_of_port", ctypes.c_uint32 * _PORTS),
        ("port_of_interface", ctypes.c_uint16 * _INTERFACES),
        ("injected_egress", ctypes.c_uint32),
        ("injected_length", ctypes.c_uint32),
        ("injected_bytes", ctypes.c_ubyte * _MAX_FRAME),
    )


STATE_AT = -(-ctypes.sizeof(_Wiring) // _CACHE_LINE) * _CACHE_LINE


def own_sources(*names: str) -> dict[str, str]:
    """The text of some of this package's C files, by name."""
    return {name: (files(__package__) / name).read_text() for name in names}


def c_files(program: ir.Program, shortcuts: bool = True, inlining: bool = True) -> dict[str, str]:
    """All the C that makes up the fast build, or without `shortcuts` the slow one."""
    return to_c(program, shortcuts, inlining) | own_sources(MAIN_FILE, "cores.h", "offload.h")


def fast_builds(program: ir.Program) -> Iterator[dict[str, str]]:
    """The C of each form of the fast build, in the order in which to try them.

    Linux 6.1 counts a function's stack in steps of 32 bytes, so it may refuse the first form, whose
    busiest shortcuts are inlined, where later kernels take it.
    """
    inlined = c_files(program)
    yield inlined
    if (called := c_files(program, inlining=False)) != inlined:
        yield called


def prebuilt_name(sources: Mapping[str, str]) -> str:
    """What a bundle calls the object file that was built from exactly this C, for this CPU."""
    digest = hashlib.sha256(repr(sorted(sources.items())).encode()).hexdigest()
    return f"{digest[:32]}-{platform.machine()}.o"


def build(
    sources: Mapping[str, str],
    main: str = MAIN_FILE,
    flags: Sequence[str] = (),
    clang: Path | None = None,
) -> Path:
    """Compile `main` for BPF, unless the cache has it, and return the object file.

    Raises RackSchedError if there is no compiler, or if it fails.
    """
    if (clang := clang or find_clang()) is None:
        raise RackSchedError(compiler_problem())
    machine = platform.machine()
    includes = f"-I/usr/include/{sysconfig.get_config_var('MULTIARCH') or f'{machine}-linux-gnu'}"
    arguments = ["-O2", "-g", "-target", "bpf", "-mcpu=v3", "-fno-builtin", includes, *flags]
    if machine == "x86_64":
        arguments.append("-DSTORES_ARE_ORDERED")
    return build_c(clang, sources, [*arguments, "-c", main, "-o", "switch.o"]) / "switch.o"


def find_or_build(sources: Mapping[str, str], main: str, prebuilt: Path | None) -> Path:
    """The object file for `sources`: from a bundle's folder if it is there, or else compiled."""
    if prebuilt and (path := prebuilt / prebuilt_name(sources)).is_file():
        return path
    if prebuilt and compiler_problem():
        raise RackSchedError(
            f"{prebuilt} has no program for this rack file, release and processor; "
            "make the bundle again with `racksched deploy --bundle`, or install clang"
        )
    return build(sources, main)


def load(program: ir.Program, prebuilt: Path | None = None) -> tuple[libbpf.BpfObject, str | None]:
    """Load the fast build, or else the slow one. With the slow one comes the reason.

    Raises RackSchedError if neither loads.
    """

    def attempt(sources: Mapping[str, str]) -> libbpf.BpfObject:
        return libbpf.BpfObject(find_or_build(sources, MAIN_FILE, prebuilt), ENTRY)

    reasons = []
    for sources in fast_builds(program):
        try:
            return attempt(sources), None
        except RackSchedError as error:
            # The usual cause is a large program, whose shortcuts outgrow BPF's stack.
            reasons.append(str(error))
    return attempt(c_files(program, shortcuts=False)), reasons[0]


def wait_for_packets() -> None:
    """Return once every packet that is now inside an XDP program has left it.

    A global memory barrier waits out an RCU grace period, and XDP programs run under RCU.
    """
    number = _SYS_MEMBARRIER.get(platform.machine())
    if number is None or ctypes.CDLL(None).syscall(number, _MEMBARRIER_GLOBAL, 0, 0):
        time.sleep(_GRACE_PERIOD)


class _Groups(UserDict[int, list[int]]):
    """The multicast groups. The kernel copies a frame only to all the interfaces of one map."""

    def __init__(self, wiring: _Wiring, members: int) -> None:
        super().__init__()
        self._wiring, self._members = wiring, members

    def __setitem__(self, group: int, ports: list[int]) -> None:
        if self.keys() - {group} or len(set(ports)) < len(ports) or self._wiring.cpu_port in ports:
            raise TableFull("XDP has one multicast group, of distinct ports and not the CPU's")
        for port in {*self.get(group, ()), *ports}:
            interface = self._wiring.interface_of_port[port] if port in ports else 0
            with suppress(OSError):  # its interface has gone
                libbpf.set_element(self._members, port, interface or None)
        self._wiring.group, self.data[group] = group, ports

    def __delitem__(self, group: int) -> None:
        self[group] = []
        del self.data[group]

    def refresh(self) -> None:
        """Write the members again, after their ports have changed interfaces."""
        for group, ports in list(self.items()):
            self[group] = ports


class XdpProgram:
    """A program that is in the kernel, and attached to nothing.

    `built` and `entry` name another object file that includes switch.bpf.c, as tests make.
    `prebuilt` is a bundle's folder of object files. Raises RackSchedError if nothing loads.
    """

    def __init__(
        self,
        program: ir.Program,
        built: Path | None = None,
        entry: str = ENTRY,
        prebuilt: Path | None = None,
    ) -> None:
        self.slow_because: str | None = None
        if built:
            self.object = libbpf.BpfObject(built, entry)
        else:
            self.object, self.slow_because = load(program, prebuilt)
        self.layout = Layout(program)
        memory = self.object.memory(".bss", STATE_AT + self.layout.size)
        self._wiring = _Wiring.from_buffer(memory)
        self._wiring.cpu_port = self._wiring.kernel_port = _NO_PORT
        self._injecting = threading.Lock()
        self.state = state_in(memory[STATE_AT:], program, wait_for_packets)
        self.state.groups = self._groups = _Groups(self._wiring, self.object.map("members"))

    def set_label(self, label: bytes) -> None:
        """Leave a note at the start of the program's memory, for the process that takes it over."""
        self._wiring.label = label

    def set_special_ports(self, cpu: int, kernel: int | None = None) -> None:
        """Name the port that leads to this process, and the one that leads to the host's stack."""
        self._wiring.cpu_port = cpu
        self._wiring.kernel_port = _NO_PORT if kernel is None else kernel

    def set_arp_asker(self, mac: str | None) -> None:
        """Let the answers to ARP probes that are sent from `mac` through to this host."""
        self._wiring.arp_asker = int(mac.replace(":", ""), 16) if mac else 0

    def set_unfinished_checksums(self, treatment: int) -> None:
        """Say how the attach mode treats them, as one of offload.h's `unfinished_checksums`."""
        self._wiring.unfinished_checksums = treatment

    def wire(self, interfaces: Mapping[int, Sequence[int]]) -> None:
        """Connect ports to interfaces, in place of the earlier connections.

        Each port has its interface's index, and then those of any others that its frames arrive
        by, such as a bond's members. Raises RackSchedError if two cannot be told apart.
        """
        arrivals = [(index, port) for port, indexes in interfaces.items() for index in indexes]
        port_of = {index % _INTERFACES: port for index, port in arrivals}
        if len(port_of) < len(arrivals):
            raise RackSchedError(
                f"two ports share an interface, or have indexes a multiple of {_INTERFACES} apart; "
                "give each port its own"
            )
        for place, port in port_of.items():
            self._wiring.port_of_interface[place] = port
        for port in range(_PORTS):
            self._wiring.interface_of_port[port] = interfaces[port][0] if port in interfaces else 0
        self._groups.refresh()

    def listen(self, take: Callable[[bytes], None]) -> libbpf.Ring:
        """Pass `take` each frame that comes from an interface and goes to the CPU port."""

        def unpack(sample: bytes) -> None:
            take(sample[4 : 4 + int.from_bytes(sample[:4], sys.byteorder)])

        return libbpf.Ring(self.object.map("to_cpu"), unpack)

    def process(self, frame: bytes, port: int) -> Output:
        """Run one frame through the program as if it came in by `port`. Nothing is sent."""
        if not _SHORTEST_FRAME <= len(frame) <= _LONGEST_FRAME:
            raise InputError(f"XDP takes a frame of {_SHORTEST_FRAME} to {_LONGEST_FRAME} bytes")
        wiring = self._wiring
        with self._injecting:
            wiring.injected_length = 0
            libbpf.run_uninterrupted(self.object.program, struct.pack("I", port), frame)
            result = ctypes.string_at(wiring.injected_bytes, wiring.injected_length)
            return (wiring.injected_egress, result) if result else None

    def outputs(self, frame: bytes, port: int) -> list[tuple[int, bytes]]:
        """Like `process`, but gives each copy of a multicast frame, with its port."""
        return replicate(self.process(frame, port), port, self.state.groups)
