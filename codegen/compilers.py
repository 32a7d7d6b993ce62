"""Runs the real P4 compilers, and keeps their output under a hash of what went in."""

import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from racksched.base.cbuild import cached_folder, stamp
from racksched.base.output import write_files
from racksched.codegen.generate import ENTRY_FILE, Program
from racksched.errors import InputError, RackSchedError

P4C_HOME = "https://github.com/p4lang/p4c"
STUDIO_HOME = "https://github.com/p4lang/open-p4studio"
_LOG = "compiler.log"
_TALLY = re.compile(r"\d+ errors?, ")  # as in "0 errors, 2 warnings generated."
# Some releases assemble only when told to, and others refuse the flag that tells them.
_ENVIRONMENT = {"ENABLE_BF_ASM": "1"}


@dataclass(frozen=True)
class Compiled:
    """The `folder` in which `compiler` left its output."""

    folder: Path
    compiler: Path

    @property
    def warnings(self) -> list[str]:
        """The lines of the compiler's log that are warnings."""
        lines = (self.folder / _LOG).read_text().splitlines()
        return [line for line in lines if "warning:" in line]

    @property
    def version(self) -> str:
        """What the compiler says its version is."""
        done = subprocess.run([self.compiler, "--version"], capture_output=True, text=True)
        return " ".join((done.stdout or done.stderr).split())


def find_compiler(target: str) -> Path | None:
    """The real compiler for `target`, on PATH or in P4 Studio, or None if there is none."""
    if target == "v1model":
        found = shutil.which("p4c-bm2-ss")
    else:
        studio = os.environ.get("SDE_INSTALL")
        places = [*([f"{studio}/bin"] if studio else []), os.environ.get("PATH", os.defpath)]
        path = os.pathsep.join(places)
        found = shutil.which("bf-p4c", path=path)
        # p4c is usually built without its Tofino back end.
        if not found and shutil.which("p4c-barefoot", path=path):
            found = shutil.which("p4c", path=path)
    return Path(found) if found else None


def compile_arguments(target: str) -> list[str]:
    """The compiler's arguments, with paths relative to the folder that holds the program."""
    if target == "v1model":
        return ["-o", "racksched.json", "--p4runtime-files", "racksched.p4info.txtpb", ENTRY_FILE]
    architecture = "tna" if target == "tofino" else "t2na"
    # -g keeps the logs that hold the resource figures.
    return ["--target", target, "--arch", architecture, "-g", "-o", "out", ENTRY_FILE]


def compile_program(program: Program) -> Compiled:
    """Compile with the real compiler, or reuse an earlier result.

    Raises InputError if it refuses a line of the user's policy, and RackSchedError if it is missing
    or refuses anything else.
    """
    compiler = find_compiler(program.target)
    if compiler is None and program.target == "v1model":
        raise RackSchedError(f"p4c-bm2-ss is not on PATH; install p4c from {P4C_HOME}")
    if compiler is None:
        raise RackSchedError(
            f"no Tofino compiler (bf-p4c, or p4c with its Tofino back end) is on PATH or under "
            f"$SDE_INSTALL; see {STUDIO_HOME}"
        )
    command = [str(compiler), *compile_arguments(program.chip)]
    identity = program.digest, stamp(compiler), command
    folder = cached_folder(identity, lambda scratch: _run(program, command, scratch))
    return Compiled(folder, compiler)


def _run(program: Program, command: list[str], folder: Path) -> None:
    write_files(folder, program.files)
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | _ENVIRONMENT,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
    )
    (folder / _LOG).write_text(done.stdout)
    if done.returncode:
        lines = done.stdout.strip().splitlines() or [f"exit status {done.returncode}"]
        errors = (line for line in lines if "error" in line.lower() and not _TALLY.match(line))
        reason = next(errors, lines[-1])
        own = re.findall(r'#line \d+ "(.+)"', program.files.get("pick.p4", ""))
        kind = InputError if own and own[0] in reason else RackSchedError
        raise kind(f"{Path(command[0]).name} refused the program: {reason.strip()}")
