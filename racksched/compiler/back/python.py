"""Runs a program as Python, for the built-in switch and for tests."""

import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from racksched.compiler import ir
from racksched.compiler.back.python_code import Writer
from racksched.compiler.back.python_shortcuts import write_shortcuts
from racksched.compiler.source import unsupported
from racksched.compiler.state import MatchTable, Output, Register, State, replicate

_TOO_DEEP = RecursionError, SyntaxError, MemoryError  # the ways in which Python says so


def _monotonic_us() -> int:
    return time.monotonic_ns() // 1000


class PythonProgram:
    """A program and its `state`. `process(frame, port)` gives the egress and frame, or None.

    With `shortcuts`, it takes some tenths of a second longer to make, and a usual packet takes a
    third less time. Raises a P4Error if the program nests too deeply for Python.
    """

    def __init__(
        self,
        program: ir.Program,
        random_bits: Callable[[int], int] = random.getrandbits,
        shortcuts: bool = False,
        clock_us: Callable[[], int] = _monotonic_us,
    ) -> None:
        self.state = State(
            {info.name: MatchTable(info) for info in program.tables},
            {
                info.name: Register(info, {n: [first] * info.size for n, _, first in info.columns})
                for info in program.registers
            },
            {info.name: [0] * info.size for info in program.counters},
        )
        writer = self.make_writer()
        names: dict[str, Any] = {"random_bits": random_bits, "from_bytes": int.from_bytes}
        names["clock_us"] = clock_us
        try:
            writer.whole_program("whole", program)
            writer.define_in(names)
        except _TOO_DEEP:
            raise unsupported(writer.deepest[1], "nesting this deep") from None
        if shortcuts:
            with suppress(*_TOO_DEEP):  # they nest more deeply, and the program can do without them
                write_shortcuts(writer, "process", "whole", program)
                writer.define_in(names)
        self.process: Callable[[bytes, int], Output] = names.get("process", names["whole"])

    def make_writer(self) -> Writer:
        """Gives what writes the program's code. `tracing` has one that records each step too."""
        return Writer(self.state)

    def outputs(self, frame: bytes, port: int) -> list[tuple[int, bytes]]:
        """Like `process`, but gives each copy of a multicast frame, with its port."""
        return replicate(self.process(frame, port), port, self.state.groups)
