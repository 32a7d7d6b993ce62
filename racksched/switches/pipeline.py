"""A P4 program, compiled to one Python function."""

import random
from collections.abc import Callable, Mapping

from racksched.switches.compiler import Compiler
from racksched.switches.lexer import P4Error, tokenize, unsupported
from racksched.switches.parser import Parser
from racksched.switches.tables import make_table
from racksched.switches.tna import Tna
from racksched.switches.v1model import V1Model
from racksched.switches.values import Object, expect

Output = tuple[int, bytes] | None
_ARCHITECTURES: dict[str, type[V1Model | Tna]] = {
    "v1model.p4": V1Model,
    "tna.p4": Tna,
    "t2na.p4": Tna,
}


class Pipeline:
    """`process(frame, port)` gives the egress port and frame, or None for a drop."""

    process: Callable[[bytes, int], Output]

    def __init__(
        self,
        files: Mapping[str, str],
        entry: str,
        random_bits: Callable[[int], int] = random.getrandbits,
    ) -> None:
        compiler = Compiler(make_table)
        try:
            _compile(compiler, files, entry)
            body = "\n".join(compiler.lines)
            code = compile(f"def process(data, port, carried=None):\n{body}", entry, "exec")
        except (RecursionError, SyntaxError, MemoryError):
            raise unsupported(f"{entry}:1", "recursion, or nesting this deep") from None
        names = compiler.globals | {"random_bits": random_bits}
        exec(code, names)
        self.state = compiler.state
        self.process = process = names["process"]  # type: ignore[assignment]
        self._resubmitting = False

        def again(frame: bytes, port: int, carried: object) -> Output:
            # A Tofino resubmits a packet only once, and a loop would hang this switch.
            if self._resubmitting:
                return None
            self._resubmitting = True
            try:
                return process(frame, port, carried)  # type: ignore[operator,no-any-return]
            finally:
                self._resubmitting = False

        names["again"] = again


def _compile(compiler: Compiler, files: Mapping[str, str], entry: str) -> None:
    parser = Parser(tokenize(files, entry))
    declarations = parser.program()
    includes = [name for name in parser.includes if name != "core.p4"]
    if len(includes) != 1 or includes[0] not in _ARCHITECTURES:
        raise P4Error(f"{entry}:1", f"include exactly one of {', '.join(_ARCHITECTURES)}")
    architecture = _ARCHITECTURES[includes[0]](compiler, includes[0])
    for declaration in declarations:
        compiler.declare(declaration, compiler.root)
    main = expect(compiler.root.lookup("main", f"{entry}:1"), Object, f"{entry}:1")
    last = declarations[-1]
    if last.name != "main" or getattr(last, "type", last).name not in ("V1Switch", "Switch"):
        raise P4Error(last.where, "the program must end with its switch, named main")
    architecture.assemble(expect(main.state, list, last.where))
