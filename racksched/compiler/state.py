"""What a running program holds, and its control plane reads and writes.

The `Info` classes describe the program's tables, registers and counters. `State` has their
contents, in the same form whichever back end runs the program.
"""

from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field
from typing import Protocol

Key = tuple[int, ...]  # a value for each exact key, or a prefix's value and length
Row = tuple[int, ...]  # an action's position in its table, then its arguments
# An egress is a port, or a multicast group times this, plus 1 if the ingress port gets a copy too.
GROUP = 1 << 16
Output = tuple[int, bytes] | None  # the egress and the frame, or a drop


@dataclass(frozen=True)
class ActionInfo:
    """One of a table's actions. The flags are P4's `@defaultonly` and `@tableonly`."""

    name: str
    parameters: tuple[tuple[str, int], ...]  # names and widths
    default_only: bool
    table_only: bool = False


@dataclass(frozen=True)
class Match:
    """A key matches if it lies between the bounds once it is masked."""

    low: int
    high: int
    mask: int


@dataclass(frozen=True)
class TableInfo:
    """Exact on every key, or longest-prefix on its only one, unless its entries are constant."""

    name: str
    keys: tuple[tuple[str, int], ...]  # names and widths
    matches: tuple[str, ...]
    actions: tuple[ActionInfo, ...]
    size: int
    initial_default: Row
    default_is_const: bool
    entries: tuple[tuple[tuple[Match, ...], Row], ...] | None  # the first that matches wins
    where: str = field(compare=False)
    user_annotation: str = field(default="", compare=False)  # a note for controllers

    @property
    def is_lpm(self) -> bool:
        """Whether the control plane fills it with prefixes."""
        return self.entries is None and self.matches == ("lpm",)


@dataclass(frozen=True)
class RegisterInfo:
    """A register of `size` cells. A cell of plain bits has one column, named ""."""

    name: str
    size: int
    columns: tuple[tuple[str, int, int], ...]  # each field's name, width and first value
    signed: bool = False


@dataclass(frozen=True)
class CounterInfo:
    """An array of `size` packet counters."""

    name: str
    size: int


class Cells(Protocol):
    """A fixed number of integers: a list, or a view of memory that a C program is using."""

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[int]: ...
    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, value: int, /) -> None: ...


class TableFull(Exception):
    """A back end has no room for an entry. The message says why."""


@dataclass
class MatchTable:
    """A table's entries and its default. A back end with its own copy overrides the methods."""

    info: TableInfo
    rows: dict[Key, Row] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.default = self.info.initial_default
        self.lengths: list[int] = []  # of the prefixes that have been in use, longest first

    def put(self, key: Key, row: Row) -> None:
        """Adds or replaces an entry. Raises TableFull if there is no room for it."""
        self.rows[key] = row
        if self.info.is_lpm and key[1] not in self.lengths:
            self.lengths = sorted([*self.lengths, key[1]], reverse=True)

    def remove(self, key: Key) -> None:
        """Removes an entry. Raises KeyError if there is none."""
        del self.rows[key]

    def set_default(self, row: Row) -> None:
        """Sets what runs when no entry matches."""
        self.default = row


@dataclass
class Register:
    """A register's cells."""

    info: RegisterInfo
    columns: Mapping[str, Cells]  # one for each field of a cell; "" if it is plain bits


@dataclass
class State:
    """Everything that outlasts a packet, by the names that the control plane knows."""

    tables: dict[str, MatchTable]
    registers: dict[str, Register]
    counters: dict[str, Cells]
    groups: MutableMapping[int, list[int]] = field(default_factory=dict)  # each one's ports


def replicate(
    output: Output, port: int, groups: Mapping[int, list[int]]
) -> list[tuple[int, bytes]]:
    """The port and the frame of each copy that leaves, of a frame that came in by `port`."""
    if output is None or output[0] < GROUP:
        return [output] if output else []
    group, reflects = divmod(output[0], GROUP)
    return [(each, output[1]) for each in groups.get(group, ()) if reflects or each != port]
