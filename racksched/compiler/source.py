"""Splits P4 text into tokens and runs the preprocessor. The compiler's errors are here too."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from racksched.errors import InputError

MAX_TOKENS = 200_000
_TOKEN = re.compile(
    r"""(?P<skip>\s+|//(?:\\\n|[^\n])*|/\*.*?\*/)
    |(?P<directive>\#(?:\\\n|"[^"\n]*"|/\*.*?\*/|(?!//)[^\n])*)
    |(?P<number>[0-9]\w*)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<string>"(?:\\.|[^"\\\n])*")
    |(?P<symbol>&&&|\|[+-]\|=?|\+\+|<<=?|[-+*/%&|^=!<>]=|&&|\|\||\.\.|/(?!\*)
        |[-+*%&|^~!<>=?:;,.@(){}\[\]])
    |(?P<stray>.)""",
    re.VERBOSE | re.DOTALL | re.ASCII,
)
_GAPS = re.compile(r'("[^"\n]*")|\\\n|/\*.*?\*/', re.DOTALL)
# What p4c defines for each architecture, with which a policy can tell its targets apart.
_PREDEFINED = {
    "v1model.p4": {"__TARGET_BMV2__": "1", "_V1_MODEL_P4_": "", "V1MODEL_VERSION": "20180101"},
    "tna.p4": {"__TARGET_TOFINO__": "1", "_TOFINO1_NATIVE_ARCHITECTURE_": ""},
    "t2na.p4": {"__TARGET_TOFINO__": "2", "_TOFINO2_NATIVE_ARCHITECTURE_": ""},
}


class P4Error(InputError):
    """The program is refused. `where` is its `file:line`."""

    def __init__(self, where: str, message: str) -> None:
        super().__init__(f"{where}: {message}")
        self.where, self.message = where, message

    def __reduce__(self) -> tuple[type["P4Error"], tuple[str, str]]:
        """Lets the error cross from a worker process, which pickles it."""
        return type(self), (self.where, self.message)


class Unsupported(P4Error):
    """The program may well be sound P4, but this compiler does not take it."""


def unsupported(where: str, what: str) -> Unsupported:
    """Makes the error for a construct that is outside this compiler's subset."""
    message = f"the built-in compiler does not support {what}; rewrite it or use BMv2"
    return Unsupported(where, message)


class Token(NamedTuple):
    """A word, number or symbol. `where` is its `file:line`, and `offset` its place in the text."""

    kind: str
    text: str
    where: str
    offset: int


def tokenize(files: Mapping[str, str], entry: str) -> list[Token]:
    """The tokens of `entry` and all that it includes, and then one of kind `end`.

    An architecture's `#include <...>` stays, as a token of kind `include`. Raises a P4Error for a
    stray character or a directive that is not supported.
    """
    tokens = []
    for token in _Preprocessor(files).scan(entry, ()):
        tokens.append(token)
        if len(tokens) > MAX_TOKENS:
            raise unsupported(token.where, f"more than {MAX_TOKENS} tokens")
    return [*tokens, Token("end", "the end", tokens[-1].where if tokens else f"{entry}:1", 0)]


def _tokens_of_macro(text: str, where: str) -> list[Token]:
    return [
        Token(str(match.lastgroup), match[0], where, match.start())
        for match in _TOKEN.finditer(text)
        if match.lastgroup != "skip"
    ]


class _Preprocessor:
    def __init__(self, files: Mapping[str, str]) -> None:
        self._files = files
        self._macros: dict[str, list[Token]] = {}
        self._conditions: list[bool] = []
        self._steps = 0

    def scan(self, name: str, including: tuple[str, ...]) -> Iterator[Token]:
        shown, line, depth = name, 1, len(self._conditions)
        for match in _TOKEN.finditer(self._files[name]):
            token = Token(str(match.lastgroup), match[0], f"{shown}:{line}", match.start())
            line += token.text.count("\n")
            if token.kind == "directive":
                text = _GAPS.sub(lambda gap: gap[1] or " ", token.text[1:]).strip()
                if self._conditional(text, token.where, depth) or not all(self._conditions):
                    continue
                if moved := re.fullmatch(r'line\s+([0-9]{1,9})\s+"(.+)"', text):
                    shown, line = moved[2], int(moved[1]) - 1
                else:
                    yield from self._directive(text, token.where, (*including, name))
            elif token.kind != "skip" and all(self._conditions):
                yield from self._expand(token, ())
        if len(self._conditions) > depth:
            raise P4Error(f"{shown}:{line}", "an #endif is missing")

    def _conditional(self, text: str, where: str, depth: int) -> bool:
        word, *rest = text.split() or [""]
        if word in ("ifdef", "ifndef") and len(rest) == 1:
            self._conditions.append((rest[0] in self._macros) == (word == "ifdef"))
        elif word in ("else", "endif"):
            if len(self._conditions) == depth:
                raise P4Error(where, f"this #{word} has no #ifdef")
            last = self._conditions.pop()
            if word == "else":
                self._conditions.append(not last)
        elif word.startswith(("if", "elif")):
            raise unsupported(where, f"#{word}")
        else:
            return False
        return True

    def _directive(self, text: str, where: str, including: tuple[str, ...]) -> Iterator[Token]:
        self._step(where)
        if included := re.fullmatch(r'include\s*[<"](.+)[>"]', text):
            path = posixpath.normpath(posixpath.join(posixpath.dirname(including[-1]), included[1]))
            if path in including:
                raise P4Error(where, f"{path} includes itself")
            if path in self._files:
                yield from self.scan(path, including)
            else:
                for macro, value in {"_CORE_P4_": "", **_PREDEFINED.get(included[1], {})}.items():
                    self._macros.setdefault(macro, _tokens_of_macro(value, where))
                yield Token("include", included[1], where, 0)
        elif defined := re.fullmatch(r"define\s+(\w+)(\s.*)?", text):
            self._macros[defined[1]] = _tokens_of_macro(defined[2] or "", where)
        elif undefined := re.fullmatch(r"undef\s+(\w+)", text):
            self._macros.pop(undefined[1], None)
        else:
            raise unsupported(where, repr(f"#{text[:24]}"))

    def _expand(self, token: Token, active: tuple[str, ...]) -> Iterator[Token]:
        if token.kind in ("stray", "directive"):
            raise P4Error(token.where, f"{token.text[:1]!r} does not belong here")
        if token.text not in self._macros or token.text in active:
            yield token
            return
        self._step(token.where)
        for part in self._macros[token.text]:
            yield from self._expand(part._replace(where=token.where), (*active, token.text))

    def _step(self, where: str) -> None:
        self._steps += 1
        if self._steps > MAX_TOKENS:
            raise unsupported(where, "this much preprocessing")
