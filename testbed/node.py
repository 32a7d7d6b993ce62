"""The entry point of each Python process in a testbed.

Its arguments are a role, the testbed's folder, and one word for the role. Each role imports only
what it needs, since a rack may start hundreds of these.
"""

import logging
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from racksched.base.localrpc import Call, RpcServer
from racksched.errors import RackSchedError
from racksched.server_agent.faults import HEALTHY
from racksched.testbed.settings import Setup, speed_socket


@contextmanager
def _taking_speeds(
    setup: Setup, folder: Path, setters: Mapping[str, Callable[[float], None]]
) -> Iterator[None]:
    """Let `events.py` set the speed of each of this process's servers that an event names."""

    def answer(call: Call) -> None:
        setters[call.request["server"]](call.request["speed"])

    with ExitStack() as stack:
        for name in setters.keys() & {event.server for event in setup.rack.events}:
            stack.enter_context(RpcServer(speed_socket(setup, folder, name), answer))
        yield


def _agent(setup: Setup, folder: Path, name: str) -> None:
    from racksched.server_agent.handlers import Synthetic
    from racksched.server_agent.standalone import run_agent

    journal = folder / f"{name}.journal" if setup.journals else None
    fault = setup.planted_faults.get(name, HEALTHY)
    rack, scale = setup.rack, setup.time_scale
    synthetic = Synthetic(scale, rack.server(name).relative_speed)
    with _taking_speeds(setup, folder, {name: synthetic.set_speed}):
        run_agent(rack, name, scale, setup.transport, journal, fault=fault, synthetic=synthetic)


def _native(setup: Setup, folder: Path, names: str) -> None:
    from racksched.server_agent.native import NativeServers
    from racksched.testbed.cores import SERVERS, on_own_core
    from racksched.testbed.network import open_socket

    spins = setup.spin and names not in setup.apart
    servers = NativeServers(
        setup.rack,
        {name: partial(open_socket, folder, name) for name in names.split(",")},
        time_scale=setup.time_scale,
        journals=folder if setup.journals else None,
        spin=spins,
        fault=setup.planted_faults.get(names, HEALTHY),
    )
    setters = {name: partial(servers.set_speed, name) for name in names.split(",")}
    with _taking_speeds(setup, folder, setters), on_own_core(SERVERS, spins):
        servers.run()


def _controller(setup: Setup, folder: Path, mode: str) -> None:
    from racksched.codegen.generate import Program
    from racksched.controller.connect import BUILDERS
    from racksched.controller.daemon import Daemon
    from racksched.controller.p4runtime import P4RuntimeDevice
    from racksched.controller.xdp import XdpDevice, side_channel_of

    def build(program: Program) -> tuple[Any, bytes]:
        return BUILDERS[setup.switch](setup.sabotaged(program))

    def connect() -> P4RuntimeDevice:
        address = f"unix:{folder}/p4runtime.sock"
        if setup.switch == "xdp":
            return XdpDevice(address, build, side_channel_of(address))
        return P4RuntimeDevice(address, build)

    Daemon(
        setup.rack,
        connect,
        folder / "controller.sock",
        replace_program=mode == "replace",
    ).run(wait=True)


def _shim(setup: Setup, folder: Path, _: str) -> None:
    from racksched.testbed.shim import run_shim

    run_shim(setup, folder / "faults.log")


def _capture(setup: Setup, folder: Path, _: str) -> None:
    from racksched.testbed.capture import run_capture

    run_capture(setup, folder / "capturing")


def main() -> None:
    """Play the role that the arguments name, until killed."""
    role, folder, argument = sys.argv[1:]
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    setup = pickle.loads(Path(folder, "setup.pickle").read_bytes())
    roles = {
        "agent": _agent,
        "native": _native,
        "controller": _controller,
        "shim": _shim,
        "capture": _capture,
    }
    try:
        roles[role](setup, Path(folder), argument)
    except RackSchedError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
