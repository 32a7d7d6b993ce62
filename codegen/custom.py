"""Renders a user's own policy, so that its errors name the user's file and line."""

import re
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path

import jinja2
from jinja2.ext import Extension
from jinja2.lexer import Token, TokenStream

from racksched.base.textfile import read_text
from racksched.codegen.plan import MAX_TEMPLATE_BYTES, template_of
from racksched.errors import InputError
from racksched.model.rack import Rack


class _NumberLines(Extension):
    """Ends each line of output with its line in the template, after a NUL."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        for token in stream:
            if token.type == "data":
                *lines, rest = token.value.split("\n")
                text = "".join(f"{line}\0{n}\n" for n, line in enumerate(lines, token.lineno))
                token = token._replace(value=text + rest)
            yield token


def render_custom_select(rack: Rack, names: Mapping[str, object]) -> str:
    if (path := template_of(rack)) is None:
        return ""
    from jinja2.sandbox import SandboxedEnvironment

    text = read_text(path, MAX_TEMPLATE_BYTES) + "\n\n"
    sandbox = SandboxedEnvironment(
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=[_NumberLines],
    )
    try:
        numbered = sandbox.from_string(text).render(names)
    except Exception as error:  # a template can raise anything
        raise InputError(f"{path}:{_line_of(error)}: {error}; fix the template") from None
    return "\n".join(_with_line_directives(numbered, _shown(path))).rstrip() + "\n"


def _shown(path: Path) -> str:
    """Without its folder, since a program must be the same wherever its rack file is."""
    return re.sub(r'["\\\s]', "_", path.name)


def _with_line_directives(numbered: str, name: str) -> Iterator[str]:
    expected, previous = 0, ""
    for line in numbered.split("\n"):
        text, _, number = line.partition("\0")
        if number.isdigit() and int(number) != expected and not previous.endswith("\\"):
            yield f'#line {(expected := int(number))} "{name}"'
        expected, previous = expected + 1, text
        yield text


def _line_of(error: Exception) -> int:
    if isinstance(error, jinja2.TemplateSyntaxError):
        return error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno or 1 for f in reversed(frames) if f.filename == "<template>"), 1)


def check_custom_select(path: Path, files: Mapping[str, str], entry: str) -> None:
    from racksched.compiler.lower import lower
    from racksched.compiler.source import P4Error

    try:
        lower(files, entry)
    except P4Error as error:
        where, _, message = str(error).partition(": ")
        name, _, line = where.rpartition(":")
        # p4c and the Tofino compiler take more of the language than ours does.
        if "built-in compiler" not in message:
            if name != _shown(path):
                line, message = "1", f"{message} (where {where} uses your control)"
            raise InputError(f"{path}:{line}: {message}") from None
