"""Decides which column holds the service times, what weighs them, and in which unit they are.

The user's hints come first, then the headings, and last the shape of the numbers: a column that
climbs to 1 is a CDF. Only the first rows are looked at. `rows` then reads the whole file.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise

from racksched.errors import InputError
from racksched.readers.table import Column, Table, cell_of, listed
from racksched.readers.words import (
    Role,
    is_in_strange_unit,
    rank_of,
    role_of,
    summary_of,
    unit_in_heading,
    unit_named,
    units_in_prose,
    words_of,
)

FORMS = ("samples", "histogram", "cdf", "percentiles")
NAME_COLUMN = "--workload-column, or `column:` in the rack file"
NAME_UNIT = "--workload-unit, or `unit:` in the rack file"
NAME_FORM = "--workload-form, or `form:` in the rack file"


@dataclass(frozen=True)
class Hints:
    """What the user says of a file. `column` may be two, "times,weights"."""

    column: str | None = None
    unit: str | None = None
    form: str | None = None


class Weighing(Enum):
    """What the numbers in the column of weights are."""

    COUNTS = auto()
    SHARES = auto()
    EITHER = auto()  # shares or cumulative ones, as their sum will show
    CUMULATIVE = auto()
    CUMULATIVE_COUNTS = auto()
    PERCENTILES = auto()
    TAIL = auto()


# In order of preference, since counts are exact and the others rounded.
_WEIGHINGS = {
    Role.COUNT: Weighing.COUNTS,
    Role.COUNT_OR_INDEX: Weighing.COUNTS,
    Role.CUMULATIVE_COUNT: Weighing.CUMULATIVE_COUNTS,
    Role.CUMULATIVE: Weighing.CUMULATIVE,
    Role.PERCENTILE: Weighing.PERCENTILES,
    Role.TAIL: Weighing.TAIL,
    Role.SHARE: Weighing.EITHER,
}
_CUMULATIVE_ROLES = (Role.CUMULATIVE_COUNT, Role.CUMULATIVE, Role.PERCENTILE, Role.TAIL)


@dataclass
class Layout:
    """Where a file's facts are. With no `weights`, each row is one request."""

    times: Column
    lower_edges: Column | None = None  # if so, `times` has the bins' upper edges
    weights: Column | None = None
    weighing: Weighing | None = None
    units: Column | None = None
    unit: str | None = None  # of a bare number, if anything says
    warnings: list[str] = field(default_factory=list)


def find_layout(table: Table, hints: Hints) -> Layout:
    """Choose the columns and the unit. Raises `InputError` if the file is ambiguous."""
    return _Chooser(table, hints).layout()


def _role(column: Column) -> Role:
    """What the heading says, unless the column only numbers the rows."""
    role = role_of(column.heading)
    if column.counts_rows and role in (Role.COUNT_OR_INDEX, Role.UNKNOWN):
        return Role.OTHER
    return role


def _ends_at_all(column: Column) -> float | None:
    """1 or 100, if the column climbs to that as a CDF does."""
    values = column.values if column.values[0] <= column.values[-1] else column.values[::-1]
    if len(set(values)) > 1 and all(0 <= a <= b for a, b in pairwise(values)):
        has_fractions = bool(set(values) - {0, 1})  # A column of only 0 and 1 is a flag.
        for whole in (1, 100):
            if 0.99 * whole <= values[-1] <= 1.0001 * whole and (whole > 1 or has_fractions):
                return whole
    return None


def _adds_to_all(column: Column) -> bool:
    """Whether the column adds up to 1 or 100%, as a histogram's shares do."""
    whole = 100 if all(cell.endswith("%") for cell in column.cells) else 1
    return abs(math.fsum(column.values) / whole - 1) < 0.011 and max(column.values) < whole


def _ticks(column: Column) -> bool:
    """Whether it rises too evenly, or for too long, to do so by chance."""
    steps = [round(b - a, 9) for a, b in pairwise(column.values)]
    return len(steps) > 5 or (len(steps) > 1 and len(set(steps)) == 1)


def _is_ordered(column: Column) -> bool:
    return column.values in (sorted(column.values), sorted(column.values, reverse=True))


class _Chooser:
    """Narrows down the numeric columns, and gathers warnings on the way."""

    def __init__(self, table: Table, hints: Hints) -> None:
        self._table, self._hints = table, hints
        self._ranks = self._column_of_ranks()
        self._numeric = [c for c in table.columns if c.numeric and c != self._ranks]
        self._warnings: list[str] = []

    def _error(self, message: str) -> InputError:
        return self._table.source.error(self._table.heading_line, message)

    def _warn(self, message: str) -> None:
        self._warnings.append(self._table.source.at(self._table.heading_line, message))

    def layout(self) -> Layout:
        layout = self._report() or self._columns()
        for column in self._table.columns:
            cells = [cell for cell in column.cells if cell]
            named = role_of(column.heading) == Role.UNIT
            # A column of operations may hold just S, and one of regions just US.
            evident = all(map(unit_named, cells)) and not set(cells) <= {
                "S",
                "s",
                "US",
                "MS",
                "MIN",
            }
            beside = column.index == layout.times.index + 1
            if cells and not column.numeric and (named or (evident and beside)):
                layout.units = layout.units if layout.units and not beside else column
        layout.unit = self._unit(layout)
        layout.warnings = self._warnings
        return layout

    def _report(self) -> Layout | None:
        """The layout of HdrHistogram's or wrk2's output, which is always the same."""
        if not (report := self._table.report) or not report.tool:
            return None
        headed = {"".join(words_of(c.heading)[:2]): c for c in self._table.columns}
        times = next((c for name, c in headed.items() if name.startswith("value")), None)
        if not (times and "totalcount" in headed):
            raise self._error("these headings do not fit the rows below; save the output as it was")
        ranks = next((c for c in self._table.columns if _role(c) == Role.PERCENTILE), None)
        if ranks and ranks.values and ranks.values[-1] < 0.99:
            raise self._table.source.error(
                self._table.sample[-1][0], "the spectrum stops short of its tail; copy all of it"
            )
        return Layout(times, None, headed["totalcount"], Weighing.CUMULATIVE_COUNTS)

    def _column_of_ranks(self) -> Column | None:
        """One of labels such as p50 and 99%."""
        for column in self._table.columns:
            labels = [cell_of(cells, column.index) for _, cells in self._table.sample]
            ranks = [rank for rank in map(rank_of, labels) if rank is not None]
            role = role_of(column.heading)
            if role == Role.PERCENTILE and ranks:
                return column
            worded = any(not label.endswith("%") for label in labels)
            if (
                summary_of(labels[0])
                and sum(not summary_of(label) for label in labels) < min(2, len(labels) - 1)
                and len(set(ranks)) > max(len(ranks) - 3, 1)
                and max(ranks) >= 0.9
                and (worded or (not column.heading and not _adds_to_all(column) and column.rises))
                and role not in (Role.CUMULATIVE, Role.SHARE)
            ):
                return column
        return None

    def _named(self) -> list[Column]:
        """The columns that the user named: none, the times, or the times and their weights."""
        wanted, table = self._hints.column, self._table
        if wanted is None or table.report:
            return []
        # A heading may itself hold a comma.
        names = [wanted] if table.columns_named(wanted) else wanted.split(",", 1)
        return [table.column_named(name if len(names) == 1 else name.strip()) for name in names]

    def _columns(self) -> Layout:
        """The layout of an ordinary table."""
        named = self._named()
        if not (named or self._hints.form):
            self._refuse_empty_columns()
        if self._hints.form == "samples":
            return Layout(named[0] if named else self._times(weighed=False))
        weights = named[1] if len(named) > 1 else self._headed_weights(named)
        if weights:
            weighing = self._weighing(weights)
            edges = {_role(column): column for column in self._numeric}
            if not named and {Role.LOWER, Role.UPPER} <= edges.keys() and weights != self._ranks:
                lower = (
                    edges[Role.LOWER] if weighing in (Weighing.COUNTS, Weighing.EITHER) else None
                )
                return Layout(edges[Role.UPPER], lower, weights, weighing)
            self._numeric = [column for column in self._numeric if column != weights]
            times = named[0] if named else self._times(weighed=True)
            # Prometheus counts each bucket with all those below it.
            if weighing == Weighing.COUNTS and words_of(times.heading)[:1] == ("le",):
                weighing = Weighing.CUMULATIVE_COUNTS
            return Layout(times, None, weights, weighing)
        return self._by_shape(named[0] if named else None)

    def _refuse_empty_columns(self) -> None:
        """Without this, a file whose times or weights were left blank would be read as another."""
        for column in self._table.columns:
            role = role_of(column.heading)
            weighs = role in (Role.COUNT, *_CUMULATIVE_ROLES, Role.SHARE) and len(self._numeric) < 2
            timed = role in (Role.SERVICE, Role.DURATION) and not self._headed_times()
            if (weighs or timed) and not any(column.cells):
                raise self._error(f"{column.name} is empty; fill it in, or remove its heading")

    def _headed_weights(self, named: list[Column]) -> Column | None:
        """The column whose heading says that it weighs the times, if there is one."""
        form = self._hints.form
        if self._ranks and form != "histogram":
            return self._ranks
        others = [column for column in self._numeric if column not in named]
        if not named and len(others) < 2:
            return None
        roles = list(_WEIGHINGS)
        if form:
            roles.sort(key=lambda role: (role in _CUMULATIVE_ROLES) == (form == "histogram"))
        for role in roles:
            found = [column for column in others if _role(column) == role]
            if len(found) > 1:
                raise self._error(
                    f"{listed(found, 'and')} could each weigh the times; "
                    f"name the times and their weights, as TIMES,WEIGHTS, with {NAME_COLUMN}"
                )
            if found and role == Role.COUNT_OR_INDEX and not form and not self._has_bins():
                raise self._error(
                    f"{found[0].name} may count the requests that took each time, or be unrelated; "
                    f"say histogram or samples with {NAME_FORM}"
                )
            if found:
                return found[0]
        return None

    def _has_bins(self) -> bool:
        """Whether the times are in order, and each there once."""
        times = self._headed_times() or [c for c in self._numeric if _role(c) == Role.UNKNOWN]
        return any(_is_ordered(c) and len(set(c.values)) == len(c.values) for c in times)

    def _weighing(self, weights: Column) -> Weighing:
        """What kind of weights a column holds, by the hint, its heading, or else its shape."""
        role, form = _role(weights), self._hints.form
        if form == "histogram":
            return Weighing.SHARES if role == Role.SHARE else Weighing.COUNTS
        if weights == self._ranks or form == "percentiles":
            return Weighing.PERCENTILES
        if form == "cdf" and role != Role.TAIL:
            counts = role in (Role.COUNT, Role.COUNT_OR_INDEX, Role.CUMULATIVE_COUNT)
            return Weighing.CUMULATIVE_COUNTS if counts else Weighing.CUMULATIVE
        usual = Weighing.CUMULATIVE if weights.values and _ends_at_all(weights) else Weighing.COUNTS
        return _WEIGHINGS.get(role, usual)

    def _headed_times(self) -> list[Column]:
        """The columns whose headings best suggest a service time."""
        # A spoilt column is still the one that its heading says, and its first bad cell the fault.
        columns = self._numeric + [
            c
            for c in self._table.columns
            if not c.numeric and (c.values or unit_in_heading(c.heading)) and c != self._ranks
            if role_of(c.heading) in (Role.SERVICE, Role.DURATION)
        ]
        for role in (Role.SERVICE, Role.DURATION, Role.TIME):
            if found := [column for column in columns if _role(column) == role]:
                return found
        suffixed = [c for c in self._numeric if any(cell[-1:].isalpha() for cell in c.cells)]
        return [c for c in suffixed if _role(c) != Role.CLOCK] or [
            c for c in self._numeric if _role(c) == Role.VALUE
        ]

    def _times(self, weighed: bool) -> Column:
        """The one column of times. `weighed` says that a column of weights has been found."""
        numeric = self._numeric
        found = self._headed_times()
        unknown = [column for column in numeric if _role(column) == Role.UNKNOWN]
        if found and _role(found[0]) == Role.TIME and not weighed:
            # Beside another figure, a bare "time" that only rises is likely to be the clock.
            clocks = [c for c in found if c.rises and len(words_of(c.heading)) <= 2]
            values = [column for column in numeric if _role(column) == Role.VALUE]
            if clocks == found and (values or (unknown and _ticks(found[0]))):
                found += unknown + values
            elif clocks == found and unknown and len(found) == 1:
                self._warn(
                    f"{found[0].name} only rises, as a clock does; if {listed(unknown, 'or')} "
                    f"holds the service times, name it with {NAME_COLUMN}"
                )
            elif len(found) == 2 and len(clocks) == 1 and len(words_of(clocks[0].heading)) == 1:
                found.remove(clocks[0])
        if len(found) == 1:
            return found[0]
        if found:
            raise self._error(
                f"{listed(found, 'and')} could each be the service time; "
                f"name one with {NAME_COLUMN}"
            )
        headed = any(column.heading for column in numeric)
        # pandas leaves its index without a heading.
        rest = [c for c in numeric if not (headed and not c.heading and c.counts_rows)]
        if weighed:
            rest = [c for c in rest if _role(c) in (Role.UNKNOWN, Role.LOWER, Role.UPPER)]
        if len(rest) == 1:
            titled = len(self._table.columns) == 1 and len(words_of(rest[0].heading)) > 3
            if titled or role_of(rest[0].heading) not in (
                Role.CLOCK,
                Role.OTHER,
                Role.COUNT,
                *_CUMULATIVE_ROLES,
            ):
                return rest[0]
        if not numeric:
            return max(self._table.columns, key=lambda column: len(column.values))
        if headed:
            how_many = f"{len(numeric)} columns hold numbers, but " if len(numeric) > 1 else ""
            raise self._table.source.error(
                self._table.first_line,
                f"{how_many}no column is headed as a duration; if {listed(numeric, 'or')} holds "
                f"the service times, name it with {NAME_COLUMN}",
            )
        if len(self._table.sample) == 1 and len(numeric) > 3:
            raise self._error(f"{len(numeric)} numbers share one line; put each on its own")
        raise self._error(
            f"{len(numeric)} columns hold numbers, and none has a heading; head the times "
            f"service_time_us, or give their number with {NAME_COLUMN}. "
            f"If another column counts requests, also say histogram with {NAME_FORM}"
        )

    def _by_shape(self, times: Column | None) -> Layout:
        """No heading says that a column weighs the times, but its numbers may."""
        form, named = self._hints.form, times is not None
        headed = self._headed_times()
        times = times or (headed[0] if len(headed) == 1 else None)
        free = [c for c in self._numeric if c != times and role_of(c.heading) == Role.UNKNOWN]
        # pFabric's files have a column of ones between the value and its CDF.
        if len(free) > (1 if times else 2):
            free = [c for c in free if len(set(c.values)) > 1 and not c.counts_rows] or free
        partners = [times] if times else free
        pairs = [(t, w) for w in free for t in partners if t != w and len(free) <= 2]
        cumulative = [
            (t, w)
            for t, w in pairs
            if _is_ordered(t) and _ends_at_all(w)
            if not (t.counts_rows and _ends_at_all(w) == 100)
        ]
        if self._table.stated_mean and not cumulative:
            cumulative = [(t, w) for t, w in pairs if t.index < w.index]
        shares = [(t, w) for t, w in pairs if _adds_to_all(w) and _is_ordered(t)]
        if form:
            fitting = shares if form == "histogram" else cumulative
            ordered = [(t, w) for t, w in pairs if t.rises and not t.counts_rows]
            pairs = fitting or ordered or pairs
            if not pairs or (len(pairs) > 1 and times):
                raise self._error(
                    f"the form {form} needs a column of times and one that weighs them; "
                    f"name both, as TIMES,WEIGHTS, with {NAME_COLUMN}"
                )
            t, w = min(pairs, key=lambda pair: pair[0].index)
            return Layout(t, None, w, self._weighing(w))
        for found, weighing in ((shares, Weighing.SHARES), (cumulative, Weighing.CUMULATIVE)):
            if len(found) == 1:
                t, w = found[0]
                if not w.heading:
                    return Layout(t, None, w, weighing)
                kind = "histogram" if found is shares else "cdf"
                raise self._error(
                    f"the numbers in {w.name} look like a {kind}'s, but its heading does not say "
                    f"so; say {kind} or samples with {NAME_FORM}"
                )
        times = times if named and times else self._times(weighed=False)
        self._doubt_samples(times, free)
        return Layout(times)

    def _doubt_samples(self, times: Column, others: list[Column]) -> None:
        """Times that only rise may be a histogram's bins, whose counts have a strange heading."""
        for column in others:
            values = column.values
            if column == times or not times.rises or column.counts_rows or min(values) < 0:
                continue
            doubt = f"{column.name} may count the requests that took each time"
            remedy = f"say histogram or samples with {NAME_FORM}"
            falling = values == sorted(values, reverse=True) and values[0] > 4 * values[-1]
            if falling and len(self._table.columns) == 2:
                raise self._error(f"{doubt}; {remedy}")
            if (
                len(set(values)) > 1
                and column.index
                and all(value.is_integer() for value in values)
            ):
                self._warn(f"read as one request a row, but {doubt}; {remedy}")
                return

    def _unit(self, layout: Layout) -> str | None:
        """The unit of a bare number: the user's, or else the heading's, or else a note's."""
        table, heading = self._table, layout.times.heading
        stated = unit_in_heading(heading)
        if table.report and table.report.tool == "wrk2":
            stated = stated or "ms"
        if given := self._hints.unit:
            if stated not in (None, given):
                self._warn(f"the file says {stated}, but is read in {given} as you asked")
            return given
        if is_in_strange_unit(heading):
            raise self._error(
                f"{layout.times.name} is in no plain unit of time; convert it to ns, us, ms or s"
            )
        noted = {unit: line for line, text in table.notes for unit in sorted(units_in_prose(text))}
        if stated:
            if noted and stated not in noted and not table.report:
                self._warn(f"read in {stated} as headed, though a note says {' and '.join(noted)}")
            return stated
        if len(noted) > 1 and not layout.units:
            raise table.source.error(
                max(noted.values()),
                f"the notes name the units {' and '.join(noted)}; choose one with {NAME_UNIT}",
            )
        return next(iter(noted), None)
