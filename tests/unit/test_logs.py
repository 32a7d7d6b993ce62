"""No output of a daemon or a server may wait for its reader."""

import os
import re
import subprocess
import sys

import pytest

from racksched.base.logs import BackgroundStream
from tests.support.pipes import full_pipe

DAEMON = "start_daemon_output(); print('out', flush=True); logging.warning('one\\ntwo')"
LIBRARY = "library_logger('a.b').warning('one')"


def python(code, **options):
    imports = "import logging; from racksched.base.logs import *; "
    return subprocess.run([sys.executable, "-c", imports + code], text=True, timeout=60, **options)


@pytest.mark.parametrize("code", [DAEMON, LIBRARY], ids=["daemon", "library"])
def test_a_process_whose_output_nobody_reads_runs_to_its_end(code):
    with full_pipe() as pipe:
        assert python(code, stdout=pipe, stderr=pipe).returncode == 0


def test_what_is_written_just_before_the_end_still_arrives():
    done = python(DAEMON, capture_output=True)
    assert done.stdout == "out\n" and done.stderr.endswith(" one\ntwo\n")


@pytest.mark.parametrize(
    ("before", "expected"), [("", "one\n"), ("logging.basicConfig(); ", "WARNING:a.b:one\n")]
)
def test_a_library_warning_appears_once_whether_or_not_logging_is_set_up(before, expected):
    assert python(before + LIBRARY, capture_output=True).stderr == expected


def test_lines_for_the_journal_have_a_priority_and_no_time(tmp_path):
    with (path := tmp_path / "journal").open("w") as journal:
        stream = {"JOURNAL_STREAM": f"{path.stat().st_dev}:{path.stat().st_ino}"}
        python(DAEMON, stderr=journal, env=os.environ | stream)
    assert path.read_text() == "<4>one\n<4>two\n"


def test_a_reader_that_returns_is_told_how_many_lines_it_missed():
    reading, writing = os.pipe()
    stream, line = BackgroundStream(writing), "x" * 999 + "\n"
    for _ in range(3000):
        stream.write(line)
    with open(reading) as reader:
        kept = 0
        while (last := reader.readline()) == line:
            kept += 1
    assert stream.wait_until_written(60)
    os.close(writing)
    assert kept + int(re.match(r"(\d+) lines were dropped", last)[1]) == 3000
