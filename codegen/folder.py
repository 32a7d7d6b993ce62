"""Writes a generated program to a folder, without replacing anyone else's files.

People point `generate --out` at folders that hold their own P4, where `headers.p4` and
`parser.p4` are the usual names. So a file that is already there is replaced only if we can tell
that this release, or an earlier one, wrote it.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from racksched.base.output import write_files
from racksched.codegen.generate import ENTRY_FILE, SIGNATURE, signed
from racksched.errors import InputError

_TUTORIAL_FILES = ("Makefile", "s1-runtime.json", "topology.json")
# Release 0.1.0 signed only the entry file. These are the first words of those of its files that
# the entry file may not include: the C, and controls that an earlier policy left behind.
_UNSIGNED_OPENINGS = (
    "// What the switch answers itself: ARP for",
    "// Carries the rack's ordinary frames unchanged.",
    "// A stack of idle workers for each group and queue.",
    "// For each group and queue, only the server that",
    "// The user's policy may name a server for a first",
    "// Each server's load in each queue. A packet may",
    "// Names a candidate for each new request, without",
    "// The counts from which the controller judges each",
    "// Exact counts of free workers, in one pass.",
    "// What generated programs are written in.",
    "// Compiled from P4",
    "// Runs the compiled program at an interface's XDP hook.",
    '#line 1 "',
)


def write_program(folder: Path, files: Mapping[str, str], force: bool = False) -> None:
    """Write all of `files` under `folder`, or none.

    Raises InputError if that would replace a file that we did not write, unless `force` is set.
    """
    files = {
        name: signed(text) if name.endswith((".c", ".h")) else text for name, text in files.items()
    }
    if not force and (foreign := _foreign_files(folder, files)):
        raise InputError(
            f"{folder} already holds {', '.join(foreign)}, which `racksched generate` did not "
            "write; choose another --out, or give --force to replace"
        )
    write_files(folder, files)


def _foreign_files(folder: Path, files: Mapping[str, str]) -> list[str]:
    entry = _read(folder / ENTRY_FILE)
    folder_is_ours = SIGNATURE in entry
    ours = set()
    # A signed release signs every file, so only an earlier one's entry file speaks for the others.
    if folder_is_ours and not entry.rstrip().endswith(SIGNATURE):
        ours.update(re.findall(r'^#include "(.+)"', entry, re.MULTILINE))
    if folder_is_ours and '#include "include/' in entry:
        ours.update(_TUTORIAL_FILES)

    def is_ours(name: str) -> bool:
        text = _read(folder / name)
        if name in ours or SIGNATURE in text or text == files[name]:
            return True
        return folder_is_ours and text.startswith(_UNSIGNED_OPENINGS)

    def is_taken(path: Path) -> bool:
        return path.is_symlink() or (path.exists() and not path.is_dir())

    return [name for name in sorted(files) if is_taken(folder / name) and not is_ours(name)]


def _read(path: Path) -> str:
    """The file's text, or nothing if it is not a file that we can read."""
    try:
        return path.read_text(errors="replace") if path.is_file() else ""
    except OSError:
        return ""
