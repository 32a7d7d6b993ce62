"""Turns dates and times of day into plain numbers, before a file is cut into columns.

`2024-03-01 12:00:00.25` holds spaces and marks that would confuse the search for separators and
headings. Rewritten as `1709294400250000000ns`, it is one cell like any other, and loses no digit.
"""

import re
from datetime import date
from functools import lru_cache

from racksched.readers.source import Source

NS_IN_A_DAY = 86_400 * 10**9
_NS_IN_AN_HOUR = 3600 * 10**9
_EPOCH = date(1970, 1, 1)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_YEAR_LAST = r"\d{1,2}[-/.]\d{1,2}[-/.](?:\d{4}|\d\d)"
_DATE = (
    rf"\d{{4}}[-/.]\d{{1,2}}[-/.]\d{{1,2}}|{_YEAR_LAST}"
    rf"|\d{{1,2}}[-/ ]{_MONTH}[-/ ]\d{{4}}|{_MONTH} +\d{{1,2}}(?:,? \d{{4}})?"
    r"|\d+ days?"  # as pandas prints a duration
)
_SLASHED_DATE = re.compile(rf"(?<![\d./-]){_YEAR_LAST}(?![\d./-])")
_YEARLESS_DATE = re.compile(rf"(?i)(?<![\w/-])({_MONTH}) +(\d{{1,2}})(?= +\d{{1,2}}:)")
_COMMA_AFTER_SECONDS = re.compile(r":\d\d:\d\d,(\d+)")


def _pattern(decimal_marks: str) -> re.Pattern[str]:
    """`between` is a separator if the date has a column of its own."""
    return re.compile(
        rf"""(?ix) \[? (?<![\w:.])
        (?: (?: (?P<date>(?-x:{_DATE})) (?: [T_:] | ,?[ ]+ | (?P<between>"?[,;|\t][ ]?"?) ) )?
            (?P<hours>\d{{1,2}}) : (?P<minutes>[0-5]\d)
            (?(date) (?: : (?P<seconds>[0-6]\d) )? | : (?P<bare_seconds>[0-6]\d) )
        |   (?P<short_minutes>[0-5]?\d) : (?P<short_seconds>[0-5]\d) (?=\.\d)
        )
        (?: [{decimal_marks}] (?P<fraction>\d+) )?
        (?: [ ]? (?P<half>[ap])m )?
        (?: Z | [ ]?(?:UTC|GMT) | [ ]?(?P<zone>[+-]\d\d (?: :?\d\d )?) )?
        (?![\w:]) \]?"""
    )


class ClockTimes:
    """Rewrites one file's dates and times. `warnings` holds any doubt about them."""

    def __init__(self, source: Source) -> None:
        self._pattern = _pattern(".," if _has_decimal_commas(source.head) else ".")
        self.warnings: list[str] = []
        self.are_present = any(map(self._pattern.search, source.head))
        self._day_first = self.are_present and self._is_day_first(source)
        self._years = _years_of_months(source)
        # Undated times start again each day, or each hour if a spreadsheet has cut off their hours.
        has_hours = any(m["hours"] for line in source.head for m in self._pattern.finditer(line))
        self.period_ns = NS_IN_A_DAY if has_hours else _NS_IN_AN_HOUR

    def rewrite(self, text: str) -> str:
        """Replace each time with its nanoseconds since 1970, or since midnight if it is undated."""
        return self._pattern.sub(self._as_number, text)

    def _as_number(self, match: re.Match[str]) -> str:
        day = _day_number(match["date"], self._day_first, self._years) if match["date"] else 0
        if day is None:
            return match[0]  # It is reported, with its line, if it is in the column that we read.
        hours = int(match["hours"] or 0)
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].lower() == "p" else 0)
        minutes = (24 * day + hours) * 60 + int(match["minutes"] or match["short_minutes"])
        if zone := match["zone"]:
            ahead = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
            minutes -= ahead if zone[0] == "+" else -ahead
        seconds = int(match["seconds"] or match["bare_seconds"] or match["short_seconds"] or 0)
        fraction_ns = int((match["fraction"] or "").ljust(9, "0")[:9])
        own_column = match["date"] + match["between"] if match["between"] else ""
        return f"{own_column}{(60 * minutes + seconds) * 10**9 + fraction_ns}ns"

    def _is_day_first(self, source: Source) -> bool:
        """Whether 01/02/2024 is in February. It matters only if the file spans several days."""
        lines = [n for n, text in enumerate(source.head, 1) if _SLASHED_DATE.search(text)]
        if not lines:
            return False
        dates = {each for block in source.blocks() for each in _SLASHED_DATE.findall(block)}
        spans = {}
        for day_first in (False, True):
            days = [_day_number(each, day_first, ()) for each in dates]
            valid = [day for day in days if day is not None]
            if len(valid) == len(days):
                spans[day_first] = max(valid) - min(valid)
        chosen = min(spans, key=spans.__getitem__, default=any("." in each for each in dates))
        if len(set(spans.values())) > 1:
            order = "day, month, year" if chosen else "month, day, year"
            doubt = f"dates are read as {order}, which makes the file shorter; if not, "
            self.warnings.append(source.at(lines[0], doubt + "write them like 2024-03-01"))
        return chosen


def _years_of_months(source: Source) -> tuple[int, ...]:
    """A year for each month, for dates that give none, as in syslog. They keep the file short."""
    dates = set()
    if any(map(_YEARLESS_DATE.search, source.head)):
        found = (each for block in source.blocks() for each in _YEARLESS_DATE.findall(block))
        dates = {(month[:3].lower(), int(day)) for month, day in found}
    year = 2004 if ("feb", 29) in dates else 2003
    crosses_new_year = {"dec", "jan"} <= {month for month, _ in dates}
    return (year,) * 6 + (year - 1 if crosses_new_year else year,) * 6


def _has_decimal_commas(head: list[str]) -> bool:
    """Whether 12:00:00,250 is one time, and not a time and then a column that holds 250."""
    lines = [line for line in head if _COMMA_AFTER_SECONDS.search(line)]
    if not lines:
        return False
    if all(re.search(r'[;|\t]|:\d\d,\d+[^",]*"', line) for line in lines):
        return True
    above = [line for line in head[: head.index(lines[0])] if line.strip()]
    if above and above[-1].count(",") == lines[0].count(","):
        return False  # Each comma has a heading after it.
    widths = {len(digits) for line in lines for digits in _COMMA_AFTER_SECONDS.findall(line)}
    return widths in ({3}, {6}, {9})


@lru_cache(maxsize=1024)
def _day_number(text: str, day_first: bool, years: tuple[int, ...]) -> int | None:
    """The days since 1970, or None if there is no such date. `years` serve if it names none."""
    written = re.findall(r"\d+", text)
    numbers = [int(each) for each in written]
    if "day" in text.lower():
        return numbers[0]
    if name := re.search("[a-z]{3}", text.lower()):
        month, day = _MONTHS.index(name[0]) + 1, numbers[0]
        year = numbers[1] if len(numbers) > 1 else years[month - 1]
    elif len(written[0]) == 4:
        year, month, day = numbers
    elif day_first:
        day, month, year = numbers
    else:
        month, day, year = numbers
    try:
        return (date(year + 2000 if year < 100 else year, month, day) - _EPOCH).days
    except ValueError:
        return None
