"""Sends a running testbed its traffic, from whichever kind of ends it has."""

import gc
from collections.abc import Callable

from racksched.client.load import LoadGenerator, LoadOptions, Observer, Offered
from racksched.client.native import NativeLoad
from racksched.model.rack import Rack
from racksched.protocol.endpoint import run_precisely
from racksched.testbed.cores import CLIENTS, on_own_core
from racksched.testbed.testbed import Testbed

Progress = Callable[[float], None]  # takes the seconds of traffic so far


def offer(
    testbed: Testbed,
    load: LoadOptions,
    on_progress: Progress = lambda _: None,
    rack: Rack | None = None,
    observer: Observer | None = None,
) -> Offered:
    """Send the testbed's traffic, or that of `rack`, and return once every request has ended.

    With no `observer`, the result has every request's outcome. Raises RackSchedError if a part of
    the testbed stops meanwhile.
    """
    rack, setup = rack or testbed.rack, testbed.setup
    sockets = {client.name: testbed.sockets(client.name) for client in rack.clients}

    def tick(elapsed: float) -> None:
        testbed.check()
        on_progress(elapsed)

    # Otherwise each full collection walks all that this process has ever imported, mid-run.
    gc.freeze()
    try:
        if setup.endpoints == "python":
            return run_precisely(LoadGenerator(rack, load, sockets).run(tick, observer))
        # What Python makes beside native ends has no cycles, so collecting it is wasted time.
        gc.disable()
        with on_own_core(CLIENTS, setup.spin), testbed.control_plane_in_background():
            return NativeLoad(rack, load, sockets, spin=setup.spin).run(tick, observer)
    finally:
        gc.enable()
        gc.unfreeze()
