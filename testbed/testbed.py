"""A whole rack, running: the network, its switch, the controller and the agents."""

import os
import pickle
import secrets
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from racksched.base.localrpc import call, runtime_folder
from racksched.base.output import write_file
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.compiler.lower import lower
from racksched.controller.device import software_ports
from racksched.errors import RackSchedError
from racksched.native import check_user_code
from racksched.protocol.endpoint import OpenSocket
from racksched.server_agent.faults import PlantedFault
from racksched.server_agent.journal import Line, read_journal
from racksched.switches.xdp.program import load as load_in_kernel
from racksched.testbed.network import Network, Process, check_machine, python_module
from racksched.testbed.settings import Setup
from racksched.testbed.switches import as_software, choose_endpoints, choose_switch, switch_command
from racksched.testbed.wiring import wire_up

_START_TIMEOUT = 120.0
_CONTROL_PLANE = ("switch", "controller")
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL)


def prepare(setup: Setup) -> Setup:
    """Refuses what cannot run, builds the program, and settles the switch and the ends."""
    rack = as_software(setup.rack)
    program = setup.sabotaged(generate(rack))
    lowered = (
        lower(program.files, ENTRY_FILE) if setup.switch == "xdp" or rack.custom_select else None
    )
    check_user_code(rack)
    switch = choose_switch(setup.switch)
    check_machine()
    endpoints = choose_endpoints(setup.endpoints, switch, rack, setup.transport)
    if switch == "bmv2":
        compile_program(program)
    elif switch == "xdp" and lowered:
        load_in_kernel(lowered)
    return replace(setup, rack=rack, switch=switch, endpoints=endpoints)


class Testbed:
    """Up within `with`. Its parts are called switch, controller, `agent NAME` and agents."""

    __test__ = False

    def __init__(self, setup: Setup, name: str | None = None) -> None:
        self.setup = setup = prepare(setup)
        self.rack = setup.rack
        self.folder = runtime_folder(name or f"run-{secrets.token_hex(4)}")
        self.crashes: list[str] = []  # servers whose own handlers ended them
        self.wiring = wire_up(setup)
        self.journal_paths = {
            server.name: self.folder / f"{server.name}.journal" for server in self.rack.servers
        }
        self._parts: dict[str, Process] = {}

    def __enter__(self) -> "Testbed":
        self.network = Network(self.wiring, self.folder)
        try:
            self._start_all()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        try:
            if capture := self._parts.pop("capture", None):
                for part in list(self._parts):
                    self.kill(part)
                capture.stop(signal.SIGTERM)
        finally:
            self.network.close()
            for process in self._parts.values():
                process.wait()

    def _start_all(self) -> None:
        self._save_setup()
        if self.setup.pcap:
            self._start_node("capture", None, "capture")
            self.wait_until((self.folder / "capturing").exists, "the capture to start")
        if self.setup.faults:
            self._start_node("shim", None, "shim")
        self.start_switch()
        self.start_controller()
        names = [server.name for server in self.rack.servers if self.setup.agents]
        sharing = [name for name in names if not self._runs_alone(name)]
        if sharing:
            self._start_node("agents", None, "native", ",".join(sharing))
        for name in filter(self._runs_alone, names):
            self.start_agent(name)
        self.wait_until(self.is_serving, "the rack to come up")

    def _save_setup(self) -> None:
        write_file(self.folder / "setup.pickle", pickle.dumps(self.setup))

    def _runs_alone(self, name: str) -> bool:
        setup, has_handlers = self.setup, any(service.handler for service in self.rack.services)
        return setup.endpoints == "python" or has_handlers or name in setup.apart

    def _log(self, part: str) -> Path:
        return self.folder / f"{part}.log"

    def _start_node(self, part: str, host: str | None, role: str, argument: str = "") -> None:
        command = [*python_module("racksched.testbed.node"), role, str(self.folder), argument]
        self._parts[part] = self.network.spawn(host, command, self._log(part))

    def start_switch(self) -> None:
        command = switch_command(
            self.setup.switch,
            self.wiring.switch_ports,
            software_ports(self.rack).cpu,
            f"unix:{self.folder}/p4runtime.sock",
            self.setup.seed,
        )
        self._parts["switch"] = self.network.spawn(None, command, self._log("switch"))

    def start_controller(self, part: str = "controller", replace_program: bool = False) -> None:
        self._start_node(part, None, "controller", "replace" if replace_program else "")

    def start_agent(self, name: str, fault: PlantedFault | None = None) -> None:
        if fault:
            self.setup = replace(
                self.setup, planted_faults={**self.setup.planted_faults, name: fault}
            )
            self._save_setup()
        role = "native" if self.setup.endpoints == "native" else "agent"
        self._start_node(f"agent {name}", name, role, name)

    def kill(self, part: str, how: int = signal.SIGKILL) -> None:
        """Returns once it has ended."""
        self._parts.pop(part).stop(how)

    @contextmanager
    def control_plane_in_background(self) -> Iterator[None]:
        """While the ends poll, so that its milliseconds of Python do not land in their tails."""
        parts = [
            process
            for part, process in self._parts.items()
            if self.setup.spin and part in _CONTROL_PLANE
        ]
        for process in parts:
            process.renice(19)
        try:
            yield
        finally:
            for process in parts:
                process.renice(os.getpriority(os.PRIO_PROCESS, 0))

    def pid(self, part: str) -> int:
        """As processes inside the testbed see it."""
        return self._parts[part].pid

    def log(self, part: str) -> str:
        return self._log(part).read_text(errors="replace")

    def check(self) -> None:
        """Raise if a part has ended that nobody killed."""
        for part, process in list(self._parts.items()):
            if (status := process.poll()) is not None and part in self._parts:
                last = (self.log(part).strip().splitlines() or [f"exit status {status}"])[-1]
                if not (part.startswith("agent ") and -status in _CRASHES):
                    raise RackSchedError(f"the {part} stopped: {last}")
                del self._parts[part]
                how = signal.Signals(-status).name
                self.crashes.append(
                    f"{part.removeprefix('agent ')} crashed in its handler, with {how}"
                )

    def wait_until(
        self, condition: Callable[[], object], what: str, timeout: float = _START_TIMEOUT
    ) -> None:
        give_up_at = time.monotonic() + timeout
        while not condition():
            self.check()
            if self.crashes and timeout == _START_TIMEOUT:
                raise RackSchedError(self.crashes[0])
            if time.monotonic() > give_up_at:
                raise RackSchedError(f"waited {timeout:g}s for {what}; is the machine overloaded?")
            time.sleep(0.05)

    def control(self, op: str, **arguments: object) -> Any:
        return call(self.folder / "controller.sock", op, **arguments)

    def status(self, read_table: bool = False) -> dict[str, Any]:
        status: dict[str, Any] = self.control("status", read_table=read_table)
        return status

    def is_serving(self) -> bool:
        try:
            servers = self.status()["servers"]
        except RackSchedError:
            return False
        waiting = (each["state"] == "down" or not each["heard"] for each in servers)
        return not (self.setup.agents and any(waiting))

    def sockets(self, host: str | None) -> OpenSocket:
        """Makes sockets that live on `host`."""
        opener: Callable[[int, int, int], socket.socket] = partial(self.network.socket, host)
        return opener

    def journals(self) -> dict[str, list[Line]]:
        return {name: read_journal(path) for name, path in self.journal_paths.items()}
