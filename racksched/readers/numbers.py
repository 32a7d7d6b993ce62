"""Reads the numbers in cells, whichever marks they use for decimals and thousands.

The functions here say what kind of thing a cell is. `Marks` reads a whole column, since one cell
such as 1.500 cannot say whether its point marks decimals.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from racksched.readers.words import unit_named

_DIGITS = r"[.,]?[0-9]+(?:[.,'\u2019][0-9]+| [0-9]{3}(?![0-9]))*\.?"
_CELL = re.compile(
    rf"(?P<digits>[+-]?{_DIGITS})(?P<power>[eE][+-]?[0-9]{{1,3}})? ?(?P<suffix>%|[^\W\d_]+\.?)?"
)
_MISSING = re.compile(
    r"(?i)nan?|[+-]?inf(inity)?|n/a|null|none|#[a-z/0]+[!?]?|[<>~≈≤≥(]? ?-?[0-9][0-9.,]*[^\s]{0,2}"
)
_SPAN = re.compile(
    r"[\[(] ?(.+?) ?(?:, |;|,(?=[^,]*$)) ?(.+?) ?[\])]"
    r"|(.+?) ?(?:(?<![eE])-|\u2013|\.\.+|->| to ) ?(.+)"
)
_GROUPS = {
    m: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}(?:[{m}][0-9]{{2,3}})*[{m}][0-9]{{3}}") for m in ".,"
}
# 1.500 is one and a half, or fifteen hundred.
_EITHER = r"[1-9][0-9]{0,2}[.,][0-9]{3}"
_DOUBTFUL = re.compile(rf"(?m)^{_EITHER}$")
_TELLING = re.compile(rf"(?m)^(?!{_EITHER}$)[0-9]*[.,]")
_WHOLE = re.compile(r"(?m)^[0-9]+$")
_NOT_PLAIN = str.maketrans("", "", "0123456789\n eE+-")


def split_number(cell: str) -> re.Match[str] | None:
    """Match a number's `digits`, `power` and `suffix`. The suffix is % or a unit of time."""
    match = _CELL.fullmatch(cell) if len(cell) < 80 else None
    return (
        match if match and (match["suffix"] in (None, "%") or unit_named(match["suffix"])) else None
    )


def split_span(cell: str) -> tuple[str, str] | None:
    """Return the edges of a bin such as 10-20, [10, 20) or <=20, or None if it is no bin."""
    if cell[:1] in "<≤" and split_number(edge := cell.lstrip("<≤= ")):
        return edge, edge
    if len(cell) < 80 and (match := _SPAN.fullmatch(cell)):
        low, high = filter(None, match.groups())
        # 2024-01 and 01-02 are dates.
        if all(split_number(edge) and not re.match("0[0-9]", edge) for edge in (low, high)):
            return low, high
    return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with or without a unit, or a bin such as 10-20."""
    return bool(split_number(cell) or split_span(cell))


def is_plain(cell: str) -> bool:
    """Whether the cell is digits with at most a point, as nearly every cell is."""
    return cell.isascii() and cell.replace(".", "", 1).isdigit()


def is_doubtful(cell: str) -> bool:
    """Whether the cell, like 1.500, is a different number under the other decimal mark."""
    return bool(_DOUBTFUL.fullmatch(cell))


def is_data(cell: str) -> bool:
    """Whether the cell is a value. A missing or spoilt one must not pass for a heading."""
    return is_number(cell) or bool(_MISSING.fullmatch(cell[:80]))


@dataclass
class Marks:
    """Reads one column's numbers, and keeps what they show of its decimal mark.

    `settled` is the mark, once it is known. `shown` holds those that cells such as 0,5 have proved.
    """

    settled: str | None = None
    shown: set[str] = field(default_factory=set)
    assumed: set[str] = field(default_factory=set)  # in cells that could be read either way
    doubt: tuple[int, str] | None = None  # the first such cell, and its line
    doubt_marks: set[str] = field(default_factory=set)
    padded: bool = False  # whether one of those ends in 0
    whole: bool = False  # whether any cell has no mark

    def read(self, digits: str, line: int) -> float | None:
        """Read a number's digits and marks. Returns None if the marks make no sense."""
        plain = self.with_point(digits, line)
        return None if plain is None else float(plain)

    def with_point(self, digits: str, line: int) -> str | None:
        """Respell a number as Python writes it, with every digit kept."""
        plain = re.sub("[ '\u2019]", "", digits)
        marks = re.findall("[.,]", plain)
        if not marks:
            self.whole = True
            return plain
        if re.fullmatch(_EITHER, digits.lstrip("+-")):
            decimal = self._assume(digits, line)
        else:
            decimal = marks[-1] if marks.count(marks[-1]) == 1 else _other(marks[-1])
            self.shown.add(decimal)
        whole, _, fraction = plain.partition(decimal)
        thousands = _other(decimal)
        if re.search("[.,]", fraction) or (
            thousands in whole and not _GROUPS[thousands].fullmatch(whole)
        ):
            return None
        return f"{whole.replace(thousands, '')}.{fraction}"

    def read_plain(self, cells: Sequence[str], line: int) -> list[float] | None:
        """Read many bare numbers quickly, from `line` on. Returns None if any needs more care."""
        text = "\n".join(cells)
        marks = set(text.translate(_NOT_PLAIN))
        if len(marks) > 1 or not marks <= {".", ","}:
            return None
        mark = marks.pop() if marks else ""
        try:
            values = list(map(float, text.replace(",", ".").split("\n") if mark == "," else cells))
        except ValueError:
            return None
        if len(values) != len(cells):
            return None
        text = text.replace(" ", "")
        if not self.whole and text.count(mark or ".") < len(cells):
            self.whole = bool(_WHOLE.search(text))
        if mark and mark not in self.shown and _TELLING.search(text):
            self.shown.add(mark)
        if mark and (doubtful := _DOUBTFUL.search(text)):
            if not self.shown:
                self.padded |= bool(re.search(r"(?m)[.,][0-9]{2}0$", text))
            if self._assume(doubtful[0], line + text.count("\n", 0, doubtful.start())) != mark:
                return None
        return values

    def _assume(self, digits: str, line: int) -> str:
        """Note a cell that could be read either way, and return the decimal mark to try."""
        self.doubt = self.doubt or (line, digits)
        self.doubt_marks.add(digits[-4])
        self.padded |= digits.endswith("0")
        decimal = self.settled or ("," if self.shown == {","} else ".")
        self.assumed.add(decimal)
        return decimal


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def rough_value(cell: str) -> float | None:
    """Return a cell's number, near enough to tell what kind of column it is in. 50% is 50."""
    if is_plain(cell):
        return float(cell)
    if span := split_span(cell):
        cell = span[1]
    if not (match := split_number(cell)):
        return None
    value = Marks("," if "," in cell else ".").read(match["digits"], 0)
    return None if value is None else float(f"{value:.30f}{match['power'] or ''}")
