"""Where a program's tables, registers and counters lie in the one block of memory that C uses.

A table's slots and records hold the numbers of records, and 0 is none. A record is written whole
before anything names it, so the control plane needs no lock.
"""

import re
from dataclasses import dataclass
from functools import cached_property

from racksched.compiler import ir
from racksched.compiler.back import limbs
from racksched.compiler.source import unsupported
from racksched.compiler.state import CounterInfo, RegisterInfo, TableInfo

MAX_CHAIN = 8
HASH_MULTIPLIER = 0x9E3779B97F4A7C15
_MAX_DIRECT_BITS = 18
_SPARE_RECORDS = 64
_LINE = 64


def _bits_for(count: int) -> int:
    return max(count - 1, 1).bit_length()


@dataclass(frozen=True)
class TableLayout:
    """A record is `next` (32 bits) and `action` (32), then the key's words, then the arguments'."""

    info: TableInfo
    name: str
    offset: int

    @cached_property
    def key_bits(self) -> int:
        """All the keys, side by side."""
        return sum(width for _, width in self.info.keys) if self.info.entries is None else 0

    @property
    def is_direct(self) -> bool:
        """Whether the key itself is the slot's number, with no hash and no chain."""
        return self.key_bits <= _MAX_DIRECT_BITS and not self.info.is_lpm

    @cached_property
    def key_words(self) -> int:
        """A prefix's length follows its value, in a word of its own."""
        return 0 if self.is_direct else len(limbs.widths(self.key_bits)) + self.info.is_lpm

    @cached_property
    def data_words(self) -> int:
        each = (sum(len(limbs.widths(w)) for _, w in a.parameters) for a in self.info.actions)
        return max(each, default=0)

    @cached_property
    def slot_bits(self) -> int:
        return self.key_bits if self.is_direct else _bits_for(4 * self.info.size)

    @cached_property
    def records(self) -> int:
        return 1 << _bits_for(_SPARE_RECORDS + self.info.size * bool(self.key_bits))

    @property
    def record_size(self) -> int:
        return 8 * (1 + self.key_words + self.data_words)

    @property
    def slots_at(self) -> int:
        return self.offset + self.records * self.record_size

    @property
    def default_at(self) -> int:
        return self.slots_at + (4 << self.slot_bits)

    @property
    def lengths_at(self) -> int:
        """128 bytes: the prefix lengths in use, as a list that is linked from the longest."""
        return self.default_at + 4

    @property
    def end(self) -> int:
        return self.lengths_at + 128 * self.info.is_lpm


@dataclass(frozen=True)
class RegisterLayout:
    """A cell is the limbs of each column in turn, all of one size."""

    info: RegisterInfo
    name: str
    offset: int

    @cached_property
    def limbs(self) -> int:
        return sum(len(limbs.widths(width)) for _, width, _ in self.info.columns)

    @cached_property
    def limb_bytes(self) -> int:
        widest = max(width for _, width, _ in self.info.columns)
        return next((size for size in (1, 2, 4) if widest <= 8 * size), 8)

    @property
    def end(self) -> int:
        return self.offset + self.info.size * self.limbs * self.limb_bytes


@dataclass(frozen=True)
class CounterLayout:
    info: CounterInfo
    name: str
    offset: int

    @property
    def end(self) -> int:
        return self.offset + 8 * self.info.size


class Layout:
    """Each part starts a cache line. The first line is the lock's."""

    def __init__(self, program: ir.Program) -> None:
        self.size = _LINE
        self._names: set[str] = set()
        self.counters: dict[str, CounterLayout] = {}
        self.registers: dict[str, RegisterLayout] = {}
        self.tables: dict[str, TableLayout] = {}
        for counter in program.counters:
            self.counters[counter.name] = last = CounterLayout(counter, *self._place(counter.name))
            self._fill(last.end)
        for register in program.registers:
            self.registers[register.name] = cells = RegisterLayout(
                register, *self._place(register.name)
            )
            self._fill(cells.end)
        for table in program.tables:
            if table.is_lpm and table.keys[0][1] > limbs.LIMB:
                raise unsupported(table.where, f"a prefix of more than {limbs.LIMB} bits, in C")
            if table.entries is None or not table.default_is_const:
                self.tables[table.name] = made = TableLayout(table, *self._place(table.name))
                self._fill(made.end)

    def _place(self, qualified: str) -> tuple[str, int]:
        name = "the_" * ("." not in qualified) + re.sub(r"\W+", "_", qualified.lower(), flags=re.A)
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name, self.size

    def _fill(self, end: int) -> None:
        self.size = -(-end // _LINE) * _LINE
