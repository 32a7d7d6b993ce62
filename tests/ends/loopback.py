"""Racks on loopback, with a test or a plain relay in the switch's place."""

import asyncio
import socket
import threading
from contextlib import contextmanager

import pytest

from racksched.base.cbuild import build_c, find_c_compiler
from racksched.client.load import LoadGenerator
from racksched.client.native import NativeLoad
from racksched.errors import RackSchedError
from racksched.native.binding import loader
from racksched.native.library import distribution
from racksched.protocol.endpoint import run_precisely
from racksched.server_agent.agent import Agent
from racksched.server_agent.faults import HEALTHY, plant_fault
from racksched.server_agent.handlers import Synthetic
from racksched.server_agent.journal import Journal
from racksched.server_agent.native import NativeServers
from tests.ends.relay import PATIENCE

needs_compiler = pytest.mark.skipif(
    not find_c_compiler(), reason="cc is missing: sudo apt-get install gcc"
)
IN_CI = [pytest.mark.full, pytest.mark.ci]
KINDS = ["python", pytest.param("native", marks=needs_compiler)]


class PythonServer:
    """With the face of `NativeServers`."""

    def __init__(self, rack, name, journals, fault):
        self._synthetic = synthetic = Synthetic(1.0, rack.server(name).relative_speed)
        self._journal = Journal(journals / f"{name}.journal")
        handlers = plant_fault({0: synthetic.handle}, fault)
        self._agent = Agent(
            rack, rack.server(name), handlers, cost=synthetic.cost, journal=self._journal
        )
        self.counts = {name: self._agent.counts}
        self._at_once = False

    def run(self):
        async def serve():
            serving = asyncio.create_task(self._agent.serve("socket"))
            while not (self._at_once or serving.done()):
                await asyncio.wait([serving], timeout=0.01)
            if serving.done():
                serving.result()

        run_precisely(serve())

    def set_speed(self, name, speed):
        self._synthetic.set_speed(speed)

    def stop(self, at_once=False):
        self._agent.leave()
        self._at_once = at_once


@contextmanager
def synthetic_server(kind, rack, name, journals, fault=HEALTHY):
    if kind == "python":
        server = PythonServer(rack, name, journals, fault)
    else:
        server = NativeServers(rack, {name: socket.socket}, journals=journals, fault=fault)
    server.thread = threading.Thread(target=server.run)
    server.thread.start()
    try:
        yield server
    finally:
        server.stop(at_once=True)
        server.thread.join(PATIENCE)


def offer(kind, rack, options):
    if kind == "native":
        return NativeLoad(rack, options).run()
    return run_precisely(LoadGenerator(rack, options).run())


def sanitized(source, sanitizers, *linking):
    """The program of `source`, linked with the library under these sanitizers."""
    compiler, checks = find_c_compiler(), [f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all"]
    try:
        build_c(compiler, {"empty.c": "int main(void) {}"}, [*checks, "empty.c"])
    except RackSchedError as error:
        pytest.skip(f"this compiler lacks the sanitizers: {error}")
    flags = [*loader.FLAGS, "-O0", "-g", "-Werror", "-I.", *checks]
    objects = build_c(compiler, loader.sources(), [*flags, "-c", *distribution.units()])
    words = [
        *flags,
        f"-I{objects}",
        f"-I{objects}/library",
        "main.c",
        *map(str, sorted(objects.glob("*.o"))),
        *linking,
    ]
    return build_c(compiler, {"main.c": source.read_text()}, [*words, "-pthread", "-lm"]) / "a.out"
