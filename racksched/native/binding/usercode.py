"""Builds and loads the C and C++ functions that a rack file names."""

import ctypes
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

from racksched.base.cbuild import cached_folder, find_c_compiler, stamp
from racksched.base.usercode import load_function
from racksched.errors import InputError
from racksched.model.rack import Rack
from racksched.native.binding import loader
from racksched.native.binding.references import is_native, references


def check_user_code(rack: Rack) -> None:
    """Load every handler and driver, so that a fault in one is seen before anything starts."""
    for reference in references(rack):
        if is_native(reference):
            find_function(reference, rack)
        else:
            load_function(reference, rack.folder)


def find_function(reference: str, rack: Rack, suffix: str = "") -> Any:
    """Return the function that a reference names, after building its file. Raises InputError.

    With a `suffix` such as "_setup", return the function's optional companion, or None.
    """
    file, _, name = reference.rpartition(":")
    path = (rack.folder / file).resolve()
    where = f"{place}: " if (place := getattr(reference, "where", None)) else ""
    if not path.is_file():
        raise InputError(f"{where}{path}: no such file; name one beside the rack file")
    loader.load()  # which supplies what racksched.h declares
    try:
        module = ctypes.CDLL(str(path if path.suffix == ".so" else _build(path, rack.libraries)))
    except OSError as error:
        reason = str(error).partition(": ")[2] or error
        raise InputError(
            f"{where}{path}: {reason}; is a library missing from `libraries`?"
        ) from None
    function = getattr(module, name + suffix, None)
    if function is None and not suffix:
        remedy = "do not make it static" if path.suffix == ".c" else 'declare it extern "C"'
        raise InputError(f"{where}{path} has no function {name}; define it, and {remedy}")
    return function


def address_of(function: Any) -> int | None:
    """Return a C function's address, or None for None."""
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def _compiler(path: Path) -> Path:
    if path.suffix == ".c":
        found = find_c_compiler()
    else:
        names = filter(None, [os.environ.get("CXX"), "c++", "g++", "clang++"])
        found = next(map(Path, filter(None, map(shutil.which, names))), None)
    if found is None:
        raise InputError(f"{path} needs a compiler; install gcc and g++, or clang")
    return found


def _build(path: Path, libraries: tuple[str, ...]) -> Path:
    compiler = _compiler(path)

    def run(*arguments: object) -> bytes:
        # With -idirafter, the library's private headers shadow none of the user's.
        command = [
            compiler,
            "-O2",
            "-g",
            "-fPIC",
            "-idirafter",
            loader.SOURCE_FOLDER / "library",
            path,
        ]
        done = subprocess.run(list(map(str, [*command, *arguments])), capture_output=True)
        if done.returncode:
            lines = done.stderr.decode(errors="replace").strip().splitlines() or ["it failed"]
            blamed = (line for line in lines if "error" in line or "cannot find" in line)
            raise InputError(f"cannot build {path.name}: {next(blamed, lines[-1]).strip()}")
        return done.stdout

    links = [f"-l{name}" for name in libraries]

    def fill(folder: Path) -> None:
        run("-shared", "-o", folder / "user.so", *links, "-pthread", "-lm")

    # The cache goes by the preprocessed text, so that a change to a user's header counts too.
    text = run("-E", "-fno-working-directory")
    return cached_folder((stamp(compiler), text, links), fill) / "user.so"
