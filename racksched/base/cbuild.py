"""Runs compilers, and keeps what they make under a hash of what went in."""

import hashlib
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from racksched.base.output import write_files
from racksched.errors import RackSchedError


def cached_folder(identity: object, fill: Callable[[Path], None]) -> Path:
    """The folder that `fill` wrote for this `identity`, now or earlier. It is whole or absent."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "racksched"
    folder = home / hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    if folder.is_dir():
        return folder
    try:
        home.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=home, prefix="partial-"))
    except OSError as error:
        raise RackSchedError(f"{home}: {error.strerror}; set XDG_CACHE_HOME") from None
    try:
        fill(scratch)
        scratch.rename(folder)
    except OSError:
        if not folder.is_dir():  # otherwise another process built the same thing first
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    return folder


def stamp(program: Path) -> tuple[str, int, int]:
    """Changes when the program is replaced."""
    found = program.stat()
    return str(program), found.st_size, found.st_mtime_ns


def find_c_compiler() -> Path | None:
    names = [*filter(None, [os.environ.get("CC")]), "cc", "gcc", "clang"]
    return next((Path(found) for name in names if (found := shutil.which(name))), None)


def build_c(compiler: Path, files: Mapping[str, str], arguments: Sequence[str]) -> Path:
    """The folder in which `compiler` ran with `arguments`, beside `files`."""

    def fill(folder: Path) -> None:
        write_files(folder, files)
        done = subprocess.run(
            [compiler, *arguments], cwd=folder, capture_output=True, errors="replace"
        )
        if done.returncode:
            lines = done.stderr.strip().splitlines() or [f"exit status {done.returncode}"]
            reason = next((line for line in lines if "error" in line), lines[-1])
            raise RackSchedError(f"{compiler.name} failed: {reason.strip()}")

    return cached_folder((stamp(compiler), sorted(files.items()), list(arguments)), fill)
