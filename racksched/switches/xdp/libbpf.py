"""The few calls of libbpf 1.x that the XDP switch needs, through ctypes.

Programs, maps and links are file descriptors here, as they are to the kernel. A call that the
kernel refuses raises OSError.
"""

import ctypes
import mmap
import os
import platform
import re
from collections.abc import Callable, Mapping
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from racksched.errors import RackSchedError

LIBRARY = "libbpf.so.1"
ONLY_IF_FREE, GENERIC, DRIVER = 1 << 0, 1 << 1, 1 << 2  # the kernel's XDP_FLAGS_*
_ATTACH_XDP = 37
_LIVE_FRAMES = 1 << 1
_LOG_SIZE = 1 << 26  # the reason comes last, and before Linux 6.4 a full log loses its end
_PAGE = 4096
_MAX_MAPS = 64  # that one program can use
_Sample = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)
# The result's type and then the arguments', for each function that takes or gives a pointer.
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "bpf_object__open_file": (c_void_p, c_char_p, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_map_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_map_fd_by_name": (c_int, c_void_p, c_char_p),
    "bpf_object__next_program": (c_void_p, c_void_p, c_void_p),
    "bpf_map__reuse_fd": (c_int, c_void_p, c_int),
    "bpf_map__set_initial_value": (c_int, c_void_p, c_char_p, c_size_t),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_void_p, c_size_t),
    "ring_buffer__new": (c_void_p, c_int, _Sample, c_void_p, c_void_p),
    "ring_buffer__poll": (c_int, c_void_p, c_int),
    "ring_buffer__free": (None, c_void_p),
}


class _TestRun(ctypes.Structure):
    """struct bpf_test_run_opts."""

    _fields_ = (
        ("size", c_size_t),
        ("data_in", c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("context_in", c_void_p),
        ("context_out", c_void_p),
        ("context_size_in", c_uint32),
        ("context_size_out", c_uint32),
        ("verdict", c_uint32),
        ("repeat", c_int),
        ("duration", c_uint32),
        ("flags", c_uint32),
        ("cpu", c_uint32),
        ("batch_size", c_uint32),
    )


class _LinkOptions(ctypes.Structure):
    """The start of struct bpf_link_create_opts."""

    _fields_ = (("size", c_size_t), ("flags", c_uint32))


class _ProgramInfo(ctypes.Structure):
    """The start of struct bpf_prog_info."""

    _fields_ = (
        ("type", c_uint32),
        ("id", c_uint32),
        ("skipped", ctypes.c_char * 44),
        ("map_count", c_uint32),
        ("map_ids", ctypes.c_uint64),
        ("name", ctypes.c_char * 16),
    )


class _MapInfo(ctypes.Structure):
    """The start of struct bpf_map_info."""

    _fields_ = (
        *((name, c_uint32) for name in ("type", "id", "key_size", "value_size", "count", "flags")),
        ("name", ctypes.c_char * 16),
    )


class ProgramInfo(NamedTuple):
    """What the kernel says of a loaded program."""

    id: int
    name: str
    map_ids: list[int]


class MapInfo(NamedTuple):
    """What the kernel says of a map."""

    name: str
    value_size: int


@cache
def library() -> ctypes.CDLL:
    """Load libbpf. Raises OSError where it is not installed, or AttributeError if it is too old."""
    loaded = ctypes.CDLL(LIBRARY, use_errno=True)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    loaded.libbpf_set_print(None)
    return loaded


@cache
def kernel_version() -> tuple[int, ...]:
    """Such as (6, 12)."""
    return tuple(map(int, re.findall(r"\d+", platform.release())[:2]))


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class BpfObject:
    """A compiled object file, loaded for as long as this lasts or its program is attached.

    `program` names its main program. `maps` gives existing maps to use in place of some of its
    own, and `constants` the bytes of its .rodata. Raises RackSchedError if it does not load.
    """

    def __init__(
        self,
        path: Path,
        program: str,
        maps: Mapping[str, int] | None = None,
        constants: bytes = b"",
    ) -> None:
        self._libbpf = libbpf = library()
        self._object = libbpf.bpf_object__open_file(os.fsencode(path), None)
        if not self._object:
            raise RackSchedError(f"libbpf cannot read {path}; remove its folder")
        for name, descriptor in (maps or {}).items():
            _checked(libbpf.bpf_map__reuse_fd(self._find_map(name), descriptor))
        if constants:
            section = self._find_map(".rodata")
            _checked(libbpf.bpf_map__set_initial_value(section, constants, len(constants)))
        # Mapped memory costs nothing until it is written, which happens only after a refusal.
        log = (ctypes.c_char * _LOG_SIZE).from_buffer(mmap.mmap(-1, _LOG_SIZE))
        each = None
        while each := libbpf.bpf_object__next_program(self._object, each):
            libbpf.bpf_program__set_log_buf(each, log, _LOG_SIZE)
        if failure := libbpf.bpf_object__load(self._object):
            said = " ".join(log.value[-_PAGE:].decode(errors="replace").splitlines()[-3:-1])
            reason = said or os.strerror(-failure)
            raise RackSchedError(f"the kernel refused the program: {reason}")
        self.program = self.find_program(program)

    def __del__(self) -> None:
        self._libbpf.bpf_object__close(self._object)

    def _find_map(self, name: str) -> Any:
        return self._libbpf.bpf_object__find_map_by_name(self._object, name.encode())

    def find_program(self, name: str) -> int:
        """The descriptor of one of the object's programs."""
        found = self._libbpf.bpf_object__find_program_by_name(self._object, name.encode())
        return _checked(self._libbpf.bpf_program__fd(found))

    def map(self, name: str) -> int:
        """The descriptor of a map, or of a section of global variables."""
        return _checked(self._libbpf.bpf_object__find_map_fd_by_name(self._object, name.encode()))

    def memory(self, section: str, size: int) -> memoryview:
        """A section's global variables, shared with the running program."""
        return memoryview(mmap.mmap(self.map(section), size))

    def test_run(self, before: bytes, frame: bytes, repeat: int = 1) -> tuple[int, bytes, int]:
        """Run the main program on a frame that has the metadata `before`, with no network.

        Returns the verdict, the metadata and frame as they were left, and each run's nanoseconds.
        Before Linux 6.3, an arriving packet can interrupt this, so it is for benchmarks alone.
        """
        out = ctypes.create_string_buffer(_PAGE)
        options = _TestRun(data_out=ctypes.addressof(out), data_size_out=len(out), repeat=repeat)
        _run(self.program, before, frame, options)
        return options.verdict, ctypes.string_at(out, options.data_size_out), options.duration


def _run(program: int, before: bytes, frame: bytes, options: _TestRun) -> None:
    data = before + frame
    context = (c_uint32 * 6)(len(before), len(data))  # struct xdp_md: data, data_end, and zeros
    options.size = ctypes.sizeof(options)
    options.data_in, options.data_size_in = data, len(data)
    options.context_in, options.context_size_in = ctypes.addressof(context), ctypes.sizeof(context)
    _checked(library().bpf_prog_test_run_opts(program, ctypes.byref(options)))


def run_uninterrupted(program: int, before: bytes, frame: bytes) -> None:
    """Run a program once on a frame, so that no arriving packet can interrupt it on this CPU.

    An ordinary test run disables bottom halves only from Linux 6.3. Before that, only the "live
    frames" mode does. That mode acts on the verdict, so the program must return XDP_DROP.
    """
    options = _TestRun(repeat=1)
    if kernel_version() < (6, 3):
        options.flags, options.batch_size = _LIVE_FRAMES, 1
    _run(program, before, frame, options)


def attach(program: int, interface: int, mode: int) -> int:
    """Attach a program through a link, and return the link. Closing that detaches the program."""
    options = _LinkOptions(ctypes.sizeof(_LinkOptions), mode)
    return _checked(
        library().bpf_link_create(program, interface, _ATTACH_XDP, ctypes.byref(options))
    )


def replace(link: int, program: int) -> None:
    """Put another program on a link, in one step."""
    _checked(library().bpf_link_update(link, program, None))


def set_element(descriptor: int, key: int, value: int | None) -> None:
    """Write one element of a map from 32 bits to 32 bits. None deletes it."""
    place = ctypes.byref(c_uint32(key))
    if value is None:
        library().bpf_map_delete_elem(descriptor, place)
    else:
        given, flags = ctypes.byref(c_uint32(value)), ctypes.c_uint64(0)
        _checked(library().bpf_map_update_elem(descriptor, place, given, flags))


def _fill_info(descriptor: int, info: ctypes.Structure) -> None:
    size = c_uint32(ctypes.sizeof(info))
    _checked(library().bpf_obj_get_info_by_fd(descriptor, ctypes.byref(info), ctypes.byref(size)))


def program_info(program: int) -> ProgramInfo:
    """Ask the kernel about a program."""
    ids = (c_uint32 * _MAX_MAPS)()
    info = _ProgramInfo(map_count=len(ids), map_ids=ctypes.addressof(ids))
    _fill_info(program, info)
    return ProgramInfo(info.id, info.name.decode(), ids[: info.map_count])


def map_info(descriptor: int) -> MapInfo:
    """Ask the kernel about a map."""
    info = _MapInfo()
    _fill_info(descriptor, info)
    return MapInfo(info.name.decode(), info.value_size)


def open_program(number: int) -> int:
    """Open any loaded program by its ID, which takes CAP_SYS_ADMIN."""
    return _checked(library().bpf_prog_get_fd_by_id(number))


def open_map(number: int) -> int:
    """Open any map by its ID, which takes CAP_SYS_ADMIN."""
    return _checked(library().bpf_map_get_fd_by_id(number))


def pin(descriptor: int, path: Path) -> None:
    """Give a program or a map a name in a BPF file system, which keeps it loaded."""
    _checked(library().bpf_obj_pin(descriptor, os.fsencode(path)))


def open_pinned(path: Path) -> int:
    """Open what `pin` named."""
    return _checked(library().bpf_obj_get(os.fsencode(path)))


class Ring:
    """Reads a BPF ring buffer, and passes each sample to `take`."""

    def __init__(self, descriptor: int, take: Callable[[bytes], None]) -> None:
        def sample(_: int, data: int, size: int) -> int:
            take(ctypes.string_at(data, size))
            return 0

        self._libbpf, self._callback = library(), _Sample(sample)
        self._ring = self._libbpf.ring_buffer__new(descriptor, self._callback, None, None)

    def __del__(self) -> None:
        self._libbpf.ring_buffer__free(self._ring)

    def poll(self, seconds: float) -> None:
        """Take what is there, waiting up to `seconds` for the first sample."""
        self._libbpf.ring_buffer__poll(self._ring, int(1000 * seconds))
