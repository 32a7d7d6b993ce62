"""Builds and installs the library as C programmers take it: a header, libraries and pkg-config."""

import os
import shutil
import subprocess
from pathlib import Path

from racksched.base.cbuild import build_c, cached_folder, find_c_compiler
from racksched.base.output import write_files
from racksched.base.version import __version__
from racksched.errors import InputError, RackSchedError
from racksched.native.binding.loader import FLAGS, sources

SONAME = "libracksched.so.1"
_FOLDERS = ("engine/", "library/")
_SYSTEM_LIBRARIES = ("-pthread", "-lm")
# Every release's header has the first, its libraries the second, and its pkg-config file the third.
_MARKS = (
    b"// RackSched's C library",
    b"racksched-description ",
    b"a rack that its switch schedules",
)


def units() -> list[str]:
    """Return the paths of the C files that make up the public library."""
    return sorted(name for name in sources() if name.endswith(".c") and name.startswith(_FOLDERS))


def _run(tool: str, *arguments: str, folder: Path) -> None:
    if not shutil.which(tool):
        raise RackSchedError(f"the static library needs {tool}; install binutils")
    done = subprocess.run([tool, *arguments], cwd=folder, capture_output=True, errors="replace")
    if done.returncode:
        raise RackSchedError(f"{Path(tool).name} failed: {done.stderr.strip()}")


def built() -> Path:
    """Return a cached folder with racksched.h and both libraries. Raises RackSchedError."""
    if (compiler := find_c_compiler()) is None:
        raise RackSchedError("the C library needs a C compiler; install gcc or clang")
    one_object = ["-fPIC", "-fvisibility=hidden", "-r", "-nostdlib", "-o", "racksched.o"]
    objects = build_c(compiler, sources(), [*FLAGS, *one_object, *units()])

    def fill(folder: Path) -> None:
        folder.chmod(0o755)
        shutil.copy(objects / "library/racksched.h", folder)
        # With the hidden names made local, only the public ones can clash with the user's.
        _run(
            "objcopy",
            "--localize-hidden",
            str(objects / "racksched.o"),
            "racksched.o",
            folder=folder,
        )
        _run("ar", "rcs", "libracksched.a", "racksched.o", folder=folder)
        shared = ["-shared", f"-Wl,-soname,{SONAME}", "-o", SONAME, "racksched.o"]
        _run(str(compiler), *shared, *_SYSTEM_LIBRARIES, folder=folder)

    return cached_folder(("library", objects.name), fill)


def flags() -> list[str]:
    """Return a compiler's flags. They link statically, so that a program outlives the cache."""
    folder = built()
    return [f"-I{folder}", str(folder / "libracksched.a"), *_SYSTEM_LIBRARIES]


def _is_ours(path: Path) -> bool:
    """Tell whether a file is one that `install` wrote, in any release."""
    if path.is_symlink():
        return str(path.readlink()) == SONAME
    return path.is_file() and any(mark in path.read_bytes() for mark in _MARKS)


def install(prefix: Path, force: bool = False) -> list[Path]:
    """Write the library under `prefix`, and return the paths of its files.

    Raises InputError, having written nothing, if that would replace someone else's file and `force`
    is not set.
    """
    folder, prefix = built(), prefix.absolute()
    escaped = str(prefix).replace(" ", "\\ ")
    files: dict[str, str | bytes] = {
        "include/racksched.h": (folder / "racksched.h").read_bytes(),
        "lib/libracksched.a": (folder / "libracksched.a").read_bytes(),
        f"lib/{SONAME}": (folder / SONAME).read_bytes(),
        "lib/pkgconfig/racksched.pc": (
            f"prefix={escaped}\n\n"
            "Name: racksched\n"
            "Description: Clients and servers for a rack that its switch schedules\n"
            f"Version: {__version__}\n"
            "Cflags: -I${prefix}/include\n"
            "Libs: -L${prefix}/lib -lracksched\n"
            f"Libs.private: {' '.join(_SYSTEM_LIBRARIES)}\n"
        ),
    }
    link = prefix / "lib/libracksched.so"
    paths = [*(prefix / name for name in files), link]
    for path in paths:
        if os.path.lexists(path) and not (force or _is_ours(path)):
            raise InputError(f"{path} is not RackSched's; move it, or replace it with --force")
    write_files(prefix, files)
    link.unlink(missing_ok=True)
    link.symlink_to(SONAME)
    return paths
