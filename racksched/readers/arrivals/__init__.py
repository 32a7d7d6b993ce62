"""Reads a file of arrival times, with optional service times and classes, for replay.

`open_arrivals` is the way in. It reads the text once, however long it is, and returns an
`ArrivalFile` that the simulator and the load generator can go through as often as they like.

| Module | Does |
|---|---|
| `clock_times` | Rewrites dates and times of day as numbers |
| `columns` | Chooses the columns and their units |
| `rows` | Converts the cells |
| `spool` | Puts the arrivals in order and keeps them |
| `file` | Joins those steps, and offers the result |
"""

from racksched.readers.arrivals.columns import FORMS, ArrivalHints
from racksched.readers.arrivals.file import ArrivalChunk, ArrivalFile, ArrivalReading, open_arrivals

__all__ = [
    "FORMS",
    "ArrivalChunk",
    "ArrivalFile",
    "ArrivalHints",
    "ArrivalReading",
    "open_arrivals",
]
