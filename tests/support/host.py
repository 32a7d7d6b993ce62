"""A program's C, built for this machine."""

import ctypes
import mmap
import random
from pathlib import Path

from racksched.base.cbuild import build_c, find_c_compiler
from racksched.compiler.back.c import to_c
from racksched.compiler.back.layout import Layout
from racksched.compiler.back.memory import state_in

Draw = ctypes.CFUNCTYPE(ctypes.c_uint32)


class HostProgram:
    def __init__(self, program, random_bits=random.getrandbits):
        files = to_c(program) | {"host.c": Path(__file__).with_suffix(".c").read_text()}
        flags = [
            "-O1",
            "-shared",
            "-fPIC",
            "-fsanitize=undefined",
            "-fsanitize-undefined-trap-on-error",
        ]
        folder = build_c(find_c_compiler(), files, [*flags, "host.c", "-o", "host.so"])
        self._process = ctypes.CDLL(folder / "host.so").process
        memory = memoryview(mmap.mmap(-1, Layout(program).size))
        self._memory = ctypes.byref(ctypes.c_char.from_buffer(memory))
        self._draw = Draw(lambda: random_bits(32))
        self.state = state_in(memory, program, lambda: None)

    def process(self, frame, port):
        out, sizes = ctypes.create_string_buffer(1 << 14), (ctypes.c_uint32 * 2)()
        given = ctypes.create_string_buffer(frame, len(frame))
        egress = self._process(self._memory, given, len(frame), port, out, sizes, self._draw)
        return None if egress < 0 else (egress, out.raw[: sizes[0]] + given.raw[sizes[1] :])
