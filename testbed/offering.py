"""Sends a testbed its traffic."""

import asyncio
import gc
import time
from collections.abc import Callable

from racksched.client.load import LoadGenerator, LoadOptions, Offered
from racksched.client.native import NativeLoad
from racksched.model.rack import Rack
from racksched.protocol.endpoint import run_precisely
from racksched.testbed.cores import CLIENTS, on_own_core
from racksched.testbed.testbed import Testbed

Progress = Callable[[float], None]


def offer(
    testbed: Testbed,
    load: LoadOptions,
    on_progress: Progress = lambda _: None,
    rack: Rack | None = None,
) -> Offered:
    """`rack` has other traffic than the testbed's own."""
    rack, setup = rack or testbed.rack, testbed.setup
    sockets = {client.name: testbed.sockets(client.name) for client in rack.clients}

    def tick(elapsed: float) -> None:
        testbed.check()
        on_progress(min(elapsed, load.duration))

    async def drive() -> Offered:
        generator = LoadGenerator(rack, load, sockets)
        running, started = asyncio.ensure_future(generator.run()), time.monotonic()
        while not (await asyncio.wait([running], timeout=0.25))[0]:
            tick(time.monotonic() - started)
        return running.result()

    # Otherwise each full collection walks all that this process has ever imported, mid-run.
    gc.freeze()
    try:
        if setup.endpoints == "python":
            return run_precisely(drive())
        with on_own_core(CLIENTS, setup.spin), testbed.control_plane_in_background():
            return NativeLoad(rack, load, sockets, spin=setup.spin).run(tick)
    finally:
        gc.unfreeze()
