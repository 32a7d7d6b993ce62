"""What a running program holds, and its control plane reads and writes."""

from dataclasses import dataclass, field

Row = tuple[int, ...]  # an action's position in its table, then its arguments


@dataclass(frozen=True)
class ActionInfo:
    name: str
    parameters: tuple[tuple[str, int], ...]  # names and widths
    default_only: bool


@dataclass
class MatchTable:
    """Exact on every key, or longest-prefix on its only one, keyed by (value, length)."""

    name: str
    keys: tuple[tuple[str, int], ...]
    is_lpm: bool
    actions: tuple[ActionInfo, ...]
    size: int
    rows: dict[tuple[int, ...], Row] = field(default_factory=dict)
    _lengths: list[int] = field(default_factory=list)

    def put(self, key: tuple[int, ...], row: Row) -> None:
        self.rows[key] = row
        if self.is_lpm and key[1] not in self._lengths:
            self._lengths = sorted([*self._lengths, key[1]], reverse=True)

    def longest_prefix(self, value: int, default: Row) -> Row:
        width = self.keys[0][1]
        for length in self._lengths:
            row = self.rows.get((value >> width - length << width - length, length))
            if row is not None:
                return row
        return default


@dataclass
class Register:
    name: str
    columns: dict[str, list[int]]  # one for each field of a cell; "" if it is plain bits


@dataclass
class State:
    tables: dict[str, MatchTable] = field(default_factory=dict)
    registers: dict[str, Register] = field(default_factory=dict)
    counters: dict[str, list[int]] = field(default_factory=dict)
