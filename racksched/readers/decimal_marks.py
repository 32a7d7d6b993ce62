"""Decides whether a number such as 1.500 is one and a half or fifteen hundred.

A reader goes through a column on its best guess, and `Marks` notes what the cells showed. This
module then weighs the evidence. If the guess was wrong, the reader goes through the file again.
"""

import re

from racksched.errors import quoted
from racksched.readers.numbers import Marks, split_number
from racksched.readers.table import Table


def settle_decimal_mark(
    table: Table, marks: Marks, other: Marks, warnings: dict[str, str], are_counts: bool = False
) -> str:
    """Return the decimal mark of the column that `marks` read: "." or ",".

    `other` read the file's second column of numbers. `are_counts` says that this column should
    hold whole numbers. A doubt that is too small to stop for is added to `warnings`. Raises
    `InputError` if nothing in the file settles the matter.
    """
    if not marks.doubt:
        return "."
    line, cell = marks.doubt
    one_kind_of_mark = len(marks.doubt_marks) == 1
    if are_counts and not marks.shown and marks.whole and one_kind_of_mark:
        return "." if "," in cell else ","
    shown = marks.shown or other.shown or _shown_by_any_column(table)
    if len(shown) == 1:
        return next(iter(shown))
    if not shown and are_counts and one_kind_of_mark:
        return "," if table.separator == ";" and "." in cell else "."
    # Whoever writes one and a half as 1.500 would write two as 2.000.
    may_be_thousands = marks.whole and (marks.padded or table.separator == ";")
    if not shown and marks.doubt_marks == {"."} and not may_be_thousands:
        if table.separator == ";":
            doubt = f"the point in {quoted(cell)} is read as a decimal point, not as thousands"
            warnings["point"] = table.source.at(line, doubt)
        return "."
    raise table.source.error(
        line,
        f"the {'comma' if ',' in cell else 'point'} in {quoted(cell)} may mark thousands or "
        "decimals; write a decimal point in every row, and no thousands separator",
    )


def _shown_by_any_column(table: Table) -> set[str]:
    marks = Marks()
    for column in table.columns:
        for cell in column.cells if column.numeric else ():
            if (number := split_number(cell)) and len(re.findall("[.,]", cell)) == 1:
                marks.read(number["digits"], 0)
    return marks.shown
