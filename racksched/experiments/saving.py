"""Saves pictures and their tables, without ever replacing a file that is someone else's.

A file may be replaced if the user named it as the output, or gave `--force`, or if we wrote it. Our
tables are known by their first columns, and our pictures by a mark in their metadata.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from racksched.base.output import check_writable, write_files
from racksched.errors import InputError, quoted, require_extra
from racksched.experiments.plot import CREATOR
from racksched.experiments.tables import to_csv

IMAGE_KINDS = ("png", "svg", "pdf")
_TABLE_STARTS = (b"format,curve,", b"format,panel,curve,", b"format,window_start_us,")
_LARGEST_PICTURE = 1 << 26


def kind_of(picture: Path) -> str:
    """Return png, svg or pdf, by the file's name. Raises `InputError` for any other."""
    kind = picture.suffix.lower().removeprefix(".")
    if kind not in IMAGE_KINDS:
        raise InputError(f"{quoted(str(picture))} is no picture; end it in .pdf, .png or .svg")
    return kind


def check_picture(picture: Path, *, named: bool, force: bool) -> None:
    """Before a long run, make sure that a picture and the CSV beside it can be written.

    `named` says that the user chose the picture's path. Raises `InputError`.
    """
    kind_of(picture)
    check_writable(picture)
    if not (named or force or _is_absent(picture) or _is_our_picture(picture)):
        raise _not_ours(picture)
    check_table(picture.with_suffix(".csv"), force)
    require_extra("matplotlib", "plot")


def check_table(table: Path, force: bool) -> None:
    """Make sure that a CSV which the user did not name can be written. Raises `InputError`."""
    check_writable(table)
    is_empty = table.is_file() and table.stat().st_size == 0
    if not (force or is_empty or _is_absent(table) or _first_line(table).startswith(_TABLE_STARTS)):
        raise _not_ours(table)


def save_picture(
    picture: Path, image: bytes, rows: Sequence[Mapping[str, object]]
) -> dict[str, str]:
    """Write a picture and its points, and return their paths under their JSON keys."""
    table = picture.with_suffix(".csv")
    write_files(picture.parent, {picture.name: image, table.name: to_csv(rows)})
    return {"plot": str(picture), "csv": str(table)}


def _not_ours(path: Path) -> InputError:
    return InputError(f"{path} holds something else; choose another name, or give --force")


def _is_absent(path: Path) -> bool:
    return not (path.exists() or path.is_symlink())


def _first_line(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.readline(4096)


def _is_our_picture(picture: Path) -> bool:
    if not picture.is_file() or picture.stat().st_size > _LARGEST_PICTURE:
        return False
    content = picture.read_bytes()
    if CREATOR.encode() in content:
        return True
    # Pictures had no mark before tables had a version, and were known only by the table beside.
    headings = _first_line(picture.with_suffix(".csv"))
    unmarked = headings.startswith(_TABLE_STARTS) and b",version" not in headings
    return unmarked and b"Matplotlib" in content
