"""The library as C programmers take it: a header, two libraries and a pkg-config file."""

import shutil
import subprocess
from pathlib import Path

from racksched.base.cbuild import build_c, cached_folder, find_c_compiler
from racksched.base.output import write_files
from racksched.base.version import __version__
from racksched.errors import RackSchedError
from racksched.native.binding.loader import FLAGS, sources

SONAME = "libracksched.so.1"
_FOLDERS = ("engine/", "library/")
_SYSTEM_LIBRARIES = ("-pthread", "-lm")


def units() -> list[str]:
    return sorted(name for name in sources() if name.endswith(".c") and name.startswith(_FOLDERS))


def _run(tool: str, *arguments: str, folder: Path) -> None:
    if not shutil.which(tool):
        raise RackSchedError(f"the static library needs {tool}; install binutils")
    done = subprocess.run([tool, *arguments], cwd=folder, capture_output=True, errors="replace")
    if done.returncode:
        raise RackSchedError(f"{Path(tool).name} failed: {done.stderr.strip()}")


def built() -> Path:
    """A folder in the cache, with racksched.h, libracksched.a and the shared library."""
    if (compiler := find_c_compiler()) is None:
        raise RackSchedError("the C library needs a C compiler; install gcc or clang")
    one_object = ["-fPIC", "-fvisibility=hidden", "-r", "-nostdlib", "-o", "racksched.o"]
    objects = build_c(compiler, sources(), [*FLAGS, *one_object, *units()])

    def fill(folder: Path) -> None:
        folder.chmod(0o755)
        shutil.copy(objects / "library/racksched.h", folder)
        # So that no name but the public ones can clash with one of the user's.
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
    """They link statically, so that the program does not depend on the cache."""
    folder = built()
    return [f"-I{folder}", str(folder / "libracksched.a"), *_SYSTEM_LIBRARIES]


def install(prefix: Path) -> list[Path]:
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
    write_files(prefix, files)
    link = prefix / "lib/libracksched.so"
    link.unlink(missing_ok=True)
    link.symlink_to(SONAME)
    return [*(prefix / name for name in files), link]
