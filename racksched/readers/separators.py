"""Finds what parts a table's columns, and cuts lines into cells.

The hard case is the comma, which may part columns, mark decimals or mark thousands. Most of this
module tells those apart, and gives `COMMA_OR_NONE` where nothing can.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from racksched.readers.numbers import is_data, is_number, split_number
from racksched.readers.words import Role, role_of, summary_of, unit_named, words_of

SPACES = " "
NONE = "\x1f"  # one column
COMMA_OR_NONE = "?"  # 1,40 is two columns, or a number with a decimal comma
_QUOTED = re.compile(r'"[^"]*"')
_TOKEN = re.compile(r'"[^"]*"|[\[(][^\])]{0,40}[\])](?!\S)|\S+')
_PAIR = re.compile(r"([0-9]+),([0-9]+)( ?[^\W\d]+)?")


def find_separator(head: Sequence[str]) -> str:
    """Return a character, `SPACES`, `NONE` or `COMMA_OR_NONE`, judging by the first lines."""
    text = _QUOTED.sub(lambda q: "q0" if re.search("[0-9]", q[0]) else "q", "".join(head))
    lines = [line.strip(" ") for line in text.split("\n") if line.strip(" \t,;|")]
    figures = [line for line in lines if re.search("[0-9]", line)]
    # The later lines are the least likely to be titles.
    figures = figures[min(len(figures) // 3, 50) :]

    def parts_most(separator: str) -> bool:
        return 2 * sum(separator in line for line in figures) > len(figures)

    for separator in "\t;|":
        if parts_most(separator):
            aligned = separator == "\t" and _is_aligned_with_tabs(lines, figures)
            return SPACES if aligned else separator
    if ",0" in lines[:3]:  # how pandas heads a series that has no name
        return ","
    first = next((i for i, line in enumerate(lines) if _is_all_numbers(line)), None)
    heading = lines[first - 1] if first else ""
    body = [line for line in lines[first or 0 :] if not is_labelled_summary(line)]
    if "," in heading and parts_most(",") and _names_columns(heading):
        return ","
    if first is not None and 2 * sum(map(bool, map(split_number, body))) > len(body):
        numbers = [line for line in body if split_number(line)]
        if all(re.fullmatch(r"[0-9]+(?: [0-9.]+)+", line) for line in numbers):
            return SPACES
        if all("," in line for line in numbers):
            return _comma_in(numbers, heading)
        if len(numbers) > 2 and "," not in numbers[0] and _are_pairs_with_points(numbers[1:]):
            return ","
        return NONE
    tokens = [token for line in figures for token in line.split() if "," in token]
    spaced = 2 * sum(len(split_spaces(line)) > 1 for line in figures) > len(figures)
    if parts_most(",") and not (spaced and all(map(_has_only_decimal_commas, tokens))):
        return ","
    return "=" if parts_most("=") else SPACES if spaced else NONE


def _has_only_decimal_commas(token: str) -> bool:
    return is_number(token) or bool(summary_of(token)) or token[0] in "[("


def _is_all_numbers(line: str) -> bool:
    return bool(split_number(line)) or all(map(split_number, line.split()))


def _names_columns(heading: str) -> bool:
    """Whether its commas part headings, unlike those of the one heading "Latency, ms"."""
    names = heading.split(",")
    return not (len(names) == 2 and names[0] and names[1][:1] == " " and unit_named(names[1]))


def _is_aligned_with_tabs(lines: Sequence[str], figures: Sequence[str]) -> bool:
    """Whether runs of tabs stand for one gap."""
    widths = {len(re.findall(r"[^\t]+", line)) for line in lines[-len(figures) - 1 :]}
    return len(widths) == 1 and len({line.count("\t") for line in figures}) > 1


def is_labelled_summary(line: str) -> bool:
    """Whether a line of a one-column table is a summary, such as "Mean: 100"."""
    return bool(summary_of(re.sub(r"[\s:=,;]+[0-9][0-9., ]*\w*$", "", line)))


def _are_pairs_with_points(lines: Sequence[str]) -> bool:
    """Whether any line is like 50,0.9, which no marking of thousands gives."""
    return any(re.fullmatch(r"[0-9.]+,[0-9]{1,2}\.[0-9].*|[0-9]+\.[0-9]{1,2},.*", x) for x in lines)


def _comma_in(lines: Sequence[str], heading: str) -> str:
    """Judge lines that each have a comma, and could each be one number."""
    if _are_pairs_with_points(lines) or any(line.count(",") > 1 for line in lines):
        grouped = (re.fullmatch(r"[0-9]{1,3}(,[0-9]{3})+(\.[0-9]+)?", line) for line in lines)
        return NONE if heading and all(grouped) else ","
    pairs = [pair for line in lines if (pair := _PAIR.fullmatch(line))]
    if len(pairs) < len(lines):
        indexed = len(lines) > 2 and all(re.match(f"{n},", line) for n, line in enumerate(lines, 1))
        indexed = indexed or any(line.startswith(",") for line in lines)
        return COMMA_OR_NONE if indexed and not heading else NONE
    wholes, fractions = [int(pair[1][:20]) for pair in pairs], [pair[2] for pair in pairs]
    if not any(wholes) or any(re.match("0[0-9]", each) for each in fractions):
        return NONE
    rising = len(pairs) > 1 and all(a < b for a, b in pairwise(wholes))
    counting = len(pairs) > 2 and all(a + 1 == b for a, b in pairwise(wholes))
    # A program writes decimals to one width, or else drops the zeros at their end.
    formatted = len(set(map(len, fractions))) == 1 or not any(
        each.endswith("0") and each != "0" for each in fractions
    )
    if len(words_of(heading)) == 1 or role_of(heading) in (Role.SERVICE, Role.DURATION, Role.TIME):
        return COMMA_OR_NONE if rising and not formatted else NONE
    tenths = max(map(len, fractions)) == 1 and (not rising or "0" in (fractions[0], fractions[-1]))
    return NONE if not counting and (tenths or (formatted and pairs[0][3])) else COMMA_OR_NONE


def split_spaces(line: str) -> list[str]:
    """Cut a line at its spaces. A unit stays with the number or heading before it."""
    cells: list[str] = []
    for token in _TOKEN.findall(line.partition(" #")[0]):
        suffix = unit_named(token) or (token == "%" and cells and is_data(cells[-1]))
        if cells and (suffix or (token[0] in "([" and not is_number(token))):
            cells[-1] += f" {token}"
        else:
            cells.append(token.strip('"'))
    return cells


def split_lines(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """Cut each line into its cells."""
    if separator == SPACES:
        needs_care = re.compile(r"[^0-9.,\s]").search
        return (split_spaces(line) if needs_care(line) else line.split() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)
