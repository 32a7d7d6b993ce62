"""Tells a table's title, headings and units from its rows.

A `Table` keeps the first rows, from which a reader chooses its columns, and then streams all the
rows in batches. It knows nothing of what the numbers mean.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise

from racksched.errors import quoted, unknown_name
from racksched.readers import separators
from racksched.readers.numbers import (
    is_data,
    is_doubtful,
    is_number,
    is_plain,
    rough_value,
    split_number,
)
from racksched.readers.reports import Report
from racksched.readers.source import Source
from racksched.readers.words import Role, rank_of, role_of, summary_of, unit_named, words_of

Row = tuple[int, list[str]]  # with its line
_BATCH_ROWS = 2048
_MOST_LINES_IN_A_CELL = 10_000
_SNIFFED_LINES = 400
_MOST_ROWS_ABOVE = 60
_MOST_COLUMNS = 1000


def cell_of(cells: Sequence[str], column: int) -> str:
    """Return a cell, or "" if the row stops short of that column."""
    return cells[column] if column < len(cells) else ""


def tidied(cells: Sequence[str]) -> list[str]:
    """Return cells without their padding, or the empty ones at the end."""
    tidy = [cell.strip() for cell in cells]
    while tidy and not tidy[-1].strip(",;|\t"):
        tidy.pop()
    return tidy


@dataclass(frozen=True)
class Column:
    """What the first rows show of one column."""

    index: int
    heading: str
    cells: tuple[str, ...]  # less those of summary rows

    @property
    def name(self) -> str:
        """What a message calls it."""
        return quoted(self.heading) if self.heading else f"column {self.index + 1}"

    @cached_property
    def values(self) -> list[float]:
        """The rough values of those cells that are numbers."""
        # Among whole numbers, 1.500 is likely to be one too.
        marked = [cell for cell in self.cells if "." in cell or "," in cell]
        grouped = len(marked) < len(self.cells) and all(map(is_doubtful, marked))
        cells = (re.sub("[.,]", "", cell) for cell in self.cells) if grouped else self.cells
        return [value for value in map(rough_value, cells) if value is not None]

    @property
    def numeric(self) -> bool:
        """Whether at least half its cells are numbers."""
        return bool(self.values) and 2 * len(self.values) >= len(self.cells)

    @property
    def counts_rows(self) -> bool:
        """Whether it only numbers the rows, as an index does."""
        steps = {b - a for a, b in pairwise(self.values)}
        return steps == {1} and (self.values[0] in (0, 1) or len(self.values) > 4)

    @property
    def rises(self) -> bool:
        """Whether each value is above the one before."""
        return len(self.values) > 1 and all(a < b for a, b in pairwise(self.values))


def listed(columns: Sequence[Column], conjunction: str) -> str:
    """Name some columns for a message, as in "'a', 'b' or 'c'"."""
    names = [column.name for column in columns[:12]]
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


@dataclass(frozen=True)
class Batch:
    """Consecutive rows, as they were cut, from `first_line` on."""

    first_line: int
    rows: list[list[str]]

    def numbered(self) -> Iterator[Row]:
        """Yield each row that is not empty, tidied and with its line."""
        line = self.first_line
        for cells in self.rows:
            if tidy := tidied(cells):
                yield line, tidy
            line += 1 + sum(cell.count("\n") for cell in cells)


class Table:
    """The table in a file, or in one `report` of it. Raises `InputError` if there is none.

    `columns_expected` says that the user named a column, so 1,40 is two cells. `sample` holds the
    first rows, and `notes` the titles and comments, which may give a unit.
    """

    def __init__(self, source: Source, report: Report | None, columns_expected: bool) -> None:
        self.source, self.report = source, report
        self.stated_mean = report.stated_mean if report else None
        self._offset = report.first_line - 1 if report else 0
        head = report.lines if report else source.head
        self.separator = self._separator(head, columns_expected)
        rows = list(Batch(self._offset + 1, self._split(iter(head), 0)).numbered())
        start = _first_data_row(rows)
        if start is None:
            line = rows[-1][0] if rows else 1
            name, example = source.contents.name, source.contents.example
            raise source.error(line, f"holds no {name}; put one on each line, like {example}")
        start = _first_spoilt_row(rows, start)
        above, rows = rows[:start], rows[start:]
        # Homa's files give the mean, alone on the first line.
        headed = above and _known(above[-1][1]) > 1 and self.separator != separators.SPACES
        if len(rows[0][1]) == 1 and len(rows) > 1 and not headed and _is_mean_above(rows):
            self.stated_mean = rows.pop(0)[1][0]
        self.sample = rows
        self.first_line = rows[0][0]
        self.heading_line = self.first_line
        self.heading_cells: list[str] = []
        self.notes = list(source.comments)
        self.columns = self._columns([])
        self.columns = self._columns(self._headings(above, head))
        if report and report.tool == "hdrhistogram":
            self.notes += enumerate(source.head[: self._offset], 1)

    def _separator(self, head: list[str], columns_expected: bool) -> str:
        first = next((line for line in head if line.strip()), "")
        if re.match(r'\s*(\{|\[\s*([{"\[]|$|[0-9.]+,.*,))', first):
            raise self.source.error(1, "this is JSON; save the times as CSV, one on each line")
        if declared := re.fullmatch(r'"?sep=([,;|\t:])"?\s*', first):
            return declared[1]
        filled = [line for line in head if line.strip()]
        separator = separators.find_separator(filled[:_SNIFFED_LINES])
        if separator == separators.COMMA_OR_NONE and not columns_expected:
            line = next(n for n, text in enumerate(head) if split_number(text.strip()))
            raise self.source.error(
                self._offset + line + 1,
                f"is {quoted(head[line].strip())} two columns, or one number with a decimal comma? "
                f"For two, name the times with {self.source.contents.naming_a_column}; "
                "for one, write decimal points",
            )
        return "," if separator == separators.COMMA_OR_NONE else separator

    def _split(self, lines: Iterator[str], skipped: int) -> list[list[str]]:
        rows: list[list[str]] = []
        try:
            rows.extend(separators.split_lines(lines, self.separator))
        except csv.Error as error:
            line = self._offset + skipped + len(rows) + 1
            raise self.source.error(line, f"{error}; check the quotes") from None
        return rows

    def batches(self) -> Iterator[Batch]:
        """Yield every row below the headings. Raises `InputError` if a quote never closes."""
        lines = iter(self.report.lines) if self.report else self.source.lines()
        line = self.first_line
        lines = islice(lines, line - self._offset - 1, None)
        while taken := list(islice(lines, _BATCH_ROWS)):
            # A quoted cell may hold line ends, and so run on past the batch.
            unclosed = "".join(taken).count('"') % 2 == 1
            while unclosed and len(taken) < _MOST_LINES_IN_A_CELL and (more := next(lines, "")):
                taken.append(more)
                if more.count('"') % 2 == 1:
                    unclosed = not unclosed
            rows = self._split(iter(taken), line - self._offset - 1)
            batch = Batch(line, rows)
            if unclosed and any(cell.endswith("\n") for cell in rows[-1]):
                last = line + len(taken) - max(sum(cell.count("\n") for cell in rows[-1]), 1)
                raise self.source.error(last, "a quote opens here and never closes; close it")
            yield batch
            line += len(taken)

    def column_named(self, name: str) -> Column:
        """Find the column with this heading, or this number from 1. Raises `InputError`."""
        found = self.columns_named(name)
        if not found:
            names = (column.heading or str(column.index + 1) for column in self.columns)
            raise self.source.error(self.heading_line, unknown_name("column", name, names))
        if len(found) > 1:
            places = " or ".join(str(column.index + 1) for column in found)
            raise self.source.error(
                self.heading_line, f"{len(found)} columns are {quoted(name)}; name it as {places}"
            )
        return found[0]

    def columns_named(self, name: str) -> list[Column]:
        """List the columns that `name` fits best. Letter case and a last word may be left out."""

        def key(text: str) -> str:
            return "".join(filter(str.isalnum, text.casefold().replace("μ", "u")))

        exact = [c for c in self.columns if c.heading == name]
        placed = [c for c in self.columns if str(c.index + 1) == name]
        loose = [c for c in self.columns if key(name) and key(c.heading) == key(name)]
        stem = [c for c in self.columns if words_of(name) == words_of(c.heading)[:-1] != ()]
        return exact or placed or loose or stem

    def _columns(self, headings: list[str]) -> list[Column]:
        rows = [cells for _, cells in self.sample]
        plain = [cells for cells in rows if not any(map(_labels_summary, cells))] or rows
        width = max(len(headings), *map(len, plain))
        if width > _MOST_COLUMNS:
            raise self.source.error(
                self.first_line, f"has {width} columns; put one time on each line"
            )
        return [
            Column(index, cell_of(headings, index), tuple(cell_of(row, index) for row in plain))
            for index in range(width)
        ]

    def _headings(self, above: list[Row], head: list[str]) -> list[str]:
        """The nearest row that fits the columns, with any row of units below it."""
        near = above[-3:]
        if self.separator == separators.SPACES:
            near = [(n, self._spaced(head[n - self._offset - 1], cells)) for n, cells in near]
        fitting = [row for row in near if self._heads_columns(row[1])]
        names = [row for row in fitting if not self._gives_units(row[1])] or fitting
        if not names:
            self.notes += [(line, " ".join(cells)) for line, cells in above]
            return self._commented_headings()
        width = len(self.columns)
        self.heading_line, headings = max(
            names, key=lambda row: (sum(map(bool, row[1][:width])), _known(row[1]) > 0, row[0])
        )
        self.heading_cells = headings
        self.notes += [(n, " ".join(cells)) for n, cells in above if n != self.heading_line]
        # R, and pandas when it prints, give the index no heading at all.
        if self.separator != "," and len(headings) == width - 1 and self.columns[0].counts_rows:
            unnamed = role_of(headings[0]) in (Role.SERVICE, Role.DURATION, Role.TIME, Role.VALUE)
            if unnamed or self.separator == separators.SPACES:
                headings = ["", *headings]
        for line, cells in near:
            if line > self.heading_line and self._gives_units(cells):
                self.notes.remove((line, " ".join(dict(above)[line])))
                units = (cell_of(cells, index).strip("-") for index in range(len(headings)))
                headings = [f"{a} {b}".strip() for a, b in zip(headings, units, strict=True)]
        return headings

    def _gives_units(self, cells: list[str]) -> bool:
        return _are_units([cell_of(cells, each.index) for each in self.columns if each.numeric])

    def _spaced(self, text: str, tokens: list[str]) -> list[str]:
        """Headings between spaces, where a heading may have spaces of its own."""
        width = len(self.columns)
        wide = re.split(r"\s{2,}|\t", text.strip())
        if len(wide) == width:
            return wide
        joined = separators.split_spaces(re.sub(r"(?i)(?<=\w) (?=time\b)", "_", text))
        indexed = self.columns[0].counts_rows or not self.columns[0].numeric
        for cells in (tokens, joined, wide):
            roles = set(map(role_of, cells))
            prose = roles <= {Role.SERVICE, Role.DURATION, Role.TIME, Role.UNKNOWN} and not (
                "_" in text or "(" in text or "  " in text
            )
            if len(cells) == width and not prose:
                return cells
        if indexed and len(wide) == width - 1 and (text[:1].isspace() or len(tokens) == len(wide)):
            return ["", *wide]
        return []

    def _heads_columns(self, cells: list[str]) -> bool:
        """Whether a row is headings. One cell above several columns is a title."""
        if sum(map(bool, cells)) > 1:
            return True
        numeric = [column for column in self.columns if column.numeric]
        headed = [column for column in numeric if cell_of(cells, column.index)]
        rest = (c.index == 0 or c.counts_rows for c in numeric if c not in headed)
        return bool(headed) and all(rest) and not (len(numeric) > 1 and headed[0].counts_rows)

    def _commented_headings(self) -> list[str]:
        """NumPy and gnuplot put their headings in a comment."""
        for line, text in reversed(
            [c for c in self.source.comments if c[0] < self.first_line][-3:]
        ):
            for cells in (re.split(r"\s*[,;|\t]\s*", text), self._spaced(text, text.split())):
                if len(cells) == len(self.columns) > 1 and _known(cells):
                    self.heading_line = line
                    self.notes.remove((line, text))
                    return cells
        return []


def _labels_summary(cell: str) -> bool:
    return not is_plain(cell) and not is_number(cell) and summary_of(cell) is not None


def _known(cells: Sequence[str]) -> int:
    """How many of the cells are headings that we know."""
    return sum(role_of(cell) != Role.UNKNOWN for cell in cells)


def _are_units(cells: Sequence[str]) -> bool:
    return all(unit_named(cell) or cell.strip("()[]") in ("", "-", "%", "#") for cell in cells)


def _is_mean_above(rows: list[Row]) -> bool:
    """Whether the first row is one number, above rows of several."""
    below = [cells for _, cells in rows[1:]]
    return is_number(rows[0][1][0]) and all(sum(map(is_number, cells)) > 1 for cells in below[:50])


def _first_spoilt_row(rows: list[Row], start: int) -> int:
    """Move `start` up over rows below the headings, which are data even with no good number."""
    width, numeric = len(rows[start][1]), [i for i, c in enumerate(rows[start][1]) if is_data(c)]
    first = start
    for index in reversed(range(start)):
        cells = rows[index][1]
        over_data = [cell_of(cells, column) for column in numeric]
        if _known(over_data) or (any(over_data) and _are_units(over_data)):
            return first if len(cells) >= width else start
        if any(over_data) and not re.search("[0-9]", "".join(over_data)):
            break
        if summary_of(cells[0]) or _known(cells) < sum(map(bool, cells)):
            first = index
    return start


def _first_data_row(rows: list[Row]) -> int | None:
    """The position of the first row of data, or None if no row holds a number."""

    def holds_data(cells: list[str]) -> bool:
        # pandas heads columns that have no names with 0, 1, 2.
        unnamed = cells == ["", *map(str, range(len(cells) - 1))]
        ranks = sum(bool(rank_of(cell)) for cell in cells)
        return not unnamed and ranks < 3 and any(map(is_data, cells))

    holding = [i for i, (_, cells) in enumerate(rows[:_SNIFFED_LINES]) if holds_data(cells)]
    if not holding:
        return next((i for i, (_, cells) in enumerate(rows) if holds_data(cells)), None)
    shapes = Counter(tuple(map(is_data, rows[i][1])) for i in reversed(holding))
    usual = shapes.most_common(1)[0][0]
    # Details such as "Threads,4" may stand above the table, but no row of numbers does.
    for index, (_, cells) in enumerate(rows[:_MOST_ROWS_ABOVE]):
        if index in holding:
            if is_data(cells[0]):
                break
        elif sum(map(bool, cells)) >= min(len(usual), 2) and index < holding[-1]:
            over_data = [cell for cell, data in zip(cells, usual, strict=False) if data]
            if _known(over_data):
                return next(i for i in holding if i > index)
    for index in holding:
        cells = rows[index][1]
        titled = not is_data(cells[0]) and not summary_of(cells[0]) and cells[0] and usual[0]
        if not (titled and len(cells) != len(usual)):
            return index
    return holding[0]
