"""P4 text to tokens, following #include."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from racksched.errors import InputError

MAX_TOKENS = 200_000
_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/)
    |(?P<include>\#include\s*(?:<[\w.]+>|"[\w.]+"))
    |(?P<number>(?:[0-9]{1,4}w)?(?:0x[0-9a-fA-F]{1,512}|[0-9]{1,80})\b)
    |(?P<name>[A-Za-z_][A-Za-z0-9_]*)
    |(?P<string>"[^"\n]*")
    |(?P<symbol>&&&|\|[+-]\||\+\+|<<|[=!<>]=|&&|\|\||/(?!\*)|[-+*&|^~!<>=?:;,.@(){}\[\]])""",
    re.VERBOSE | re.DOTALL,
)


class P4Error(InputError):
    """The program is wrong, or outside the subset that this switch runs."""

    def __init__(self, where: str, message: str) -> None:
        super().__init__(f"{where}: {message}")


def unsupported(where: str, what: str) -> P4Error:
    return P4Error(where, f"the built-in switch does not support {what}; fix it or use BMv2")


class Token(NamedTuple):
    kind: str
    text: str
    where: str
    offset: int


def tokenize(files: Mapping[str, str], entry: str) -> list[Token]:
    """An architecture's `#include <...>` stays as a token of kind `include`."""
    tokens = []
    for token in _scan(files, entry, set()):
        tokens.append(token)
        if len(tokens) > MAX_TOKENS:
            raise unsupported(token.where, f"more than {MAX_TOKENS} tokens")
    return [*tokens, Token("end", "the end", tokens[-1].where if tokens else f"{entry}:1", 0)]


def _scan(files: Mapping[str, str], name: str, seen: set[str]) -> Iterator[Token]:
    seen.add(name)
    text, offset, line = files[name], 0, 1
    while offset < len(text):
        match, where = _TOKEN.match(text, offset), f"{name}:{line}"
        if match is None:
            raise unsupported(where, repr(text[offset : offset + 20].split("\n")[0]))
        kind, lexeme = str(match.lastgroup), match[0]
        if kind == "include" and lexeme.endswith('"'):
            included = lexeme.split('"')[1]
            if included not in files or included in seen:
                raise P4Error(where, f"{included} is missing or included twice")
            yield from _scan(files, included, seen)
        elif kind == "include":
            yield Token(kind, lexeme.split("<")[1][:-1], where, offset)
        elif kind != "skip":
            yield Token(kind, lexeme, where, offset)
        line += lexeme.count("\n")
        offset = match.end()
