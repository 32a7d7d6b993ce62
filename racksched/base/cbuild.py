"""Runs compilers, and keeps what they make in a cache, under a hash of what went in."""

import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from racksched.base.output import write_files
from racksched.errors import RackSchedError

# In each cached folder: the digest of every file, as it was built.
_CONTENTS = ".contents.json"


def cached_folder(identity: object, fill: Callable[[Path], None]) -> Path:
    """Return the folder that `fill` wrote for this `identity`, now or in an earlier run.

    A folder whose files have changed or gone since, as after a crash or a full disk, is built
    again. Raises RackSchedError if the cache cannot be written.
    """
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "racksched"
    folder = home / hashlib.sha256(repr(identity).encode()).hexdigest()[:32]
    if _is_whole(folder):
        return folder
    try:
        home.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(dir=home, prefix="partial-"))
    except OSError as error:
        raise RackSchedError(f"{home}: {error.strerror}; set XDG_CACHE_HOME") from None
    damaged = scratch.with_suffix(".damaged")
    try:
        fill(scratch)
        built = (path for path in scratch.rglob("*") if path.is_file())
        digests = {str(path.relative_to(scratch)): _digest(path) for path in built}
        (scratch / _CONTENTS).write_text(json.dumps(digests))
        if folder.exists() and not _is_whole(folder):
            with suppress(FileNotFoundError):  # another process is mending it too
                folder.rename(damaged)
        scratch.rename(folder)
    except OSError:
        if not _is_whole(folder):  # otherwise another process built the same thing first
            raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
        shutil.rmtree(damaged, ignore_errors=True)
    return folder


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _is_whole(folder: Path) -> bool:
    try:
        digests = json.loads((folder / _CONTENTS).read_bytes())
        return all(_digest(folder / name) == digest for name, digest in digests.items())
    except (OSError, ValueError, AttributeError):
        return False


def stamp(program: Path) -> tuple[str, int, int]:
    """A part of a cache identity that changes when `program` is replaced."""
    found = program.stat()
    return str(program), found.st_size, found.st_mtime_ns


def find_c_compiler() -> Path | None:
    """The compiler that $CC names, or else the system's."""
    names = [*filter(None, [os.environ.get("CC")]), "cc", "gcc", "clang"]
    return next((Path(found) for name in names if (found := shutil.which(name))), None)


def build_c(compiler: Path, files: Mapping[str, str], arguments: Sequence[str]) -> Path:
    """Run `compiler` with `arguments` in a cached folder that holds `files`, and return the folder.

    Raises RackSchedError, with the compiler's first error, if it fails.
    """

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
