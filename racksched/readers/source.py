"""A file that someone brought, as tidy lines of text that are read a block at a time.

This is the first step of every reader. It removes comments, ruled lines and terminal colours, but
keeps each line's number, so that an error can point at it.
"""

import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

from racksched.base.textfile import LongText
from racksched.errors import InputError
from racksched.readers.words import familiarity

MAX_BYTES = 1 << 30
MAX_LINES = 20_000_000
# A reader that streams needs no limit on size, so it gets one that no file reaches.
_UNLIMITED_BYTES = 1 << 60
_HEAD_LINES = 5000
# Neither the heading "#,latency", the label #1 nor a spreadsheet's #N/A is a comment.
_COMMENT = re.compile(r'(?m)^ *"?(?:#(?![,;\t|"0-9]|[A-Z/0]+[!?]|N/A|NV\b)|//)(.*)$')
_DECORATION = re.compile(r"(?m)^[ |+:]*(?:[-=─]{3,}[ |+:]*)+$|^```.*$|\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class Contents:
    """What a file is expected to hold, in the words that its error messages use."""

    name: str
    example: str  # of one line
    naming_a_column: str  # how the user says which of two columns holds the times
    streamed: bool = False  # whether its reader copes with a file of any length


SERVICE_TIMES = Contents(
    "service times", "50us", "--workload-column 1 or 2 (`column:` in the rack file)"
)


class Source:
    """The lines of one file. `head` holds the first few thousand, and `comments` their comments.

    Raises `InputError` if the file is missing, too long or not text.
    """

    def __init__(self, path: Path, contents: Contents = SERVICE_TIMES) -> None:
        self.path = path
        self.contents = contents
        if contents.streamed:
            self._text = LongText(path, _UNLIMITED_BYTES, None, familiarity)
        else:
            self._text = LongText(path, MAX_BYTES, MAX_LINES, familiarity)
        self.size = self._text.size
        self._rewrite: Callable[[str], str] | None = None
        written = list(islice(_lines_of(self._blocks(keep_comments=True)), _HEAD_LINES))
        found = ((number, _COMMENT.match(line)) for number, line in enumerate(written, 1))
        self.comments = [(number, match[1].strip('# ",;\t')) for number, match in found if match]
        self.head = [_COMMENT.sub("", line) for line in written] if self.comments else written

    def rewrite_with(self, rewrite: Callable[[str], str]) -> None:
        """Pass all text through `rewrite` from now on. It must keep the line ends."""
        self._rewrite = rewrite
        self.head = [rewrite(line) for line in self.head]

    def blocks(self) -> Iterator[str]:
        """Yield the whole file in pieces, each of which ends with a line."""
        blocks = self._blocks(keep_comments=False)
        return map(self._rewrite, blocks) if self._rewrite else blocks

    def lines(self) -> Iterator[str]:
        """Yield every line. Comments and rules are left empty, so the rest keep their numbers."""
        return _lines_of(self.blocks())

    def _blocks(self, keep_comments: bool) -> Iterator[str]:
        return (_tidy(block, keep_comments) for block in self._text.blocks())

    def error(self, line: int, message: str) -> InputError:
        """Make an error that names this file and `line`."""
        return InputError(self.at(line, message))

    def at(self, line: int, message: str) -> str:
        """Put this file's name and `line` in front of `message`."""
        return f"{self.path}:{line}: {message}"


def _lines_of(blocks: Iterator[str]) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, blocks))


def _tidy(block: str, keep_comments: bool) -> str:
    if not block.isascii():
        block = unicodedata.normalize("NFKC", block).replace("\u2212", "-").replace("\ufeff", "")
    if any(sign in block for sign in ("---", "===", "─", "```", "\x1b")):
        block = _DECORATION.sub("", block)
    if not keep_comments and ("#" in block or "//" in block):
        block = _COMMENT.sub("", block)
    return block
