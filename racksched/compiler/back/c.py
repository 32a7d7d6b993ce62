"""The IR as C, with a function for each control, action and parser state.

The result is three files. `p4.h` has the helpers, `program.h` the whole program, and `shortcuts.h`
a quicker copy of it for each usual kind of packet.

Whatever includes `shortcuts.h` defines the functions that `p4.h` only declares. For a packet, it
first tries `p4_shortcut`. Failing that, it sets `port` and `length` in a `struct packet`, and calls
`p4_process`. If that returns 1, it makes `p4_emitted` bytes of room in place of `consumed`, calls
`p4_emit`, and sends to `egress`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from importlib.resources import files

from racksched.compiler import ir
from racksched.compiler.back import c_state, limbs
from racksched.compiler.back.c_code import CodeWriter, indented, safe
from racksched.compiler.back.c_shortcuts import shortcuts_to_c
from racksched.compiler.back.layout import Layout
from racksched.compiler.back.locking import plan_locking
from racksched.compiler.shortcuts.kinds import Shortcuts, find_shortcuts

_SHARED = "struct packet *restrict p, struct state *restrict s"
_FRAME = "const u8 *frame, const u8 *end"


@lru_cache(maxsize=8)
def to_c(program: ir.Program, shortcuts: bool = True, inlining: bool = True) -> dict[str, str]:
    """Gives each C file's text by its name. Raises a P4Error for what C cannot hold.

    Without `inlining`, each shortcut costs a call, and the program needs less stack.
    """
    layout, locked = Layout(program), plan_locking(program).program
    narrow = replace(locked, body=limbs.split_wide_values(locked.body))
    found = find_shortcuts(locked) if shortcuts else Shortcuts([], {})
    return {
        "p4.h": (files(__package__) / "p4.h").read_text(),
        "program.h": _Writer(narrow, layout).text(),
        "shortcuts.h": shortcuts_to_c(locked, layout, found, inlining),
    }


def _mentioned(body: ir.Body) -> Iterator[ir.Var]:
    """Outside the blocks that it holds."""
    for statement in ir.walk(body, into_blocks=False):
        if not isinstance(statement, ir.Clear | ir.Extract):
            yield from ir.writes(statement)
        for value in ir.reads(statement):
            yield from ir.variables(value)


class _Writer(CodeWriter):
    def __init__(self, program: ir.Program, layout: Layout) -> None:
        super().__init__(program, layout)
        self._functions: list[str] = []
        self._function_names: set[str] = set()
        blocks = [each.body for each in ir.walk(program.body) if isinstance(each, ir.Block)]
        users: dict[ir.Var, set[int]] = defaultdict(set)
        for body in (program.body, *blocks):
            for variable in _mentioned(body):
                users[variable].add(id(body))
        self._fields = [variable for variable in users if variable.header]
        # What only one function uses is its local variable.
        self._members = {v: safe(v.name) for v in users if len(users[v]) > 1 and not v.header}
        self._members |= {present: safe(present.name) for present, _ in program.emitted}
        self._members |= {
            program.port: "port",
            program.length: "length",
            program.sends: "sends",
            program.egress: "egress",
            program.consumed: "consumed",
        }

    def text(self) -> str:
        process = self._process()
        lines = ["// Compiled from P4. Change that, not this.", '#include "p4.h"', ""]
        lines += [*c_state.declare_state(self.layout), *self._packet()]
        lines += map(c_state.declare_lookup, self.layout.tables.values())
        return "\n".join([*lines, *self._functions, *process, *self._deparser(), ""])

    def _packet(self) -> Iterator[str]:
        moved = (s for s in ir.walk(self.program.body) if isinstance(s, ir.Clear | ir.Extract))
        headers = [*(each.header for each in moved), *(each.header for each in self._fields)]
        headers += [header for _, header in self.program.emitted]
        yield "// One packet's variables. A header has a spare word, for a load that overhangs it."
        yield "struct packet {"
        yield from (f"    u64 {name};" for name in self._members.values())
        for header in filter(None, dict.fromkeys(headers)):
            yield f"    u64 {safe(header.name)}[{header.size // 8 + 2}];"
        yield "};\n"
        for field in self._fields:
            assert field.header
            header_name = safe(field.header.name)
            yield f"P4_FIELD({field.name}, {header_name}, {field.offset}, {field.width})"
        yield ""

    def _locals(self, body: ir.Body) -> list[str]:
        own = dict.fromkeys(v for v in _mentioned(body) if not (v.header or v in self._members))
        declarations = [f"P4_LOCAL {safe(variable.name)} = 0;" for variable in own]
        return indented(declarations + self.declare_cpu(body, into_blocks=False))

    def _process(self) -> list[str]:
        body = self.program.body
        lines = [f"P4_INLINE int p4_process({_SHARED}, {_FRAME}) {{", *self._locals(body)]
        return [*lines, *self.body(body), "    return p->sends != 0;", "}", ""]

    def _deparser(self) -> Iterator[str]:
        emitted = [(self.code(present), header) for present, header in self.program.emitted]
        yield "P4_INLINE u64 p4_emitted(const struct packet *p) {"
        sizes = [f"{present} * {header.size}" for present, header in emitted]
        yield "    return " + (" +\n           ".join(sizes) or "0") + ";\n}\n"
        yield "P4_INLINE int p4_emit(const struct packet *p, u8 *frame, const u8 *end) {"
        for present, header in emitted:
            yield f"    if ({present}) {{"
            yield f"        if (frame + {header.size} > end) return 0;"
            yield f"        p4_copy(frame, p->{safe(header.name)}, {header.size});"
            yield f"        frame += {header.size};\n    }}"
        yield "    return 1;\n}"

    def assign(self, target: ir.Var, code: str) -> str:
        return (
            f"set_{target.name}(p, {code});" if target.header else f"{self.code(target)} = {code};"
        )

    def block(self, block: ir.Block) -> Iterator[str]:
        lines = [*self._locals(block.body), *self.body(block.body)]
        title = f"{block.kind}_{block.name or block.where}"
        name = base = re.sub(r"\W+", "_", title, flags=re.ASCII)
        copies = 1
        while name in self._function_names:
            name = f"{base}_{(copies := copies + 1)}"
        self._function_names.add(name)
        parses = any(isinstance(each, ir.Extract) for each in ir.walk(block.body))
        self._functions += [
            f"// {block.title}",
            f"P4_INLINE void {name}({f'{_SHARED}, {_FRAME}' if parses else _SHARED}) {{",
            *lines,
            "}\n",
        ]
        inner = (each for each in ir.walk(block.body) if isinstance(each, ir.Block))
        # Only the innermost, since a chain of calls must share one small stack.
        if block.kind == "control" and not any(each.kind == "control" for each in inner):
            self._functions += [f"P4_APART({name})\n"]
            name = f"p4_apart_{name}"
        yield f"{name}(p, s, frame, end);" if parses else f"{name}(p, s);"

    def leave(self) -> str:
        return "return;"

    def variable(self, variable: ir.Var) -> str:
        if variable.header:
            return f"get_{variable.name}(p)"
        return f"p->{self._members[variable]}" if variable in self._members else safe(variable.name)

    def bytes_of(self, header: ir.Header, offset: int, width: int) -> str:
        return f"(const u8 *)p->{safe(header.name)}"
