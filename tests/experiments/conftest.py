import signal

import pytest

from racksched.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, and gives its status, output and notes."""

    def call(*words):
        return main([str(word) for word in words]), *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield call
    signal.signal(signal.SIGTERM, handler)
