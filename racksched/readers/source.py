"""A file of measurements as lines, read a block at a time."""

import io
import re
import unicodedata
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from racksched.base.textfile import LongText
from racksched.errors import InputError
from racksched.readers.words import familiarity

MAX_BYTES = 1 << 30
MAX_LINES = 20_000_000
_HEAD_LINES = 5000
# Neither the heading "#,latency", the label #1 nor a spreadsheet's #N/A is a comment.
_COMMENT = re.compile(r'(?m)^ *"?(?:#(?![,;\t|"0-9]|[A-Z/0]+[!?]|N/A|NV\b)|//)(.*)$')
_DECORATION = re.compile(r"(?m)^[ |+:]*(?:[-=─]{3,}[ |+:]*)+$|^```.*$|\x1b\[[0-9;]*m")


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = LongText(path, MAX_BYTES, MAX_LINES, familiarity)
        self.size = self._text.size
        written = [*islice(self._lines(keep_comments=True), _HEAD_LINES)]
        found = ((number, _COMMENT.match(line)) for number, line in enumerate(written, 1))
        self.comments = [(number, match[1].strip('# ",;\t')) for number, match in found if match]
        self.head = [_COMMENT.sub("", line) for line in written] if self.comments else written

    def lines(self) -> Iterator[str]:
        """Comments and rules are left as empty lines, so that the rest keep their numbers."""
        return self._lines(keep_comments=False)

    def _lines(self, keep_comments: bool) -> Iterator[str]:
        blocks = (_tidy(block, keep_comments) for block in self._text.blocks())
        return chain.from_iterable(map(io.StringIO, blocks))

    def error(self, line: int, message: str) -> InputError:
        return InputError(self.at(line, message))

    def at(self, line: int, message: str) -> str:
        return f"{self.path}:{line}: {message}"


def _tidy(block: str, keep_comments: bool) -> str:
    if not block.isascii():
        block = unicodedata.normalize("NFKC", block).replace("\u2212", "-").replace("\ufeff", "")
    if any(sign in block for sign in ("---", "===", "─", "```", "\x1b")):
        block = _DECORATION.sub("", block)
    if not keep_comments and ("#" in block or "//" in block):
        block = _COMMENT.sub("", block)
    return block
