"""The control plane's view of the memory that generated C is using."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from racksched.compiler import operations as ops
from racksched.compiler.back import limbs
from racksched.compiler.back.layout import (
    HASH_MULTIPLIER,
    MAX_CHAIN,
    Layout,
    RegisterLayout,
    TableLayout,
)
from racksched.compiler.ir import Program
from racksched.compiler.state import Key, MatchTable, Register, Row, State, TableFull


def state_in(memory: memoryview, program: Program, wait_for_readers: Callable[[], None]) -> State:
    """`memory` starts as zeros. `wait_for_readers` returns once packets under way have ended."""
    layout = Layout(program)
    tables = {info.name: MatchTable(info) for info in program.tables}
    tables |= {name: _Table(memory, each, wait_for_readers) for name, each in layout.tables.items()}
    return State(
        tables,
        {name: _register(memory, each) for name, each in layout.registers.items()},
        {name: memory[each.offset : each.end].cast("Q") for name, each in layout.counters.items()},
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


def _register(memory: memoryview, layout: RegisterLayout) -> Register:
    code: Any = {1: "B", 2: "H", 4: "I", 8: "Q"}[layout.limb_bytes]
    cells = memory[layout.offset : layout.end].cast(code)
    parts = (cells[start :: layout.limbs] for start in range(layout.limbs))
    columns = {}
    for name, width, first in layout.info.columns:
        columns[name] = column = _Column([next(parts) for _ in limbs.widths(width)], width)
        for index in range(len(column)) if first else ():
            column[index] = first
    return Register(layout.info, columns)


class _Table(MatchTable):
    """Every change that a packet can see is one aligned store."""

    def __init__(self, memory: memoryview, layout: TableLayout, wait: Callable[[], None]) -> None:
        super().__init__(layout.info)
        self._layout, self._wait = layout, wait
        self._bytes, self._links, self._words = memory, memory.cast("I"), memory.cast("Q")
        self._free = deque(range(1, layout.records))
        self._retired: list[int] = []
        self._record_of: dict[Key, int] = {}
        self.set_default(self.default)

    def _start(self, record: int) -> int:
        """In 32-bit words, which makes it the place of the record's `next` too."""
        return (self._layout.offset + record * self._layout.record_size) // 4

    def _key_words(self, key: Key) -> list[int]:
        if self.info.is_lpm:
            return list(key)
        whole = 0
        for value, (_, width) in zip(key, self.info.keys, strict=True):
            whole = whole << width | value
        return _words(whole, self._layout.key_bits)

    def _link_to(self, key: Key) -> int:
        """The place that names the key's record, or else the end of its chain."""
        layout, slot = self._layout, 0
        for word in self._key_words(key):
            slot = word if layout.is_direct else (slot ^ word) * HASH_MULTIPLIER & ops.mask(64)
        link = layout.slots_at // 4 + (slot if layout.is_direct else slot >> 64 - layout.slot_bits)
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
        self._retired += [old] * bool(old)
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
