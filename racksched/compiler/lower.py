"""The compiler's entry point: P4 text in, and a checked program in the IR out."""

from collections.abc import Mapping
from functools import lru_cache

from racksched.compiler import ir
from racksched.compiler.front.expressions import StackOverrun
from racksched.compiler.front.parser import Parser
from racksched.compiler.front.tna import Tna
from racksched.compiler.front.v1model import V1Model
from racksched.compiler.source import P4Error, tokenize, unsupported

_ARCHITECTURES: dict[str, type[V1Model | Tna]] = {
    "v1model.p4": V1Model,
    "tna.p4": Tna,
    "t2na.p4": Tna,
}


def lower(files: Mapping[str, str], entry: str) -> ir.Program:
    """Compiles `entry`, which may include the other `files`. Recent results are cached.

    Raises a P4Error for a program that is wrong, or that might not run as P4 says.
    """
    return _lower(tuple(files.items()), entry)


@lru_cache(maxsize=32)
def _lower(texts: tuple[tuple[str, str], ...], entry: str) -> ir.Program:
    files = dict(texts)
    try:
        tokens = tokenize(files, entry)
    except RecursionError:
        raise unsupported(f"{entry}:1", "macros or includes nested this deep") from None
    includes = {t.text: t.where for t in tokens if t.kind == "include" and t.text != "core.p4"}
    for name, where in includes.items():
        if name not in _ARCHITECTURES:
            raise P4Error(where, f"{name} is missing, or an architecture that is not supported")
    if len(includes) != 1:
        raise P4Error(f"{entry}:1", f"include exactly one of {', '.join(_ARCHITECTURES)}")
    (include,) = includes
    architecture = _ARCHITECTURES[include](include)
    parser = Parser(tokens, architecture.type_names)
    try:
        declarations = parser.program()
    except RecursionError:
        raise unsupported(parser.where, "nesting this deep") from None
    try:
        return architecture.program(declarations, entry)
    except (RecursionError, StackOverrun):
        raise unsupported(architecture.code.where, "nesting or stacks this deep") from None
