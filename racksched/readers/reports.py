"""Finds the table in the text that HdrHistogram, wrk2 and wrk print.

Those tools put prose and several tables in one file. A `Report` is the part that holds latencies,
which `table` then reads like any other file.
"""

import re
from dataclasses import dataclass

from racksched.readers.source import Source

_WRK_TITLE = re.compile(r"(?i)latency distribution(?: \(hdrhistogram - (\w+))?")
_SPECTRUM_ROW = re.compile(r'[\s"|]*[0-9][0-9.,;|"\s]*(?i:inf|infinity|∞)?[0-9.,;|"\s]*(?:\w+\s*)?')
_WRK_ROW = re.compile(r'[\s"]*[0-9.,]+%[\s",;]+[0-9.,]+ ?[a-zμ]+[\s",;]*')


@dataclass(frozen=True)
class Report:
    """The `lines` of one distribution, which start at `first_line` of the file."""

    tool: str  # wrk2, hdrhistogram, or "" for a list of percentiles
    name: str
    first_line: int
    lines: list[str]
    stated_mean: str | None = None


def find_report(source: Source, wanted: str | None) -> Report | None:
    """Return the report in the file, or None if it is an ordinary table.

    `wanted` chooses among several, by name or number. Without it, several raise `InputError`.
    """
    reports = _spectra(source) or _summaries(source)
    if len(reports) < 2:
        return reports[0] if reports else None
    names = [report.name for report in reports]
    labels = [
        name if name and names.count(name) == 1 else str(n) for n, name in enumerate(names, 1)
    ]
    for number, (label, report) in enumerate(zip(labels, reports, strict=True), 1):
        if (wanted or "").lower() in (label, str(number)):
            return report
    listed = ", ".join(
        f"{label} (line {report.first_line})"
        for label, report in zip(labels[:8], reports, strict=False)
    )
    raise source.error(
        reports[1].first_line,
        f"holds {len(reports)} distributions: {listed}; "
        "name one with --workload-column, or `column:` in the rack file",
    )


def _rows_after(source: Source, line: int, row: re.Pattern[str]) -> list[str]:
    """The lines below `line`, for as long as they are blank or look like `row`."""
    rows = []
    for text in source.head[line:]:
        if text.strip(" \t\n,;") and not row.fullmatch(text[:400]):
            break
        rows.append(text)
    return rows


def _spectra(source: Source) -> list[Report]:
    """The detailed tables, headed Value, Percentile and TotalCount."""
    reports, name, wrk2 = [], "", False
    for line, text in enumerate(source.head, 1):
        lower = text.lower()
        if title := _WRK_TITLE.search(lower):
            name = title[1] or ""
        wrk2 |= bool(name) or "detailed percentile spectrum" in lower
        if "value" in lower and "percentile" in lower and re.search("total.?count", lower):
            rows = _rows_after(source, line, _SPECTRUM_ROW)
            footer = (c for at, c in source.comments if line < at <= line + len(rows))
            mean = re.search(r"(?i)\[mean\W+([0-9]+(?:[.,][0-9]+)?)", " ".join(footer))
            tool = "wrk2" if wrk2 else "hdrhistogram"
            reports.append(Report(tool, name, line, [text, *rows], mean[1] if mean else None))
    return reports


def _summaries(source: Source) -> list[Report]:
    """The short lists of percentiles under "Latency Distribution"."""
    reports = []
    for line, text in enumerate(source.head, 1):
        if title := _WRK_TITLE.fullmatch(text.lower().strip()) or re.search(
            r"\(hdrhistogram - (\w+)", text.lower()
        ):
            # wrk writes minutes as m.
            rows = [re.sub(r"(?<=\d)m\b", "min", x) for x in _rows_after(source, line, _WRK_ROW)]
            if any(map(str.strip, rows)):
                reports.append(Report("", title[1] or "", line + 1, rows))
    return reports
