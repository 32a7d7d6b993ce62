"""Writes files so that a failure leaves nothing half written."""

import errno
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from racksched.errors import InputError


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all of `files` under `folder`, or raise InputError and write none.

    Other files there are left alone.
    """
    created: list[Path] = []
    staged: list[tuple[Path, Path]] = []
    try:
        for name, content in files.items():
            path = folder / name
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, "Is a directory", str(path))
            for parent in reversed(path.parents):
                if not parent.is_dir():
                    parent.mkdir()
                    created.append(parent)
            draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
            staged.append((draft, path))
            draft.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        for draft, _ in staged:
            with suppress(OSError):
                draft.unlink()
        for parent in reversed(created):
            parent.rmdir()
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
    for draft, path in staged:
        draft.replace(path)


def write_file(path: Path, content: str | bytes) -> None:
    """Replace one file in one step. Raises InputError if it cannot be written."""
    write_files(path.parent, {path.name: content})


def check_writable(path: Path, starts: tuple[bytes, ...] = (b"",)) -> None:
    """Raise InputError now if `path` could not be written after a long run.

    An existing file may be replaced only if it is empty, or begins with one of `starts`.
    """
    try:
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, "Is a directory")
        if path.is_file():
            with path.open("rb") as old:
                if (start := old.read(64)) and not start.startswith(starts):
                    raise InputError(f"{path} holds something else; choose another name")
        tempfile.TemporaryFile(dir=next(p for p in path.absolute().parents if p.exists())).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}; choose another place") from None
