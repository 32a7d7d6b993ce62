"""The control plane's view of the memory that generated C is using."""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

from racksched.compiler import operations as ops
from racksched.compiler.back import limbs
from racksched.compiler.back.layout import (
    MAX_CHAIN,
    ArrayLayout,
    Layout,
    TableLayout,
)
from racksched.compiler.ir import Program
from racksched.compiler.state import (
    Key,
    MatchTable,
    Register,
    RegisterInfo,
    Row,
    State,
    TableFull,
    TableInfo,
)

_FORMATS: dict[int, Any] = {1: "B", 2: "H", 4: "I", 8: "Q"}


def state_in(memory: memoryview, program: Program, wait_for_readers: Callable[[], None]) -> State:
    """Sets up a program's state in `memory`, which starts as zeros, and gives a view of it.

    `wait_for_readers` must return only once the packets that are now in the program have left it.
    """
    layout = Layout(program)
    tables = {info.name: MatchTable(info) for info in program.tables}
    for name, table in layout.tables.items():
        if table.is_packed:
            tables[name] = _PackedTable(memory, table)
        else:
            tables[name] = _Table(memory, table, wait_for_readers)
    memory.cast("I")[0] = layout.cpus
    for cpu in range(layout.cpus):
        seed_at = layout.cpus_at + cpu * layout.cpu_size
        memory[seed_at : seed_at + 8] = os.urandom(8)
    return State(
        tables,
        {
            each.name: _register(memory, each, layout.registers[each.name])
            for each in program.registers
        },
        {name: _per_cpu(memory, each, operator.add) for name, each in layout.counters.items()},
    )


def order_stores() -> None:
    """Make the stores before this call visible to other CPUs ahead of those after it.

    x86 does that anyway, but ARM does not. Python has no memory barrier, but on every processor a
    lock's release, followed by its acquisition, is one for stores.
    """
    fence = threading.Lock()
    fence.acquire()
    fence.release()
    fence.acquire()


def _words(value: int, width: int) -> list[int]:
    return [value >> low & ops.mask(limbs.LIMB) for low in range(0, width, limbs.LIMB)]


class _Column:
    """One field of a register's cells, from a view of each of its limbs."""

    def __init__(self, parts: list[memoryview], width: int) -> None:
        self._parts, self._width = parts, width

    def __len__(self) -> int:
        return len(self._parts[0])

    def __iter__(self) -> Iterator[int]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> int:
        return sum(part[index] << limbs.LIMB * n for n, part in enumerate(self._parts))

    def __setitem__(self, index: int, value: int) -> None:
        for part, word in zip(self._parts, _words(value, self._width), strict=True):
            part[index] = word


class _PerCpu:
    """Cells of which each CPU has a copy. A cell's value is all its copies, combined."""

    def __init__(self, copies: list[memoryview], combine: Callable[[int, int], int]) -> None:
        self._copies, self._combine = copies, combine

    def __len__(self) -> int:
        return len(self._copies[0])

    def __iter__(self) -> Iterator[int]:
        return (reduce(self._combine, cell) for cell in zip(*self._copies, strict=True))

    def __getitem__(self, index: int) -> int:
        return reduce(self._combine, (copy[index] for copy in self._copies))

    def __setitem__(self, index: int, value: int) -> None:
        for number, copy in enumerate(self._copies):
            copy[index] = 0 if number else value


def _view(memory: memoryview, array: ArrayLayout, limb: int = 0, copy: int = 0) -> memoryview:
    """One limb of every cell."""
    start = array.offset + copy * array.copy_stride + limb * array.limb_bytes
    end = start + (array.size - 1) * array.stride + array.limb_bytes
    return memory[start:end].cast(_FORMATS[array.limb_bytes])[:: array.stride // array.limb_bytes]


def _per_cpu(memory: memoryview, array: ArrayLayout, combine: Callable[[int, int], int]) -> _PerCpu:
    return _PerCpu([_view(memory, array, copy=n) for n in range(array.copies)], combine)


def _register(memory: memoryview, info: RegisterInfo, array: ArrayLayout) -> Register:
    if array.copies > 1:
        return Register(info, {info.columns[0][0]: _per_cpu(memory, array, operator.xor)})
    parts = (_view(memory, array, limb) for limb in range(array.limbs))
    columns = {}
    for name, width, first in info.columns:
        columns[name] = column = _Column([next(parts) for _ in limbs.widths(width)], width)
        for index in range(len(column)) if first else ():
            column[index] = first
    return Register(info, columns)


def _whole_key(info: TableInfo, key: Key) -> int:
    """All the parts of an exact key, side by side."""
    whole = 0
    for value, (_, width) in zip(key, info.keys, strict=True):
        whole = whole << width | value
    return whole


class _PackedTable(MatchTable):
    """A table whose entries lie in its slots, so that any change is one store."""

    def __init__(self, memory: memoryview, layout: TableLayout) -> None:
        super().__init__(layout.info)
        self._action_bits = layout.action_bits
        self._slots = memory[layout.slots_at : layout.end].cast(_FORMATS[layout.slot_bytes])
        self.set_default(self.default)

    def _packed(self, row: Row) -> int:
        entry, low = row[0] << 1 | 1, 1 + self._action_bits
        for value, (_, width) in zip(row[1:], self.info.actions[row[0]].parameters, strict=True):
            entry |= value << low
            low += width
        return entry

    def put(self, key: Key, row: Row) -> None:
        self._slots[_whole_key(self.info, key)] = self._packed(row)
        super().put(key, row)

    def remove(self, key: Key) -> None:
        super().remove(key)
        self._slots[_whole_key(self.info, key)] = 0

    def set_default(self, row: Row) -> None:
        self._slots[-1] = self._packed(row)
        super().set_default(row)


class _Table(MatchTable):
    """A table of records. Every change that a packet can see is one aligned store, of a link."""

    def __init__(self, memory: memoryview, layout: TableLayout, wait: Callable[[], None]) -> None:
        super().__init__(layout.info)
        self._layout, self._wait = layout, wait
        self._bytes, self._links, self._words = memory, memory.cast("I"), memory.cast("Q")
        self._free = deque(number * layout.record_size for number in range(1, layout.records))
        self._retired: list[int] = []
        self._record_of: dict[Key, int] = {}
        self.set_default(self.default)

    def _start(self, record: int) -> int:
        """In 32-bit words, which makes it the place of the record's `next` too."""
        return (self._layout.offset + record) // 4

    def _key_words(self, key: Key) -> list[int]:
        if self.info.is_lpm:
            return list(key)
        return _words(_whole_key(self.info, key), self._layout.key_bits)

    def _link_to(self, key: Key) -> int:
        """The place that names the key's record, or else the end of its chain."""
        layout = self._layout
        if layout.is_direct:
            slot = _whole_key(self.info, key)
        else:
            hashed = sum(map(operator.mul, self._key_words(key), layout.multipliers))
            slot = (hashed & ops.mask(64)) >> 64 - layout.slot_bits
        link = layout.slots_at // 4 + slot
        for _ in range(MAX_CHAIN):
            if self._links[link] in (0, self._record_of.get(key)):
                return link
            link = self._start(self._links[link])
        raise TableFull(f"too many keys of {self.info.name} share one hash")

    def _publish(self, link: int, key_words: list[int], row: Row) -> int:
        if not self._free:
            self._wait()
            self._free, self._retired = deque(self._retired), []
        record, old = self._free.popleft(), self._links[link]
        start, parameters = self._start(record), self.info.actions[row[0]].parameters
        self._links[start] = old and self._links[self._start(old)]
        self._links[start + 1] = row[0]
        data = [
            w for v, (_, width) in zip(row[1:], parameters, strict=True) for w in _words(v, width)
        ]
        for place, word in enumerate(key_words + data, start // 2 + 1):
            self._words[place] = word
        order_stores()  # a packet that follows the link must find the record whole
        self._links[link] = record
        if old:
            self._retired.append(old)
        return record

    def put(self, key: Key, row: Row) -> None:
        key_words = [] if self._layout.is_direct else self._key_words(key)
        self._record_of[key] = self._publish(self._link_to(key), key_words, row)
        known = self.lengths
        super().put(key, row)
        if self.lengths != known:
            # A link is a length plus 1, so that 0 ends the list. Its head is at place 0.
            chain = [0, *(length + 1 for length in self.lengths), 0]
            for place in reversed(range(len(chain) - 1)):
                order_stores()
                self._bytes[self._layout.lengths_at + chain[place]] = chain[place + 1]

    def remove(self, key: Key) -> None:
        link, record = self._link_to(key), self._record_of.pop(key)
        self._links[link] = self._links[self._start(record)]
        self._retired.append(record)
        super().remove(key)

    def set_default(self, row: Row) -> None:
        self._publish(self._layout.default_at // 4, [0] * self._layout.key_words, row)
        super().set_default(row)
