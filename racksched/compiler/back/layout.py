"""Where a program's tables, registers and counters lie in the one block of memory that C uses.

`c_state` declares this layout in C, and `memory` reads and writes it from Python. It is made for
cores that work side by side: a lock shares its cache line with what it protects, and what only one
CPU writes has lines of its own.
"""

import os
import re
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from racksched.compiler import ir
from racksched.compiler.back import limbs
from racksched.compiler.back.locking import Group, Protection, plan_locking
from racksched.compiler.source import unsupported
from racksched.compiler.state import CounterInfo, RegisterInfo, TableInfo

LINE = 64  # bytes in a cache line
MAX_CHAIN = 8  # records whose keys share one hash
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # its fraction, in 64 bits
PREFIX_LINKS = 128
_MAX_DIRECT_BITS = 18
_SPARE_RECORDS = 64  # so that changing an entry seldom waits for packets to leave its old record
_LOCK_BYTES = 4
# There is room for this many CPUs at least, so that nearly every machine gets the same C.
_FEWEST_CPUS = 256


def _bits_for(count: int) -> int:
    return max(count - 1, 1).bit_length()


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _rounded_up(size: int, unit: int) -> int:
    return -(-size // unit) * unit


@cache
def possible_cpus() -> int:
    """One more than the number of any CPU that this machine could ever have."""
    try:
        highest = re.findall(r"\d+", Path("/sys/devices/system/cpu/possible").read_text())[-1]
    except OSError:
        return os.cpu_count() or 1
    return int(highest) + 1


@dataclass(frozen=True)
class TableLayout:
    """A table's records, and then the slots that lead to them.

    A record is `next` (32 bits) and `action` (32), then the key's words, then the arguments'.
    A slot or a `next` holds a record's offset in bytes, and 0 is none. A record is written whole
    before anything names it, so the control plane needs no lock.

    A packed table has no records. Its slots hold the entries themselves: from the lowest bit, a 1,
    the action, and the arguments.
    """

    info: TableInfo
    name: str
    offset: int

    @cached_property
    def key_bits(self) -> int:
        """The width of all the keys side by side, or 0 if the entries are constant."""
        return sum(width for _, width in self.info.keys) if self.info.entries is None else 0

    @property
    def is_direct(self) -> bool:
        """Whether the key itself is the slot's number, with no hash and no chain."""
        return self.key_bits <= _MAX_DIRECT_BITS and not self.info.is_lpm

    @property
    def action_bits(self) -> int:
        """Of the action's position, in a packed entry."""
        return _bits_for(len(self.info.actions))

    @cached_property
    def _entry_bits(self) -> int:
        arguments = (sum(width for _, width in each.parameters) for each in self.info.actions)
        return 1 + self.action_bits + max(arguments, default=0)

    @property
    def is_packed(self) -> bool:
        """Whether an entry fits its slot, so that a look-up is one load."""
        return self.is_direct and self._entry_bits <= limbs.LIMB

    @property
    def slot_bytes(self) -> int:
        """Of each slot, and of the default's."""
        return _bytes_to_hold(self._entry_bits) if self.is_packed else 4

    @cached_property
    def key_words(self) -> int:
        """In a record. A prefix's length follows its value, in a word of its own."""
        return 0 if self.is_direct else len(limbs.widths(self.key_bits)) + self.info.is_lpm

    @property
    def multipliers(self) -> list[int]:
        """A key's slot is the top bits of the sum of its words, each times one of these."""
        return [pow(_GOLDEN_RATIO, n + 1, 1 << limbs.LIMB) for n in range(self.key_words)]

    @cached_property
    def data_words(self) -> int:
        """Of the action that has the most arguments."""
        each = (sum(len(limbs.widths(w)) for _, w in a.parameters) for a in self.info.actions)
        return max(each, default=0)

    @cached_property
    def slot_bits(self) -> int:
        """Of a slot's number. A hashed table is at most a quarter full."""
        return self.key_bits if self.is_direct else _bits_for(4 * self.info.size)

    @cached_property
    def records(self) -> int:
        """How many there is room for, which is a power of two."""
        if self.is_packed:
            return 0
        return 1 << _bits_for(_SPARE_RECORDS + (self.info.size if self.key_bits else 0))

    @property
    def record_size(self) -> int:
        """A power of two, so that one mask proves that an offset is a record's."""
        return 8 * _power_of_two(1 + self.key_words + self.data_words)

    @property
    def slots_at(self) -> int:
        """The offset of the slots."""
        return self.offset + self.records * self.record_size

    @property
    def default_at(self) -> int:
        """The offset of one more slot, for the default action."""
        return self.slots_at + (self.slot_bytes << self.slot_bits)

    @property
    def lengths_at(self) -> int:
        """The prefix lengths in use, as a list that is linked from the longest."""
        return self.default_at + self.slot_bytes

    @property
    def end(self) -> int:
        """The offset just past the table."""
        return self.lengths_at + (PREFIX_LINKS if self.info.is_lpm else 0)


@dataclass(frozen=True)
class ArrayLayout:
    """A register or a counter. A cell is the limbs of each column in turn, all of one size."""

    name: str
    size: int
    limbs: int
    limb_bytes: int
    offset: int  # of the first cell
    stride: int  # from one cell to the next
    copies: int = 1  # more if each CPU has its own
    copy_stride: int = 0


@dataclass(frozen=True)
class GroupLayout:
    """Registers that are protected together, and their locks."""

    group: Group
    name: str
    offset: int
    end: int  # of what this machine uses
    locks: int  # a power of two, or 0
    registers: list[ArrayLayout]  # in the order that they lie


@dataclass(frozen=True)
class Span:
    """The cache lines of a group of registers. Two of one shape and size are laid out alike."""

    name: str
    registers: tuple[str, ...]
    shape: str
    offset: int
    end: int


class Layout:
    """The number of CPUs, the registers, the tables, and then each CPU's seed and counters."""

    def __init__(self, program: ir.Program) -> None:
        self.cpus = possible_cpus()
        self.cpu_room = max(_FEWEST_CPUS, _power_of_two(self.cpus))
        self.size = LINE
        self._names = {"cpus", "cpus_in_use", "lock", "locks", "seed"}
        self.groups: dict[str, GroupLayout] = {}
        self.registers: dict[str, ArrayLayout] = {}
        self.tables: dict[str, TableLayout] = {}
        self.counters: dict[str, ArrayLayout] = {}
        self.group_of: dict[str, GroupLayout] = {}  # by a register's name
        for group in plan_locking(program).groups:
            self._place_group(group)
        for table in program.tables:
            self._place_table(table)
        self.cpus_at = self.size
        self.cpu_size = _rounded_up(8 * (1 + sum(each.size for each in program.counters)), LINE)
        self._place_counters(program.counters)

    @property
    def spans(self) -> list[Span]:
        """Where all the registers lie, for a switch that hands them on to its successor."""
        return [
            Span(
                name,
                tuple(r.name for r in each.group.registers),
                repr(each.group),
                each.offset,
                each.end,
            )
            for name, each in self.groups.items()
        ]

    def _c_name(self, qualified: str) -> str:
        name = re.sub(r"\W+", "_", qualified.lower(), flags=re.ASCII)
        if "." not in qualified:
            name = f"the_{name}"  # it could be one of C's keywords
        while name in self._names:
            name += "_"
        self._names.add(name)
        return name

    def _place_group(self, group: Group) -> None:
        # With the widest limbs first, no register needs padding.
        infos = sorted(group.registers, key=_limb_bytes, reverse=True)
        cell_bytes = [_limb_count(each) * _limb_bytes(each) for each in infos]
        per_cell = group.protection is Protection.PER_CELL
        copies, room = (
            (self.cpus, self.cpu_room) if group.protection is Protection.PER_CPU else (1, 1)
        )
        if per_cell:
            locks, offset = _power_of_two(infos[0].size), self.size
            record = _power_of_two(_rounded_up(sum(cell_bytes), _LOCK_BYTES) + _LOCK_BYTES)
            size = locks * record
        else:
            locks, lock_bytes = _locks_ahead(group)
            offset = self.size + lock_bytes
            size = lock_bytes + sum(
                n * each.size for n, each in zip(cell_bytes, infos, strict=True)
            )
        size = _rounded_up(size, LINE)
        for info, taken in zip(infos, cell_bytes, strict=True):
            shape = info.size, _limb_count(info), _limb_bytes(info)
            self.registers[info.name] = ArrayLayout(
                self._c_name(info.name), *shape, offset, record if per_cell else taken, copies, size
            )
            offset += taken if per_cell else taken * info.size
        arrays = [self.registers[each.name] for each in infos]
        name = self._c_name(f"{group.name}.group")
        made = GroupLayout(group, name, self.size, self.size + size * copies, locks, arrays)
        self.groups[group.name] = made
        self.size += size * room
        self.group_of |= {each.name: made for each in infos}

    def _place_table(self, table: TableInfo) -> None:
        if table.is_lpm and table.keys[0][1] > limbs.LIMB:
            raise unsupported(table.where, f"a prefix of more than {limbs.LIMB} bits, in C")
        if table.entries is None or not table.default_is_const:
            self.tables[table.name] = made = TableLayout(table, self._c_name(table.name), self.size)
            self.size = _rounded_up(made.end, LINE)

    def _place_counters(self, counters: list[CounterInfo]) -> None:
        offset = self.cpus_at + 8  # past the seed
        for info in counters:
            self.counters[info.name] = ArrayLayout(
                self._c_name(info.name), info.size, 1, 8, offset, 8, self.cpus, self.cpu_size
            )
            offset += 8 * info.size
        self.size += self.cpu_room * self.cpu_size


def _locks_ahead(group: Group) -> tuple[int, int]:
    """How many locks lie before a group's registers, and the bytes that they take."""
    if group.locks_apart:
        return group.locks_apart, group.locks_apart * LINE
    return (1, 8) if group.protection is Protection.ONE_LOCK else (0, 0)


def _limb_count(register: RegisterInfo) -> int:
    return sum(len(limbs.widths(width)) for _, width, _ in register.columns)


def _limb_bytes(register: RegisterInfo) -> int:
    return _bytes_to_hold(max(width for _, width, _ in register.columns))


def _bytes_to_hold(bits: int) -> int:
    return next((size for size in (1, 2, 4) if bits <= 8 * size), 8)
