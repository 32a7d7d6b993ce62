"""Turns a user's file into text, whatever its encoding and line ends.

Rack files and files of measurements all come through here, so each gets the same limits, and the
same errors for a file that is not text.
"""

import codecs
import io
from collections.abc import Callable, Iterator
from pathlib import Path

from racksched.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PACKED = {
    b"PK\x03\x04": "a workbook or an archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"PAR1": "a Parquet file; save it as CSV",
    b"\x93NUMPY": "a NumPy array; save it with numpy.savetxt",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk", "cp950", "cp949")
_BLOCK = 1 << 18


def read_text(path: Path, max_bytes: int) -> str:
    """The file's text, with \\n line ends and plain spaces. Raises InputError."""
    return "".join(LongText(path, max_bytes).blocks())


class LongText:
    """A file's text, a block at a time. Raises InputError if it is unreadable or too long.

    For a file that is not Unicode, `familiarity` scores the text as each code page reads it, and
    the best one wins.
    """

    def __init__(
        self,
        path: Path,
        max_bytes: int,
        max_lines: int | None = None,
        familiarity: Callable[[str], int] | None = None,
    ) -> None:
        self._path = path
        self._kept: bytes | None = None
        try:
            with path.open("rb") as file:
                if not path.is_file():  # a pipe can be read only once
                    self._kept = file.read(max_bytes + 1)
                self.size = path.stat().st_size if self._kept is None else len(self._kept)
            if self.size > max_bytes:
                limit = f"{max_bytes >> 20} MiB" if max_bytes >> 20 else f"{max_bytes >> 10} KiB"
                raise InputError(f"{path}: larger than the limit of {limit}; shorten it")
            self._encoding = self._scan(max_lines, familiarity)
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; check the path") from None

    def _open(self) -> io.BufferedReader | io.BytesIO:
        return self._path.open("rb") if self._kept is None else io.BytesIO(self._kept)

    def _scan(self, max_lines: int | None, familiarity: Callable[[str], int] | None) -> str:
        """Finds the encoding, and counts the lines far faster than they could be read."""
        decoder, foreign, feeds, returns = codecs.getincrementaldecoder("utf-8")(), b"", 0, 0
        with self._open() as file:
            head = data = file.read(_BLOCK)
            for magic, what in _PACKED.items():
                if head.startswith(magic):
                    raise InputError(f"{self._path}:1: this is not a text file but {what}")
            while data:
                feeds, returns = feeds + data.count(b"\n"), returns + data.count(b"\r")
                if max_lines and max(feeds, returns) > max_lines:
                    raise InputError(
                        f"{self._path}: longer than the limit of {max_lines:,} lines; "
                        "give a part of it, or a histogram"
                    )
                following = file.read(_BLOCK)
                try:
                    decoder.decode(b"" if foreign else data, final=not following)
                except UnicodeDecodeError:
                    foreign = foreign or data
                data = following
        for mark, encoding in _MARKS:
            if head.startswith(mark):
                return encoding
        if b"\0" in head:
            return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if not foreign:
            return "utf-8"
        # The Windows pages and Mac Roman all put µ at 0xB5. The DOS pages put it at 0xE6.
        usual = "cp850" if b"\xe6s" in foreign else "cp1252"
        if not familiarity:
            return usual
        start = foreign[:8192]
        return max((usual, *_CODE_PAGES), key=lambda p: familiarity(start.decode(p, "replace")))

    def blocks(self) -> Iterator[str]:
        """Yield the text in blocks of whole lines, with \\n line ends and plain spaces."""
        errors = "strict" if self._encoding.startswith("utf") else "replace"
        line = 1
        with io.TextIOWrapper(self._open(), self._encoding, errors) as file:
            try:
                while block := file.read(_BLOCK):
                    rest = file.readline(_BLOCK)
                    block += rest
                    if "\0" in block:
                        line += block.count("\n", 0, block.index("\0"))
                        raise UnicodeError
                    line += block.count("\n")
                    if len(rest) == _BLOCK:
                        raise InputError(f"{self._path}:{line}: this line is too long; break it up")
                    yield block.replace("\xa0", " ").rstrip("\x1a")
            except UnicodeError:
                raise InputError(
                    f"{self._path}:{line}: this is not a text file; save it as UTF-8"
                ) from None
