"""Finds the line of a template that each line of a generated program came from.

The templates are rendered a second time, with a mark before each piece of text that says where it
was written. Apart from white space the two renderings are the same, so they can be laid together.
"""

import re
from collections.abc import Iterator
from functools import cache

import jinja2
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream

from racksched.codegen.generate import Program, environment, render_templates
from racksched.model.rack import Rack

_MARK = re.compile("\0([^\0]*)\0")


class _MarkLines(Extension):
    """Marks each line's start, and each `{% call %}`, in all templates but the externs.

    What an extern's macro writes is thus counted to the line that called it.
    """

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        if (stream.name or "").endswith("externs.j2"):
            yield from stream
            return

        def mark(line: int) -> str:
            return f"\0templates/{stream.name}:{line}\0"

        for token in stream:
            if token.type == "data":
                numbered = enumerate(token.value.split("\n"), token.lineno)
                marked = (re.sub(r"^\s*(?=\S)", rf"\g<0>{mark(n)}", text) for n, text in numbered)
                token = token._replace(value="\n".join(marked))
            elif token.type == "variable_begin" or (
                token.type == "block_begin" and stream.current.test("name:call")
            ):
                yield Token(token.lineno, "data", mark(token.lineno))
            yield token


@cache
def _marking_environment() -> jinja2.Environment:
    return environment().overlay(extensions=[_MarkLines])


def template_lines(rack: Rack, program: Program) -> dict[str, str]:
    """Map each `file:line` of the program to its template's. A policy file's lines need no map."""
    marked, _ = render_templates(rack, program.plan, program.target, _marking_environment())
    found = {}
    for name, text in marked.items():
        plain, origins = _characters(text)
        position = 0
        for number, line in enumerate(program.files[name].splitlines(), 1):
            squeezed = "".join(line.split())
            if not plain.startswith(squeezed, position):
                break  # This is the signature, which no template writes.
            if squeezed:
                found[f"{name}:{number}"] = origins[position]
            position += len(squeezed)
    return found


def _characters(marked: str) -> tuple[str, list[str]]:
    """The text without its marks and white space, and where each of its characters was written."""
    pieces = _MARK.split(marked)
    plain, origins = "", []
    for origin, text in zip(["", *pieces[1::2]], pieces[::2], strict=True):
        squeezed = "".join(text.split())
        plain += squeezed
        origins += [origin] * len(squeezed)
    return plain, origins
