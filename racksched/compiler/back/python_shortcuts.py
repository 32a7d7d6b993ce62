"""Writes a Python function for each usual kind of packet, and one that picks among them."""

from racksched.compiler import ir
from racksched.compiler import operations as ops
from racksched.compiler.back.python_code import Writer
from racksched.compiler.definitions import substitute
from racksched.compiler.shortcuts.kinds import Choice, Kind, find_shortcuts, sort_into_tree


def write_shortcuts(writer: Writer, name: str, whole: str, program: ir.Program) -> None:
    """Adds the function `name`, which tries the shortcuts and then the function `whole`."""
    shortcuts = find_shortcuts(program)
    functions = _Functions(writer, program, shortcuts.offsets)
    for kind in shortcuts.kinds:
        functions.write_kind(kind)
    writer.line(0, f"def {name}(data, port):")
    functions.write_choice(sort_into_tree(shortcuts.kinds), 0, 1)
    writer.line(1, f"return {whole}(data, port)")


class _Functions:
    """A kind's function gives an `Output`, or False if it gives up."""

    def __init__(self, writer: Writer, program: ir.Program, offsets: dict[ir.Header, int]) -> None:
        self._writer, self._program, self._offsets = writer, program, offsets
        self._names: dict[int, str] = {}

    def write_kind(self, kind: Kind) -> None:
        writer, program = self._writer, self._program
        name = self._names[id(kind)] = f"kind_{len(self._names)}"
        writer.line(0, f"def {name}(data, {writer.code(program.port)}):")
        writer.line(1, f"{writer.code(program.length)} = len(data)")
        read = dict.fromkeys(v for each in ir.walk(kind.body) for v in ir.read_by(each) if v.header)
        for header, offset in self._offsets.items():
            if not read.keys().isdisjoint(header.fields):
                writer.extract(header, offset, read, 1)
        changed = dict.fromkeys(
            v for each in ir.walk(kind.body) for v in ir.writes(each) if v.header
        )
        for field in changed:
            if field not in read:
                writer.line(1, f"{writer.code(field)} = None")
        for statement in kind.body:
            match statement:
                case ir.If([(gives_up, [ir.Leave()])], []):
                    writer.line(1, f"if {writer.code(gives_up)}: return False")
                case _:
                    writer.body([statement], 1)
        writer.line(1, f"if not {writer.code(program.sends)}: return None")
        writer.line(1, "out = bytearray(data)")
        for field in changed:
            self._write_back(field)
        writer.line(1, f"return {writer.code(program.egress)}, bytes(out)")

    def _bytes_of(self, field: ir.Var) -> tuple[int, int, int]:
        """The field's first byte in the frame, the byte after its last, and the bits to spare."""
        assert field.header
        start = 8 * self._offsets[field.header] + field.offset
        end = start + field.width
        return start // 8, -(-end // 8), -end % 8

    def _write_back(self, field: ir.Var) -> None:
        """A field that only some ways through the function change is None on the others."""
        (first, end, spare), value = self._bytes_of(field), self._writer.code(field)
        whole = value
        if field.width != 8 * (end - first):
            kept = ~(ops.mask(field.width) << spare)
            whole = f"(from_bytes(out[{first}:{end}]) & {kept} | {value} << {spare})"
        store = f"out[{first}:{end}] = {whole}.to_bytes({end - first})"
        self._writer.line(1, f"if {value} is not None: {store}")

    def write_choice(self, node: Choice, checked: int, depth: int) -> None:
        """The frame is known to have `checked` bytes."""
        writer = self._writer
        length = min((kind.length for kind in node.all_kinds()), default=0)
        conditions = [f"len(data) >= {length}"] if length > checked else []
        if node.test != ops.TRUE:
            conditions.append(self._test(node.test))
        if conditions:
            writer.line(depth, f"if {' and '.join(conditions)}:")
            depth += 1
        for kind in node.kinds:
            attempt = f"(output := {self._names[id(kind)]}(data, port)) is not False"
            writer.line(depth, f"if len(data) >= {kind.length} and {attempt}: return output")
        for below in node.choices:
            self.write_choice(below, length, depth)

    def _test(self, test: ir.Expr) -> str:
        """Reads each field straight from the frame, since most tests need only a byte or two."""
        values: dict[ir.Var, ir.Expr] = {}
        for field in ir.variables(test):
            first, end, spare = self._bytes_of(field)
            each_byte = [self._writer.named(f"data[{at}]", 8) for at in range(first, end)]
            values[field] = ops.bits(ops.concatenate(each_byte), spare, field.width)
        return self._writer.code(substitute(test, values))
