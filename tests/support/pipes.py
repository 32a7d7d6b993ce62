"""A pipe that nobody reads."""

import fcntl
import os
from contextlib import contextmanager


@contextmanager
def full_pipe():
    """The writing end of a pipe that has no room left, so that any write to it blocks."""
    reading, writing = os.pipe()
    try:
        os.write(writing, bytes(fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ)))
        yield writing
    finally:
        os.close(reading)
        os.close(writing)
