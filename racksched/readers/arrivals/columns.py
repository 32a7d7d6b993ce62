"""Decides which columns of a file hold the arrival times, the service times and the classes.

It looks only at the headings and the first rows. Where two columns would do equally well it asks
the user to name one, since a wrong guess would give believable but wrong results.
"""

from dataclasses import dataclass, field
from itertools import pairwise

from racksched.base.units import unit_us
from racksched.errors import InputError
from racksched.readers import vocabulary
from racksched.readers.numbers import split_number
from racksched.readers.table import Column, Table, listed
from racksched.readers.words import (
    Role,
    has_word,
    is_in_strange_unit,
    role_of,
    unit_in_heading,
    unit_named,
    units_in_prose,
)

FORMS = ("timestamps", "gaps")
NO_COLUMN = "none"  # as `service_column` or `class_column`: pass over the file's
# Each unit's clock has counted between these many ticks from 1970 to a day from 2001 to 2128.
_EPOCH_RANGES = {"s": (1e9, 5e9), "ms": (1e12, 5e12), "us": (1e15, 5e15), "ns": (1e18, 5e18)}
_SPREADSHEET_DAYS = (36_526, 54_789)  # 2000 to 2050, counted from 1900
_MOST_UNHEADED_CLASSES = 32


@dataclass(frozen=True)
class ArrivalHints:
    """What the user says of a file of arrivals. A column is a heading, or a number from 1."""

    column: str | None = None
    unit: str | None = None
    service_column: str | None = None
    service_unit: str | None = None
    class_column: str | None = None
    form: str | None = None  # one of FORMS


@dataclass
class Columns:
    """Where a file's facts are. A unit is that of a bare number, or None if nothing gives one."""

    times: Column
    are_gaps: bool  # each time counts from the arrival before, and not from a fixed moment
    unit: str | None
    service: Column | None
    service_unit: str | None
    classes: Column | None
    warnings: list[str] = field(default_factory=list)


def find_columns(table: Table, hints: ArrivalHints, dated: list[Column]) -> Columns:
    """Choose the columns and their units. The `dated` ones were written as dates or times of day.

    Raises `InputError` if the file is ambiguous.
    """
    return _Chooser(table, hints, dated).columns()


def _values_in_one_unit(column: Column) -> list[float]:
    numbers = [number for cell in column.cells if (number := split_number(cell))]
    if len(numbers) != len(column.values):
        return column.values
    scales = (unit_us(unit_named(number["suffix"] or "") or "us") or 1 for number in numbers)
    return [value * scale for value, scale in zip(column.values, scales, strict=True)]


def _is_in_order(column: Column) -> bool:
    """Whether it rises or falls as a clock does. A log written at each request's end wobbles."""
    values = _values_in_one_unit(column)
    steps = [b - a for a, b in pairwise(values)]
    if min(steps, default=0) >= 0 or max(steps) <= 0:
        return len(set(values)) > 1
    # Values in no order are as far from their neighbours as from any other.
    return len(steps) > 30 and sum(map(abs, steps)) / len(steps) < abs(values[-1] - values[0]) / 12


def _epoch_unit(column: Column) -> str | None:
    """The unit in which the column's numbers are dates of our own time, if there is one."""
    for unit, (low, high) in _EPOCH_RANGES.items():
        if column.values and all(low <= value < high for value in column.values):
            return unit
    return None


class _Chooser:
    def __init__(self, table: Table, hints: ArrivalHints, dated: list[Column]) -> None:
        self._table, self._hints, self._dated = table, hints, dated
        named = (hints.service_column, hints.class_column)
        taken = [table.column_named(name) for name in named if name and not _is_none(name)]
        self._free = [column for column in table.columns if column not in taken]
        self._headed = any(column.heading for column in table.columns)
        self._warnings: list[str] = []

    def columns(self) -> Columns:
        hints = self._hints
        times = self._table.column_named(hints.column) if hints.column else self._times()
        self._free = [column for column in self._free if column != times]
        are_gaps = self._are_gaps(times)
        service = self._service()
        unit = self._unit(times, hints.unit, "unit") or _epoch_unit(times) or self._noted_unit()
        if not (unit or are_gaps):
            self._refuse_spreadsheet_dates(times)
        service_unit = None
        if service:
            service_unit = self._unit(service, hints.service_unit, "service_unit")
            service_unit = service_unit or self._noted_unit()
        self._doubt_one_request_a_row(service)
        classes = self._classes()
        return Columns(times, are_gaps, unit, service, service_unit, classes, self._warnings)

    def _error(self, message: str) -> InputError:
        return self._table.source.error(self._table.heading_line, message)

    def _warn(self, message: str) -> None:
        self._warnings.append(self._table.source.at(self._table.heading_line, message))

    def _times(self) -> Column:
        # A spoilt column is still the one that its heading says, and its first bad cell the fault.
        usable = [c for c in self._free if c.values and not has_word(c.heading, vocabulary.END)]
        gaps = [c for c in usable if has_word(c.heading, vocabulary.GAP)]
        rest = [c for c in usable if c not in gaps and role_of(c.heading) != Role.OTHER]
        clocks = [c for c in rest if role_of(c.heading) == Role.CLOCK]
        timed = [c for c in rest if role_of(c.heading) == Role.TIME]
        unknown = [c for c in rest if role_of(c.heading) in (Role.UNKNOWN, Role.VALUE)]
        unindexed = [c for c in unknown if not c.counts_rows]
        numeric = [c for c in self._free if c.numeric]
        alone = [c for c in timed + unknown if numeric == [c] or self._hints.form == "gaps"]
        # From the surest sign to the least sure.
        for found in (
            gaps if self._hints.form == "gaps" else [],
            [c for c in rest if has_word(c.heading, vocabulary.ARRIVAL)],
            [c for c in rest if has_word(c.heading, vocabulary.START)],
            clocks,
            [c for c in timed + unknown if _epoch_unit(c) or c in self._dated],
            gaps,
            [c for c in timed if _is_in_order(c)],
            [c for c in unindexed if _is_in_order(c)],
            [c for c in unknown if _is_in_order(c) and not self._headed],
            alone,
        ):
            # With no headings, the arrival time comes first by custom.
            if len(found) == 1 or (found and not self._headed and found[0].index == 0):
                return found[0]
            if found:
                raise self._error(
                    f"{listed(found, 'and')} could each be the arrival time; "
                    "name one with `column:` under `arrivals`"
                )
        if not numeric:
            raise self._error("no column holds arrival times; write them like 1.5s or 12:00:01.5")
        raise self._error(
            f"no column is headed as an arrival time, or rises as a clock does; if "
            f"{listed(numeric, 'or')} holds the arrivals, name it with `column:` under `arrivals`"
        )

    def _are_gaps(self, times: Column) -> bool:
        if self._hints.form:
            return self._hints.form == "gaps"
        if has_word(times.heading, vocabulary.GAP):
            return True
        is_clock = (
            role_of(times.heading) == Role.CLOCK or _epoch_unit(times) or times in self._dated
        )
        if is_clock or _is_in_order(times) or len(times.values) < 2:
            return False
        raise self._error(
            f"{times.name} does not rise as a clock does; under `arrivals`, say `form: gaps` if it "
            "holds the gaps between arrivals, or `form: timestamps` if they are out of order"
        )

    def _refuse_spreadsheet_dates(self, times: Column) -> None:
        low, high = _SPREADSHEET_DAYS
        is_bare = not any(cell[-1:].isalpha() for cell in times.cells)
        has_fractions = not all(value.is_integer() for value in times.values)
        if is_bare and has_fractions and all(low <= value < high for value in times.values):
            raise self._error(
                f"{times.name} may hold a spreadsheet's dates, which count days; format them like "
                "2024-03-01 12:00:00.250, or give their `unit:` under `arrivals`"
            )

    def _service(self) -> Column | None:
        if name := self._hints.service_column:
            return None if _is_none(name) else self._table.column_named(name)
        free = [c for c in self._free if c.values and not has_word(c.heading, vocabulary.GAP)]
        free = [c for c in free if not _epoch_unit(c) and not self._is_index(c)]
        by_role = {role: [c for c in free if role_of(c.heading) == role] for role in Role}
        unknown = [c for c in by_role[Role.UNKNOWN] + by_role[Role.VALUE] if c.numeric]
        found = by_role[Role.SERVICE] or by_role[Role.DURATION] or by_role[Role.TIME]
        if not self._headed:
            found = unknown
        elif not found and unknown:
            self._warn(
                f"no service times are read; if {listed(unknown, 'or')} holds them, name it with "
                "`service_column:` under `arrivals`"
            )
        if len(found) > 1:
            raise self._error(
                f"{listed(found, 'and')} could each be the service time; "
                f"name one, or `{NO_COLUMN}`, with `service_column:` under `arrivals`"
            )
        return found[0] if found else None

    def _is_index(self, column: Column) -> bool:
        return column.counts_rows and not column.heading and column.index == 0

    def _classes(self) -> Column | None:
        if name := self._hints.class_column:
            return None if _is_none(name) else self._table.column_named(name)
        if self._headed:
            found = [
                c
                for c in self._free
                if has_word(c.heading, vocabulary.CLASS) and not unit_in_heading(c.heading)
                if role_of(c.heading) not in (Role.SERVICE, Role.DURATION, Role.TIME, Role.CLOCK)
            ]
            found = [c for c in found if has_word(c.heading, "class")] or found
        else:
            found = [
                c
                for c in self._free
                if all(cell[:1].isalpha() and not unit_named(cell) for cell in c.cells)
                if len(set(c.cells)) <= _MOST_UNHEADED_CLASSES
            ]
        if len(found) > 1:
            self._warn(
                f"no classes are read, since {listed(found, 'and')} could each hold them; "
                "name one with `class_column:` under `arrivals`"
            )
        return found[0] if len(found) == 1 else None

    def _doubt_one_request_a_row(self, service: Column | None) -> None:
        """A table of load over time has a clock too, but each row stands for many requests."""
        for column in self._free:
            counts = role_of(column.heading) == Role.COUNT or column.heading.lower() == "requests"
            if column.numeric and (counts or has_word(column.heading, vocabulary.RATE)):
                message = f"each row is read as one request, but {column.name} may count many"
                if not service and not self._hints.form:
                    raise self._error(
                        f"{message}; give a row for each request, or say `form: timestamps` "
                        "under `arrivals`"
                    )
                self._warn(message)

    def _unit(self, column: Column, given: str | None, key: str) -> str | None:
        stated = unit_in_heading(column.heading) or self._unit_beside(column)
        if given:
            if stated not in (None, given):
                self._warn(f"{column.name} is in {stated}, but is read in {given} as you asked")
            return given
        if is_in_strange_unit(column.heading):
            raise self._error(
                f"{column.name} is in no plain unit of time; convert it to ns, us, ms or s, "
                f"or give its `{key}:` under `arrivals`"
            )
        return stated

    def _unit_beside(self, column: Column) -> str | None:
        """The unit that the next column gives in every row."""
        for beside in self._table.columns[column.index + 1 : column.index + 2]:
            units = set(map(unit_named, beside.cells))
            if len(units) == 1 and role_of(beside.heading) in (Role.UNIT, Role.UNKNOWN):
                return units.pop()
            if role_of(beside.heading) == Role.UNIT:
                raise self._error(f"{beside.name} varies; write each unit in its cell, like 50us")
        return None

    def _noted_unit(self) -> str | None:
        """The unit that a title or a comment gives, if they give just one."""
        noted = {unit for _, text in self._table.notes for unit in units_in_prose(text)}
        return noted.pop() if len(noted) == 1 else None


def _is_none(name: str) -> bool:
    return name.strip().lower() == NO_COLUMN
