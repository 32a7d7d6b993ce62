"""Renders and checks a user's own policy, so that its errors name the user's file and line.

`generate` calls both steps for every target. A policy is therefore refused before anything is
written, simulated or sent to a switch.
"""

import logging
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

_log = logging.getLogger(__name__)
# While a template is rendered, its line numbers travel in the text between two of these.
_MARK = "\0"
_MARKED_NUMBER = re.compile(f"{_MARK}([0-9]+){_MARK}")
# Follows a `#line` directive, when the lines after it all came from one line of the template.
_EXPANDED = " // expanded"


class _NumberLines(Extension):
    """Marks each line of a template's own text, and each `{% call %}`, with its line number."""

    def filter_stream(self, stream: TokenStream) -> Iterator[Token]:
        for token in stream:
            if token.type == "data":
                *lines, rest = token.value.split("\n")
                numbered = enumerate(lines, token.lineno)
                text = "".join(f"{line}{_MARK}{number}{_MARK}\n" for number, line in numbered)
                token = token._replace(value=text + rest)
            elif token.type == "block_begin" and stream.current.test("name:call"):
                yield Token(token.lineno, "data", f"{_MARK}{token.lineno}{_MARK}")
            yield token


def _as_p4(value: object) -> object:
    """P4 writes True and False in lower case."""
    return str(value).lower() if isinstance(value, bool) else value


def render_custom_select(rack: Rack, names: Mapping[str, object]) -> str:
    """Gives the P4 of the rack's policy file, with `#line` directives, or "" if it has none.

    `names` are what the template can use. Raises InputError if it cannot be rendered.
    """
    if (path := template_of(rack)) is None:
        return ""
    from jinja2.sandbox import SandboxedEnvironment

    text = read_text(path, MAX_TEMPLATE_BYTES) + "\n\n"
    sandbox = SandboxedEnvironment(
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        extensions=[_NumberLines],
        finalize=_as_p4,
    )
    try:
        numbered = sandbox.from_string(text).render(names)
    except Exception as error:  # a template can raise anything
        raise InputError(f"{path}:{_line_of(error)}: {error}; fix the template") from None
    return "\n".join(_with_line_directives(numbered, _shown(path))).rstrip() + "\n"


def _shown(path: Path) -> str:
    """The file's name alone, since a program must be the same wherever its rack file is."""
    return re.sub(r'["\\\s]', "_", path.name)


def _with_line_directives(numbered: str, name: str) -> Iterator[str]:
    """Takes the marks out, and adds a directive wherever the lines stop following one another."""
    expected = 0  # the number that a compiler would give the next line, or 0 within a macro's text
    previous, call = "", 0
    for line in numbered.split("\n"):
        text, mark = _MARKED_NUMBER.sub("", line), _MARKED_NUMBER.search(line)
        if previous.endswith("\\"):
            expected += 1
        elif mark and mark.end() < len(line):
            call, expected = int(mark[1]), 0
            yield f'#line {call} "{name}"{_EXPANDED}'
        elif mark:
            if int(mark[1]) != expected:
                yield f'#line {mark[1]} "{name}"'
            expected = int(mark[1]) + 1
        elif call and expected and text.strip():
            expected = 0
            yield f'#line {call} "{name}"{_EXPANDED}'
        elif expected:
            expected += 1
        previous = text
        yield text


def _pin_expanded_lines(text: str) -> str:
    """Repeats the directive before every line that a macro made, so that errors name the call."""
    lines, repeated = [], None
    for line in text.split("\n"):
        if line.startswith("#line "):
            repeated = line if line.endswith(_EXPANDED) else None
        elif repeated:
            lines.append(repeated)
        lines.append(line)
    return "\n".join(lines)


def _line_of(error: Exception) -> int:
    if isinstance(error, jinja2.TemplateSyntaxError):
        return error.lineno
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno or 1 for f in reversed(frames) if f.filename == "<template>"), 1)


def check_custom_select(path: Path, files: Mapping[str, str], entry: str) -> None:
    """Raises InputError, at the line of `path`, if the policy is wrong or breaks a Tofino's rules.

    `files` are the whole program. Sound P4 that the built-in compiler lacks may still suit p4c or
    a Tofino, so that only gets a warning that it is unchecked.
    """
    from racksched.compiler.lower import lower
    from racksched.compiler.source import P4Error, Unsupported
    from racksched.compiler.tofino_rules import check_tofino_rules

    def is_users(where: str) -> bool:
        return where.rpartition(":")[0] == _shown(path)

    def located(error: P4Error) -> str:
        if is_users(error.where):
            return f"{path}:{error.where.rpartition(':')[2]}: {error.message}"
        return f"{path}:1: {error.message} (where {error.where} uses your control)"

    try:
        program = lower({name: _pin_expanded_lines(text) for name, text in files.items()}, entry)
        if program.is_for_tofino:
            check_tofino_rules(program, is_users)
    except Unsupported as error:
        _log.warning("%s. The rest of the policy is unchecked.", located(error))
    except P4Error as error:
        raise InputError(located(error)) from None


def unchecked(rack: Rack) -> str | None:
    """Says what is still unknown about a rack that `generate` accepts, or None if nothing is."""
    if template_of(rack) is None or rack.switch.target == "v1model":
        return None
    return (
        f"it breaks none of the rules that we know for a {rack.switch.target}, "
        "but only `racksched compile` can say whether it fits"
    )
