"""Reads a table of measured service times, as a program or a spreadsheet saved it."""

import csv
import io
import re
import unicodedata
from pathlib import Path

from racksched.base.textfile import read_text
from racksched.base.units import parse_duration_us, unit_us
from racksched.errors import InputError, quoted

MAX_BYTES = 16 * 1024 * 1024
_NUMBER = r"[+-]?[.,]?[0-9][0-9., ]*(e[+-]?[0-9]+)?\s*(ns|[uμm]?s)?"
_VALUE = re.compile(_NUMBER, re.IGNORECASE)
# A missing value is data too, and must not pass for a heading.
_DATA = re.compile(rf"{_NUMBER}|nan|-?inf(inity)?|n/a|null|#[a-z/0]+[!?]?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|median)s?:?", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(?![0-9.,])")
_GROUPED = re.compile(r"[0-9]{1,3}(?P<mark>[., ])[0-9]{3}((?P=mark)[0-9]{3})*(?!(?P=mark))[.,]")
_HEADINGS = ("service", "duration", "latency", "time")

_Row = tuple[int, list[str]]


def read_service_times(path: Path) -> tuple[float, ...]:
    """Microseconds from the only column, or from the one whose heading names a service time."""
    rows = _rows(path, unicodedata.normalize("NFKC", read_text(path, MAX_BYTES)))
    start = next((i for i, (_, cells) in enumerate(rows) if any(map(_DATA.fullmatch, cells))), -1)
    if start < 0:
        raise InputError(f"{path}: holds no service times; put one on each line, like 50us")
    above = [cells for _, cells in reversed(rows[:start])]
    data = [row for row in rows[start:] if not any(map(_SUMMARY.fullmatch, row[1]))]
    column = _column(path, above, data or rows[start:])
    # The unit may be in the heading, or in a row of its own below it.
    words = re.findall(r"[a-zμ]+", " ".join(_cell(cells, column) for cells in above[1::-1]).lower())
    unit = next(filter(None, map(_unit_named, reversed(words))), "us")
    cells = [(number, _cell(row, column)) for number, row in data or rows[start:]]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if commas and all(_AMBIGUOUS.match(cell) for _, cell in commas):
        raise InputError(
            f"{path}:{commas[0][0]}: the comma in {quoted(commas[0][1])} may mark thousands or "
            "decimals; write a decimal point and no thousands separator"
        )
    return tuple(_time(path, number, cell, unit) for number, cell in cells)


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _unit_named(word: str) -> str | None:
    for prefix, unit in (("nano", "ns"), ("micro", "us"), ("milli", "ms"), ("sec", "s")):
        if word.startswith(prefix) or word == f"{unit}ec":
            return unit
    return word if word != "min" and unit_us(word) else None


def _rows(path: Path, text: str) -> list[_Row]:
    text = re.sub(r"(?m)^ *#( .*)?$", "", text)
    declared = re.match(r"sep=(.)$", text, re.MULTILINE)
    lines = [line for line in text.split("\n") if line.strip(' \t,;|"')]
    reader = csv.reader(
        io.StringIO(text[declared.end() :] if declared else text),
        delimiter=declared[1] if declared and declared[1] in ",;|\t:" else _separator(lines),
        skipinitialspace=True,
    )
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: {error}; save the table as CSV") from None
    return [row for row in rows if any(row[1])]


def _separator(lines: list[str]) -> str:
    last = re.sub(r'"[^"]*"', "", lines[-1]) if lines else ""
    for separator in "\t;|":
        if separator in last:
            return separator
    # Lines such as 49,5 are one column with decimal commas, unless a heading names two.
    first = next((i for i, line in enumerate(lines) if _VALUE.fullmatch(line.strip())), None)
    if first is None or last.count(",") > 1 or last.strip(" ").endswith(","):
        return ","
    if first and "," in lines[first - 1] and "," in last:
        return ","
    # After a decimal comma come only digits, and perhaps a unit.
    return "," if re.search(r",(?![0-9])|,[0-9]+\.", "\n".join(lines[first:])) else ";"


def _column(path: Path, above: list[list[str]], data: list[_Row]) -> int:
    numeric = {
        i for _, cells in data[:100] for i, cell in enumerate(cells) if _VALUE.fullmatch(cell)
    }
    for word in _HEADINGS:
        for heading in above[:2]:
            named = [
                i for i, cell in enumerate(heading) if re.search(f"{word}(?!.?stamp)", cell.lower())
            ]
            # One cell above several columns is a title.
            if len(named) == 1 and sum(map(bool, heading)) >= len(numeric) and named[0] in numeric:
                return named[0]
    if len(numeric) > 1:
        raise InputError(
            f"{path}:{data[0][0]}: {len(numeric)} columns hold numbers; "
            "head the right one service_time_us"
        )
    return min(numeric, default=0)


def _time(path: Path, number: int, cell: str, unit: str) -> float:
    if grouped := _GROUPED.match(cell):
        cell = cell.replace(grouped["mark"], "")
    try:
        time = parse_duration_us(cell if "." in cell else cell.replace(",", "."), unit)
    except InputError as error:
        raise InputError(f"{path}:{number}: {error}") from None
    if time <= 0:
        raise InputError(f"{path}:{number}: a service time must be above 0; remove this row")
    return time
