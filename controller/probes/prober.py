"""Repeats every stock server's probe on its schedule, on a thread of its own.

The probes run side by side on one event loop, so a server that never answers delays no other.
"""

import asyncio
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from typing import Protocol

from racksched.controller.device import Device
from racksched.controller.probes.frames import CpuPort
from racksched.controller.probes.questions import ProbeFailed, Target, question_for
from racksched.controller.probes.sockets import connect_by_socket
from racksched.errors import RackSchedError
from racksched.model.rack import Rack

_LOOK_FOR_CHANGES = 0.1  # seconds between looks at which servers there are
# After a first failure, the probes that confirm it come this many times as often.
_HASTE = 5


class Connection(Protocol):
    """A way to one server, for one probe. Either method may raise ProbeFailed."""

    async def send(self, payload: bytes) -> None:
        """Send the question."""

    async def receive(self) -> bytes:
        """Return more of the answer, or nothing once the server has closed."""


Connect = Callable[[Target, bool], AbstractAsyncContextManager[Connection]]
# Takes a target, and why its probe failed or else None.
Report = Callable[[Target, str | None], None]


async def probe_once(connect: Connect, target: Target) -> str | None:
    """Probe the target. Returns None if it is healthy, and otherwise the reason."""
    question, answer = question_for(target.service), b""
    try:
        async with (
            asyncio.timeout(target.service.probe.timeout),
            connect(target, question.over_tcp) as connection,
        ):
            if question.is_answered is None:
                return None
            await connection.send(question.payload)
            while more := await connection.receive():
                answer += more
                if question.is_answered(answer):
                    return None
            return "unexpected answer" if answer else "closed with no answer"
    except TimeoutError:
        return "unexpected answer" if answer else "no answer"
    except ProbeFailed as failure:
        return str(failure)


async def _probe_for_ever(connect: Connect, target: Target, report: Report) -> None:
    probe, failures = target.service.probe, 0
    clock = asyncio.get_running_loop().time
    # Spread out, so that a large rack's probes do not all leave at once.
    await asyncio.sleep(random.uniform(0, probe.interval / _HASTE))
    while True:
        began = clock()
        # If the switch is lost, that says nothing of the server, and the daemon will reconnect.
        with suppress(RackSchedError):
            failure = await probe_once(connect, target)
            report(target, failure)
            failures = failures + 1 if failure else 0
        interval = probe.interval / _HASTE if 0 < failures < probe.failures else probe.interval
        await asyncio.sleep(began + interval - clock())


async def _probe_all(
    connect: Connect, targets: Callable[[], set[Target]], report: Report, ended: threading.Event
) -> None:
    tasks: dict[Target, asyncio.Task[None]] = {}
    while not ended.is_set():
        wanted = targets()
        for target in tasks.keys() - wanted:
            tasks.pop(target).cancel()
        for target in wanted - tasks.keys():
            tasks[target] = asyncio.create_task(_probe_for_ever(connect, target, report))
        await asyncio.sleep(_LOOK_FOR_CHANGES)


@contextmanager
def probing(
    rack: Rack, device: Device, targets: Callable[[], set[Target]], report: Report
) -> Iterator[None]:
    """While the context is open, probe whatever `targets` returns, and `report` each outcome.

    Both are called on the prober's thread, and must not block. A rack with no stock service
    starts no thread.
    """
    if not rack.stock_services:
        yield
        return
    ended = threading.Event()

    async def run() -> None:
        if rack.on_host:
            await _probe_all(connect_by_socket, targets, report, ended)
            return
        loop = asyncio.get_running_loop()
        port = CpuPort(device.send_frame, rack.switch.mac, {s.l4_port for s in rack.services})

        def receive(frame: bytes) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(port.deliver, frame)

        device.receive_frames(receive)
        await _probe_all(port.connect, targets, report, ended)

    thread = threading.Thread(target=asyncio.run, args=(run(),), daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
