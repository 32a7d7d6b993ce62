"""A whole rack, running: the network, its switch, the controller and the agents."""

import pickle
import secrets
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from racksched.base.localrpc import call, runtime_folder
from racksched.base.usercode import load_function
from racksched.codegen.compilers import compile_program
from racksched.codegen.generate import generate
from racksched.controller.device import software_ports
from racksched.errors import RackSchedError
from racksched.protocol.endpoint import OpenSocket
from racksched.server_agent.journal import Line, read_journal
from racksched.testbed.network import Network, Process, check_machine, python_module
from racksched.testbed.settings import Setup
from racksched.testbed.switches import choose_switch, switch_command
from racksched.testbed.wiring import wire_up

_START_TIMEOUT = 120.0


class Testbed:
    """Up within `with`. Its parts are called switch, controller, and `agent NAME`."""

    __test__ = False

    def __init__(self, setup: Setup, name: str | None = None) -> None:
        rack = setup.rack
        program = generate(rack)
        for service in rack.services:
            if service.handler:
                load_function(service.handler, rack.folder)
        check_machine()
        # Whatever hardware the file describes, this rack has a software switch.
        rack = replace(rack, switch=replace(rack.switch, target="v1model", cpu_port=None))
        self.setup = replace(setup, rack=rack, switch=choose_switch(setup.switch))
        if self.setup.switch == "bmv2":
            compile_program(program)
        self.rack = rack
        self.folder = runtime_folder(name or f"run-{secrets.token_hex(4)}")
        self._wiring = wire_up(rack, bool(setup.faults))
        self._parts: dict[str, Process] = {}

    def __enter__(self) -> "Testbed":
        self.network = Network(self._wiring, self.folder)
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
        (self.folder / "setup.pickle").write_bytes(pickle.dumps(self.setup))
        if self.setup.pcap:
            self._start_node("capture", None, "capture")
            self.wait_until((self.folder / "capturing").exists, "the capture to start")
        if self.setup.faults:
            self._start_node("shim", None, "shim")
        self.start_switch()
        self.start_controller()
        for server in self.rack.servers if self.setup.agents else ():
            self.start_agent(server.name)
        self.wait_until(self.is_serving, "the rack to come up")

    def _log(self, part: str) -> Path:
        return self.folder / f"{part}.log"

    def _start_node(self, part: str, host: str | None, role: str, argument: str = "") -> None:
        command = [*python_module("racksched.testbed.node"), role, str(self.folder), argument]
        self._parts[part] = self.network.spawn(host, command, self._log(part))

    def start_switch(self) -> None:
        command = switch_command(
            self.setup.switch,
            self._wiring.switch_ports,
            software_ports(self.rack).cpu,
            f"unix:{self.folder}/p4runtime.sock",
            self.setup.seed,
        )
        self._parts["switch"] = self.network.spawn(None, command, self._log("switch"))

    def start_controller(self, part: str = "controller", replace_program: bool = False) -> None:
        self._start_node(part, None, "controller", "replace" if replace_program else "")

    def start_agent(self, name: str) -> None:
        self._start_node(f"agent {name}", name, "agent", name)

    def kill(self, part: str) -> None:
        self._parts.pop(part).stop()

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
                raise RackSchedError(f"the {part} stopped: {last}")

    def wait_until(
        self, condition: Callable[[], object], what: str, timeout: float = _START_TIMEOUT
    ) -> None:
        give_up_at = time.monotonic() + timeout
        while not condition():
            self.check()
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
        names = (server.name for server in self.rack.servers)
        return {name: read_journal(self.folder / f"{name}.journal") for name in names}
