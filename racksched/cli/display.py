"""Prints for every subcommand.

Results go to standard output. Progress and notes go to standard error, so that the output of
`--json` is one object and nothing else.
"""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

JSON_FORMAT = 1


def print_json(result: Mapping[str, object]) -> None:
    """Print a result as one JSON object, with the format's version."""
    print(json.dumps({"format": JSON_FORMAT, **result}, indent=2), flush=True)


def note(text: str) -> None:
    """Print a line to standard error."""
    print(text, file=sys.stderr, flush=True)


def print_table(title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table under its title. A cell that is None shows as a dash."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for number, heading in enumerate(headings):
        table.add_column(heading, justify="right" if number else "left")
    for row in rows:
        table.add_row(*("-" if cell is None else str(cell) for cell in row))
    print(title)
    Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 200).print(table)
    print()


def print_policy_figures(figures: Mapping[str, Any], whose: str = "the policy") -> None:
    """Say how often a policy file's choice was used, and what it counted. Others print nothing."""
    if figures.get("choice_used") is None:
        return
    line = f"{whose}'s choice was used for {figures['choice_used']:.1%} of new requests"
    if passed_over := figures["choice_passed_over"]:
        line += f"; for {passed_over:.1%} it named a server that could not take them"
    print(line)
    if counts := figures["policy_counts"]:
        print(f"{whose} counted {', '.join(f'{name}: {n:,}' for name, n in counts.items())}")


@contextmanager
def progress(description: str, total: float) -> Iterator[Callable[[float], None]]:
    """Show a bar in a terminal. Yields a function that takes how much of `total` is done."""
    if not sys.stderr.isatty():
        # Announced only once work is under way, so that an early error stands alone.
        announce = cache(lambda: note(f"{description} ..."))
        yield lambda completed: announce()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=2) as bar:
        task = bar.add_task(description, total=total)
        yield lambda completed: bar.update(task, completed=completed)
