"""Reads the files that people bring, as a program or a spreadsheet saved them.

There are two readers: `service_times`, and the package `arrivals`. Neither guesses silently. A file
that could mean two things is refused with its line, and a lesser doubt becomes a warning.

| Modules | Step |
|---|---|
| `source` | Decode the file into tidy lines |
| `separators`, `table` | Cut the lines into cells, and tell headings from rows |
| `vocabulary`, `words` | Say what a heading or a label means |
| `numbers`, `decimal_marks` | Read a cell's number |
| `reports`, `layout`, `rows`, `forms` | Make a distribution of service times out of a table |
| `bins` | Keep a long list of times in little memory |
"""
