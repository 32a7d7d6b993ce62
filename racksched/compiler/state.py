"""What a running program holds, and its control plane reads and writes."""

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
        return self.entries is None and self.matches == ("lpm",)


@dataclass(frozen=True)
class RegisterInfo:
    name: str
    size: int
    columns: tuple[tuple[str, int, int], ...]  # each field's name, width and first value
    signed: bool = False


@dataclass(frozen=True)
class CounterInfo:
    name: str
    size: int


class Cells(Protocol):
    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[int]: ...
    def __getitem__(self, index: int, /) -> int: ...
    def __setitem__(self, index: int, value: int, /) -> None: ...


class TableFull(Exception):
    pass


@dataclass
class MatchTable:
    info: TableInfo
    rows: dict[Key, Row] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.default = self.info.initial_default
        self.lengths: list[int] = []  # of the prefixes that have been in use, longest first

    def put(self, key: Key, row: Row) -> None:
        self.rows[key] = row
        if self.info.is_lpm and key[1] not in self.lengths:
            self.lengths = sorted([*self.lengths, key[1]], reverse=True)

    def remove(self, key: Key) -> None:
        del self.rows[key]

    def set_default(self, row: Row) -> None:
        self.default = row


@dataclass
class Register:
    info: RegisterInfo
    columns: Mapping[str, Cells]  # one for each field of a cell; "" if it is plain bits


@dataclass
class State:
    tables: dict[str, MatchTable]
    registers: dict[str, Register]
    counters: dict[str, Cells]
    groups: MutableMapping[int, list[int]] = field(default_factory=dict)  # each one's ports


def replicate(
    output: Output, port: int, groups: Mapping[int, list[int]]
) -> list[tuple[int, bytes]]:
    """The copies that leave, of a frame that came in by `port`."""
    if output is None or output[0] < GROUP:
        return [output] if output else []
    group, reflects = divmod(output[0], GROUP)
    return [(each, output[1]) for each in groups.get(group, ()) if reflects or each != port]
