"""Output for long-running processes, which must never wait for whoever reads it.

A write to a full pipe or a stopped terminal blocks. If the writer is the thread that checks health
or serves requests, the rack stops with it. Here a thread of its own does the writing, and text
that does not fit its buffer is dropped and counted.
"""

import atexit
import io
import logging
import os
import select
import sys
import threading
from functools import cache
from typing import TextIO

_BUFFER_BYTES = 1 << 20
_SECONDS_TO_FLUSH_AT_EXIT = 1.0
# The journal takes a line's priority from a prefix such as <4>; see sd-daemon(3).
_SYSLOG_PRIORITIES = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_SYSLOG_CRITICAL = 2


class BackgroundStream(io.TextIOBase):
    """A text stream onto a file descriptor, whose `write` and `flush` return at once."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._reset()
        # A child of fork has no writer thread, and must not repeat its parent's text.
        os.register_at_fork(after_in_child=self._reset)
        atexit.register(self.wait_until_written, _SECONDS_TO_FLUSH_AT_EXIT)

    def _reset(self) -> None:
        self._changed = threading.Condition()
        self._unwritten = bytearray()
        self._dropped_lines = 0
        self._writer: threading.Thread | None = None

    def fileno(self) -> int:
        """Return the descriptor that the text goes to."""
        return self._descriptor

    def isatty(self) -> bool:
        """Tell whether the text goes to a terminal."""
        return os.isatty(self._descriptor)

    def write(self, text: str) -> int:
        """Queue `text`. Once the buffer has filled, drop text until the reader has caught up."""
        data = text.encode(errors="backslashreplace")
        with self._changed:
            if self._dropped_lines or len(self._unwritten) > _BUFFER_BYTES:
                self._dropped_lines += data.count(b"\n")
            else:
                self._unwritten += data
            if self._writer is None:
                self._writer = threading.Thread(target=self._write_for_ever, daemon=True)
                self._writer.start()
            self._changed.notify_all()
        return len(text)

    def wait_until_written(self, timeout: float) -> bool:
        """Wait up to `timeout` seconds for the queued text to be written; tell whether it was."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._unwritten, timeout)

    def _write_for_ever(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._unwritten)
                data = bytes(self._unwritten)
            written = self._write_some(data)
            with self._changed:
                del self._unwritten[:written]
                if self._dropped_lines and not self._unwritten:
                    notice = f"{self._dropped_lines} lines were dropped while nothing read them\n"
                    self._unwritten += notice.encode()
                    self._dropped_lines = 0
                self._changed.notify_all()

    def _write_some(self, data: bytes) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:  # another process that shares the pipe has made it non-blocking
            poller = select.poll()
            poller.register(self._descriptor, select.POLLOUT)
            poller.poll()
            return 0
        except OSError:  # the reader has gone or the disk is full, so the text is lost
            return len(data)


class _JournalFormatter(logging.Formatter):
    """Marks each line with its priority. The journal adds the time itself."""

    def format(self, record: logging.LogRecord) -> str:
        priority = _SYSLOG_PRIORITIES.get(record.levelno, _SYSLOG_CRITICAL)
        return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())


class _LastResort(logging.Handler):
    """Stands in for `logging.lastResort`, which blocks, while a program has no handler."""

    def __init__(self, logger: logging.Logger) -> None:
        super().__init__(logging.WARNING)
        self._logger = logger

    def emit(self, record: logging.LogRecord) -> None:
        parent = self._logger.parent if self._logger.propagate else None
        is_handled = len(self._logger.handlers) > 1 or (parent and parent.hasHandlers())
        if sys.stderr and not is_handled:
            _without_blocking(sys.stderr).write(self.format(record) + "\n")


@cache
def _background_stream(descriptor: int) -> BackgroundStream:
    return BackgroundStream(descriptor)


def _without_blocking(stream: TextIO) -> TextIO | BackgroundStream:
    """A stream that a program has put in place of a standard one is its own, and is left alone."""
    if stream is sys.__stdout__ or stream is sys.__stderr__:
        return _background_stream(stream.fileno())
    return stream


def _stderr_is_the_journal() -> bool:
    """Use the test that systemd.exec(5) gives under $JOURNAL_STREAM."""
    try:
        found = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{found.st_dev}:{found.st_ino}"


def start_daemon_output() -> None:
    """Send the log to standard error, and keep both standard streams from ever blocking.

    This covers `print`, warnings and tracebacks too, for the rest of the process's life.
    """
    if sys.stdout:
        sys.stdout.flush()
        sys.stdout = _without_blocking(sys.stdout)
    if sys.stderr:
        sys.stderr = _without_blocking(sys.stderr)
    handler = logging.StreamHandler()
    if _stderr_is_the_journal():
        handler.setFormatter(_JournalFormatter())
    else:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s"))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)


@cache
def library_logger(name: str) -> logging.Logger:
    """Return the logger called `name`, for code that runs inside someone else's program.

    If that program has set up logging, its handlers get the records. If not, warnings go to
    standard error as usual, but without blocking.
    """
    logger = logging.getLogger(name)
    logger.addHandler(_LastResort(logger))
    return logger
