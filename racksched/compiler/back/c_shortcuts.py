"""Writes `shortcuts.h`: a C function for each usual kind of packet, and one that picks among them.

A function's variables are all its own, and it edits the frame in place. Kinds that differ only in
where their later headers start, as tagged and untagged frames do, share one function.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back import c_state, limbs
from racksched.compiler.back.c_code import CodeWriter, indented, safe
from racksched.compiler.back.layout import Layout
from racksched.compiler.back.prefetch import plan_prefetches
from racksched.compiler.shortcuts.kinds import (
    Choice,
    Kind,
    Shortcuts,
    are_exclusive,
    sort_into_tree,
)

_HEAD = """// Compiled from P4. Change that, not this.
//
// Each function here is a copy of program.h for one kind of packet. It knows the packet's headers
// and its role, so it skips parsing and most decisions. `frame` is the first header, and `inner`
// the next one that it uses. It gives the egress or P4_DROPPED, or else P4_NO_SHORTCUT before it
// has changed anything.
#include "program.h"

enum { P4_DROPPED = -1, P4_NO_SHORTCUT = -2 };
"""
_PARAMETERS = "struct state *restrict s, u8 *frame, u8 *inner, u64 length, u64 port"
_ARGUMENTS = "s, frame, inner, end - frame, port"
_ARGUMENTS_APART = "context, s, port"
_CHOOSER = """// Finds the packet's kind, and runs its function.
P4_INLINE long p4_shortcut(struct state *restrict s, P4_CONTEXT *context, u64 port) {
    P4_UNUSED u8 *frame = P4_START(context);
    P4_UNUSED const u8 *end = P4_END(context);
    P4_UNUSED long egress;
    P4_UNUSED u8 *inner;"""
_MOST_INLINED = 3
_LARGEST_INLINED = 1500  # statements, in all of a program's functions
# A field of this many bytes is read by a load that is longer by so many.
_OVERHANG = {3: 1, 5: 3, 6: 2, 7: 1}


@dataclass(frozen=True)
class _Call:
    function: str
    inner: int  # the offset of the function's `inner`
    reach: int  # the bytes of the frame that must be there


def shortcuts_to_c(
    program: ir.Program, layout: Layout, shortcuts: Shortcuts, inlining: bool
) -> str:
    """The text of `shortcuts.h`, for a program that has its locks."""
    functions: dict[str, tuple[str, Kind]] = {}  # for each body, its name and its first kind
    calls: dict[int, _Call] = {}
    for kind in shortcuts.kinds:
        writer = _Writer(program, layout, shortcuts.offsets)
        body = writer.function_body(limbs.split_wide_values(kind.body))
        if body not in functions:
            functions[body] = _name_for(kind, {name for name, _ in functions.values()}), kind
        for test in kind.tests:
            writer.code(test)
        calls[id(kind)] = _Call(functions[body][0], writer.inner, max(kind.length, writer.reach))
    lines = [_HEAD]
    inlined = _worth_inlining(dict(functions.values())) if inlining else []
    is_large = not inlined
    if is_large:
        # A function that is called in only one way needs no stack frame beside its wrapper's.
        ways = Counter(call.function for call in set(calls.values()))
        inlined = [name for name, count in ways.items() if count == 1]
    for body, (name, _) in functions.items():
        form = "P4_INLINE" if name in inlined else "P4_OUT_OF_LINE"
        lines += [f"{form} long {name}({_PARAMETERS}) {{", body, "}\n"]
    if is_large:
        lines += _set_apart(calls)
    tests = _Writer(program, layout, shortcuts.offsets)
    chooser = _Chooser(shortcuts.kinds, calls, tests, _ARGUMENTS_APART if is_large else _ARGUMENTS)
    return "\n".join([*lines, _CHOOSER, *chooser.lines(), "}", ""])


def _set_apart(calls: dict[int, _Call]) -> list[str]:
    """Declare a wrapper for each distinct call, and make `calls` name the wrappers instead.

    The verifier checks such a wrapper once. Otherwise it checks a function again for each way that
    leads to it, and a large program passes the limit of Linux 6.1.
    """
    declarations = {}
    for key, call in calls.items():
        wrapper = f"{call.function}_in_{call.inner}_of_{call.reach}"
        declarations[wrapper] = (
            f"P4_KIND_APART({wrapper}, {call.function}, {call.inner}, {call.reach})"
        )
        calls[key] = _Call(wrapper, call.inner, call.reach)
    return [*declarations.values(), ""]


def _worth_inlining(functions: dict[str, Kind]) -> list[str]:
    """The functions that do most with shared state, which are taken to be the commonest.

    A call and its return cost a tenth of a small program's time. A large program's chooser inlines
    none, since their stack would add to that of the functions that it calls, and BPF has 512 bytes.
    """
    if sum(1 for kind in functions.values() for _ in ir.walk(kind.body)) > _LARGEST_INLINED:
        return []
    return sorted(functions, key=lambda name: -_stateful_work(functions[name]))[:_MOST_INLINED]


def _stateful_work(kind: Kind) -> int:
    stateful = filter(_uses_shared_state, ir.walk(kind.body))
    return len({(type(each), getattr(each, "register", None)) for each in stateful})


def _name_for(kind: Kind, taken: set[str]) -> str:
    """After the last field that decides it, as in `when_hdr_racksched_type_is_1`."""
    name = base = "usual_packet"
    for test in kind.tests:
        for part in test.operands if isinstance(test, ir.Op) and test.name == "&&" else [test]:
            match part:
                case ir.Op("==", (field, ir.Const(value))) if value:
                    name = base = f"when_{next(ir.variables(field)).name}_is_{value}"
    copies = 1
    while name in taken:
        copies += 1
        name = f"{base}_case_{copies}"
    return name


class _Chooser:
    """Writes the tests, which end in a jump to a list of calls.

    The jump lets all the kinds that share an inlined function share one copy of its code.
    """

    def __init__(
        self, kinds: list[Kind], calls: dict[int, _Call], tests: "_Writer", arguments: str
    ) -> None:
        self._arguments = arguments
        self._tree = sort_into_tree(kinds)
        self._untried = self._tree.all_kinds()
        self._calls, self._tests = calls, tests
        self._labels: dict[tuple[str, ...], str] = {}  # by the functions that are tried there

    def lines(self) -> list[str]:
        lines = [*self._node(self._tree, 0), "return P4_NO_SHORTCUT;"]
        for (*others, last), label in self._labels.items():
            lines.append(f"{label}:")
            for function in others:
                lines += _try(function, self._arguments)
            lines.append(f"return {last}({self._arguments});")
        return indented(lines)

    def _node(self, node: Choice, checked: int) -> list[str]:
        """The frame is known to have `checked` bytes. A node checks what all its kinds need."""
        reach = min((self._calls[id(kind)].reach for kind in node.all_kinds()), default=0)
        conditions = _long_enough(reach, checked)
        if node.test != ops.TRUE:
            conditions.append(self._tests.code(node.test))
        lines = self._calls_at(node.kinds, reach) if node.kinds else []
        for below in node.choices:
            lines += self._node(below, reach)
        return _when(conditions, lines)

    def _calls_at(self, kinds: list[Kind], checked: int) -> list[str]:
        del self._untried[: len(kinds)]
        calls = [self._calls[id(kind)] for kind in kinds]
        is_last_chance = all(are_exclusive(kinds[0], other) for other in self._untried)
        if is_last_chance and len({(call.inner, call.reach) for call in calls}) == 1:
            functions = tuple(call.function for call in calls)
            label = self._labels.setdefault(functions, f"call_{len(self._labels) + 1}")
            jump = [f"inner = frame + {calls[0].inner};", f"goto {label}; // {functions[0]}"]
            return _when(_long_enough(calls[0].reach, checked), jump)
        lines = []
        for call in calls:
            attempt = [f"inner = frame + {call.inner};", *_try(call.function, self._arguments)]
            lines += _when(_long_enough(call.reach, checked), attempt)
        return lines


def _try(function: str, arguments: str) -> list[str]:
    return [
        f"egress = {function}({arguments});",
        "if (P4_LIKELY(egress != P4_NO_SHORTCUT)) return egress;",
    ]


def _long_enough(reach: int, checked: int) -> list[str]:
    return [f"frame + {reach} <= end"] if reach > checked else []


def _when(conditions: list[str], lines: list[str]) -> list[str]:
    if not conditions:
        return lines
    return [f"if (P4_LIKELY({' && '.join(conditions)})) {{", *indented(lines), "}"]


class _Writer(CodeWriter):
    """Writes one function, or else the tests that choose among them."""

    def __init__(self, program: ir.Program, layout: Layout, offsets: dict[ir.Header, int]) -> None:
        super().__init__(program, layout)
        self.inner = 0
        self.reach = 0  # the end of the last byte of the frame that has been read or written
        self._offsets = offsets
        self._names = {program.port: "port", program.length: "length"}
        self._locals: list[str] = []
        self._uses: Counter[str] = Counter()
        self._exits: list[str] = []  # the labels of the blocks that we are in
        self._prefetches: dict[int, list[ir.Load]] = {}
        self._peek: str | None = None  # while peeking, where to go if the lock is needed
        self._peeked: set[int] = set()  # the identities of the loads that the peek may make

    def function_body(self, body: ir.Body) -> str:
        """What goes between the function's braces."""
        used = (v for each in ir.walk(body) for v in (*ir.read_by(each), *ir.writes(each)))
        starts = {self._offsets[variable.header] for variable in used if variable.header}
        self.inner = min(starts - {0}, default=0)
        first, self._prefetches = plan_prefetches(body)
        lines = indented(map(self._prefetch, first)) + self.body(body)
        sends, egress = map(self.code, (self.program.sends, self.program.egress))
        declarations = [f"P4_LOCAL {name} = 0;" for name in self._locals]
        start = indented([*declarations, *self.declare_cpu(body)])
        return "\n".join([*start, *lines, f"    return {sends} ? (long){egress} : P4_DROPPED;"])

    def _fresh(self, hint: str) -> str:
        """Numbered within this function, so that two which do the same have the same text."""
        base = re.sub(r"__+", "_", hint)
        self._uses[base] += 1
        return safe(base) if self._uses[base] == 1 else f"{base}__{self._uses[base]}"

    def variable(self, variable: ir.Var) -> str:
        if variable.header:
            start = self.bytes_of(variable.header, variable.offset, variable.width)
            return f"p4_get({start}, {variable.offset}, {variable.width})"
        if variable not in self._names:
            self._names[variable] = self._fresh(variable.name)
            self._locals.append(self._names[variable])
        return self._names[variable]

    def assign(self, target: ir.Var, code: str) -> str:
        if not target.header:
            return f"{self.variable(target)} = {code};"
        start = self.bytes_of(target.header, target.offset, target.width)
        return f"p4_set({start}, {target.offset}, {target.width}, {code}); // {target.name}"

    def bytes_of(self, header: ir.Header, offset: int, width: int) -> str:
        start, last = self._offsets[header], offset + width - min(width, 32)
        size = -(-(last % 8 + min(width, 32)) // 8)
        self.reach = max(self.reach, start + last // 8 + size + _OVERHANG.get(size, 0))
        if 0 < self.inner <= start:
            return f"inner + {start - self.inner}"
        return f"frame + {start}"

    def indexed(self, index: ir.Expr, size: int, moves: list[str]) -> list[str]:
        """An index that is too narrow to be out of range is masked, which needs no branch."""
        room = 1 << ops.upper_bound(index).bit_length()
        if isinstance(index, ir.Const) or room > size:
            return super().indexed(index, size, moves)
        return ["{", f"    u64 at = p4_within({self.bare(index)}, {room});", *indented(moves), "}"]

    def block(self, block: ir.Block) -> Iterator[str]:
        self._exits.append(label := self._fresh("block_end"))
        lines = self.body(block.body)
        self._exits.pop()
        yield from [f"{{ // {block.title}", *lines, "}"]
        if any(f"goto {label};" in line for line in lines):
            yield f"{label}:;"

    def leave(self) -> str:
        return f"goto {self._exits[-1]};" if self._exits else "return P4_NO_SHORTCUT;"

    def statement(self, statement: ir.Statement) -> Iterator[str]:
        if self._peek and id(statement) not in self._peeked and _uses_shared_state(statement):
            yield f"goto {self._peek};"
        else:
            yield from super().statement(statement)

    def locked(self, locked: ir.Locked) -> Iterator[str]:
        yield from map(self._prefetch, self._prefetches.get(id(locked), ()))
        yield from self._peek_or_lock(locked)

    def _prefetch(self, load: ir.Load) -> str:
        room = 1 << load.register.size.bit_length() - 1
        cell = c_state.cell(
            self.layout, load.register.name, f"p4_within({self.bare(load.index)}, {room})"
        )
        return f"(void)P4_LINK({cell}[0]); // a prefetch"

    def _peek_or_lock(self, locked: ir.Locked) -> Iterator[str]:
        """Where it may peek, first tries the body with no lock, as far as one word's load takes it.

        That is as if it had held the lock for an instant, provided that nobody else did just then.
        Every variable of a shortcut is set only once, so the body can simply be run again.
        """
        self._peeked = set(map(id, _first_loads(locked.body))) if locked.peeks else set()
        if not self._peeked:
            yield from super().locked(locked)
            return
        needs_lock, done = self._fresh("needs_lock"), self._fresh("peeked")
        self._peek = needs_lock
        yield from ["{ // a peek", *self.body(locked.body), "}"]
        self._peek = None
        lock = c_state.lock(self.layout.groups[locked.lock], self.bare(locked.index))
        yield f"if (P4_LIKELY(p4_peek_holds({lock}))) goto {done};"
        yield f"{needs_lock}: P4_UNUSED;"
        yield from super().locked(locked)
        yield f"{done}:;"


def _first_loads(body: ir.Body) -> Iterator[ir.Load]:
    """The loads of a single word that no other use of shared state can come before."""
    for statement in body:
        if isinstance(statement, ir.Load) and len(statement.targets) == 1:
            yield statement
        for inner in ir.bodies(statement):
            yield from _first_loads(inner)
        if any(map(_uses_shared_state, ir.walk([statement]))):
            return


def _uses_shared_state(statement: ir.Statement) -> bool:
    return isinstance(statement, ir.Load | ir.Store | ir.Toggle | ir.Count | ir.Random)
