import os
import signal

import pytest

from racksched import load_rack
from racksched.controller.daemon import Daemon
from tests.support.local_device import LocalDevice


def test_a_signal_never_breaks_into_a_call_to_the_switch(tmp_path):
    events = []

    class Interrupted(LocalDevice):
        def load(self, program):
            os.kill(os.getpid(), signal.SIGUSR1)
            super().load(program)
            events.append("loaded")

        def close(self):
            events.append("closed")

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            Daemon(load_rack(servers=2), Interrupted, tmp_path / "admin").run(wait=False)
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert events == ["loaded", "closed"]
