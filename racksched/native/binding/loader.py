"""Builds all the C as one shared library, loads it, and runs it beside Python."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path

from racksched.base.cbuild import build_c, find_c_compiler
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.native.binding.headers import generated_headers
from racksched.native.binding.references import is_python, required
from racksched.native.binding.structs import Control

FLAGS = ("-std=c11", "-D_GNU_SOURCE", "-O2", "-Wall", "-Wextra", "-I.")
SOURCE_FOLDER = Path(__file__).parents[1]
_NO_COMPILER = "native ends need a C compiler; install gcc or clang, or use --endpoints python"
_TICK = 0.25  # seconds


def problem(rack: Rack) -> str | None:
    """Say why native ends cannot serve this rack here, and what to do, or return None."""
    needs_python = []
    for service in rack.own_services:
        if service.protocol != "udp":
            needs_python.append(f"service {service.name} uses TCP")
        if is_python(service.handler):
            needs_python.append(f"service {service.name} has a Python handler")
    for traffic in rack.traffic:
        if is_python(traffic.driver):
            needs_python.append(f"traffic {traffic.name} has a Python driver")
    if needs_python:
        if required(rack):
            return f"{needs_python[0]}, which cannot run beside C ones; use one language in a rack"
        return f"{needs_python[0]}, which native ends cannot run; use --endpoints python"
    if sys.platform != "linux":
        return "native ends need Linux; use --endpoints python"
    return None if find_c_compiler() else _NO_COMPILER


def sources() -> dict[str, str]:
    """Return the text of every C file and header, the generated ones too, by its path."""
    paths = SOURCE_FOLDER.glob("*/*.[ch]")
    written = {path.relative_to(SOURCE_FOLDER).as_posix(): path.read_text() for path in paths}
    return written | generated_headers()


@cache
def load() -> ctypes.CDLL:
    """Build the C unless it is cached, and load it. Raises RackSchedError."""
    if (compiler := find_c_compiler()) is None:
        raise RackSchedError(_NO_COMPILER)
    files = sources()
    units = sorted(name for name in files if name.endswith(".c"))
    shared = ["-shared", "-fPIC", "-fvisibility=hidden", "-o", "ends.so"]
    built = build_c(compiler, files, [*FLAGS, *shared, *units, "-pthread", "-lm"]) / "ends.so"
    try:
        # Global, so that a rack file's handlers find what racksched.h declares.
        return ctypes.CDLL(str(built), ctypes.RTLD_GLOBAL)
    except OSError as error:
        raise RackSchedError(f"{error}; set XDG_CACHE_HOME to where programs may run") from None


def run_beside(work: Callable[[], int], control: Control, tick: Callable[[], object]) -> None:
    """Run `work`, which is C and returns an errno, in a thread of its own until it ends.

    This thread calls `tick` meanwhile. If that or a signal's handler raises, C is told to stop
    through `control`. Raises RackSchedError if `work` fails.
    """
    errors: list[int] = []
    ended = threading.Event()

    def main() -> None:
        try:
            errors.append(work())
        finally:
            ended.set()

    threading.Thread(target=main, name="racksched-native", daemon=True).start()
    try:
        while not ended.wait(_TICK):
            tick()
    finally:
        control.stop = True
        ended.wait()
    if errors[0]:
        raise RackSchedError(f"the native ends stopped: {os.strerror(errors[0])}")
