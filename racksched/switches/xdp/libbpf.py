"""The few calls of libbpf 1.x that the switch needs."""

import ctypes
import mmap
import os
from collections.abc import Callable
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from racksched.errors import RackSchedError

LIBRARY = "libbpf.so.1"
GENERIC, DRIVER = 1 << 1, 1 << 2
_ATTACH_XDP = 37
_LOG_SIZE = 1 << 16
_Sample = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_size_t)
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "bpf_object__open_file": (c_void_p, c_char_p, c_void_p),
    "bpf_object__load": (c_int, c_void_p),
    "bpf_object__close": (None, c_void_p),
    "bpf_object__find_program_by_name": (c_void_p, c_void_p, c_char_p),
    "bpf_object__find_map_fd_by_name": (c_int, c_void_p, c_char_p),
    "bpf_program__fd": (c_int, c_void_p),
    "bpf_program__set_log_buf": (c_int, c_void_p, c_void_p, c_size_t),
    "ring_buffer__new": (c_void_p, c_int, _Sample, c_void_p, c_void_p),
    "ring_buffer__poll": (c_int, c_void_p, c_int),
    "ring_buffer__free": (None, c_void_p),
}


class _TestRun(ctypes.Structure):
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
    )


class _LinkOptions(ctypes.Structure):
    _fields_ = (("size", c_size_t), ("flags", c_uint32))


@cache
def library() -> ctypes.CDLL:
    """Raises OSError where it is not installed."""
    loaded = ctypes.CDLL(LIBRARY, use_errno=True)
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = result, arguments
    loaded.libbpf_set_print(None)
    return loaded


def _checked(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class BpfObject:
    """Loaded for as long as this object lasts, or something is attached to it."""

    def __init__(self, path: Path, program: str) -> None:
        self._libbpf = libbpf = library()
        self._object = libbpf.bpf_object__open_file(os.fsencode(path), None)
        if not self._object:
            raise RackSchedError(f"libbpf cannot read {path}; remove its folder")
        log = ctypes.create_string_buffer(_LOG_SIZE)
        found = libbpf.bpf_object__find_program_by_name(self._object, program.encode())
        libbpf.bpf_program__set_log_buf(found, log, _LOG_SIZE)
        if failure := libbpf.bpf_object__load(self._object):
            said = " ".join(log.value.decode(errors="replace").splitlines()[-3:])
            raise RackSchedError(f"the kernel refused the program: {os.strerror(-failure)}. {said}")
        self.program: int = libbpf.bpf_program__fd(found)

    def __del__(self) -> None:
        self._libbpf.bpf_object__close(self._object)

    def map(self, name: str) -> int:
        return _checked(self._libbpf.bpf_object__find_map_fd_by_name(self._object, name.encode()))

    def memory(self, section: str, size: int) -> memoryview:
        """A section's global variables."""
        return memoryview(mmap.mmap(self.map(section), size))

    def test_run(self, before: bytes, frame: bytes, repeat: int = 1) -> tuple[int, bytes, int]:
        """The verdict, the metadata (`before`) and the frame, and each run's nanoseconds."""
        data, out = before + frame, ctypes.create_string_buffer(4096)
        context = (c_uint32 * 6)(len(before), len(data))
        options = _TestRun(
            ctypes.sizeof(_TestRun), data, ctypes.addressof(out), len(data), len(out)
        )
        options.context_in, options.context_size_in = ctypes.addressof(context), 24
        options.repeat = repeat
        _checked(self._libbpf.bpf_prog_test_run_opts(self.program, ctypes.byref(options)))
        return options.verdict, ctypes.string_at(out, options.data_size_out), options.duration


def attach(program: int, interface: int, mode: int) -> int:
    """A link's descriptor. The kernel detaches the program when that closes, however it does."""
    options = _LinkOptions(ctypes.sizeof(_LinkOptions), mode)
    return _checked(
        library().bpf_link_create(program, interface, _ATTACH_XDP, ctypes.byref(options))
    )


def replace(link: int, program: int) -> None:
    _checked(library().bpf_link_update(link, program, None))


def set_element(descriptor: int, key: int, value: int | None) -> None:
    """Of a map from 32 bits to 32 bits. None deletes it."""
    place = ctypes.byref(c_uint32(key))
    if value is None:
        library().bpf_map_delete_elem(descriptor, place)
    else:
        given, flags = ctypes.byref(c_uint32(value)), ctypes.c_uint64(0)
        _checked(library().bpf_map_update_elem(descriptor, place, given, flags))


def has_program(interface: int) -> bool:
    def found(mode: int) -> int:
        program = c_uint32()
        _checked(library().bpf_xdp_query_id(interface, mode, ctypes.byref(program)))
        return program.value

    return any(map(found, (GENERIC, DRIVER, 1 << 3)))


class Ring:
    def __init__(self, descriptor: int, take: Callable[[bytes], None]) -> None:
        def sample(_: int, data: int, size: int) -> int:
            take(ctypes.string_at(data, size))
            return 0

        self._libbpf, self._callback = library(), _Sample(sample)
        self._ring = self._libbpf.ring_buffer__new(descriptor, self._callback, None, None)

    def __del__(self) -> None:
        self._libbpf.ring_buffer__free(self._ring)

    def poll(self, seconds: float) -> None:
        self._libbpf.ring_buffer__poll(self._ring, int(1000 * seconds))
