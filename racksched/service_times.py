"""Reads a table of measured service times, as a program or a spreadsheet saved it."""

import csv
import re
from pathlib import Path

from racksched.errors import InputError, quoted
from racksched.textfile import read_text
from racksched.units import parse_duration_us, unit_us

MAX_BYTES = 16 * 1024 * 1024
_VALUE = re.compile(r"[+-]?[.,]?[0-9][0-9.,]*(e[+-]?[0-9]+)?\s*(ns|[uµμm]?s)?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(?![0-9])")
_HEADINGS = ("service", "duration", "latency", "time")

_Row = tuple[int, list[str]]


def read_service_times(path: Path) -> tuple[float, ...]:
    """Microseconds from the only column, or from the one whose heading names a service time."""
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip().startswith("#")
    ]
    rows = _split(path, lines)
    start = next((i for i, (_, cells) in enumerate(rows) if any(map(_VALUE.fullmatch, cells))), -1)
    if start < 0:
        raise InputError(f"{path}: holds no service times; put one on each line, like 50us")
    heading = rows[start - 1][1] if start else []
    column = _column(path, heading, rows[start])
    words = re.findall(r"[a-zµμ]+", heading[column].lower()) if column < len(heading) else []
    unit = next(filter(None, map(_unit_named, reversed(words))), "us")
    cells = [(number, row[column] if column < len(row) else "") for number, row in rows[start:]]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if commas and all(_GROUPED.match(cell) for _, cell in commas):
        number, cell = commas[0]
        raise InputError(
            f"{path}:{number}: the comma in {quoted(cell)} may mark thousands or decimals; "
            "write a decimal point and no thousands separator"
        )
    return tuple(_time(path, number, cell, unit) for number, cell in cells)


def _unit_named(word: str) -> str | None:
    for prefix, unit in (("nano", "ns"), ("micro", "us"), ("milli", "ms"), ("sec", "s")):
        if word.startswith(prefix) or word == f"{unit}ec":
            return unit
    return word if word != "min" and unit_us(word) else None


def _split(path: Path, lines: list[tuple[int, str]]) -> list[_Row]:
    if lines and (declared := re.fullmatch(r"sep=(.)", lines[0][1].strip(" "))):
        separator, lines = declared[1], lines[1:]
    else:
        separator = _separator([line for _, line in lines])
    rows = []
    for number, line in lines:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except (csv.Error, ValueError) as error:
            raise InputError(f"{path}:{number}: {error}; save the table as CSV") from None
        rows.append((number, [cell.strip() for cell in cells]))
    return rows


def _separator(lines: list[str]) -> str:
    last = re.sub(r'"[^"]*"', "", lines[-1]) if lines else ""
    for separator in "\t;|":
        if separator in last:
            return separator
    # Lines such as 49,5 are one column with decimal commas, unless a heading names two.
    first = next((i for i, line in enumerate(lines) if _VALUE.fullmatch(line.strip())), None)
    if first is None or last.count(",") > 1 or last.strip(" ").endswith(","):
        return ","
    return "," if first and "," in lines[first - 1] and "," in last else ";"


def _column(path: Path, heading: list[str], first: _Row) -> int:
    number, cells = first
    numeric = [index for index, cell in enumerate(cells) if _VALUE.fullmatch(cell)]
    for word in _HEADINGS:
        named = [i for i in numeric if i < len(heading) and word in heading[i].lower()]
        if len(named) == 1 and "stamp" not in heading[named[0]].lower():
            return named[0]
    if len(numeric) == 1:
        return numeric[0]
    raise InputError(
        f"{path}:{number}: {len(numeric)} columns hold numbers; head the right one service_time_us"
    )


def _time(path: Path, number: int, cell: str, unit: str) -> float:
    try:
        time = parse_duration_us(cell if "." in cell else cell.replace(",", "."), unit)
    except InputError as error:
        raise InputError(f"{path}:{number}: {error}") from None
    if time <= 0:
        raise InputError(f"{path}:{number}: a service time must be above 0; remove this row")
    return time
