"""A whole rack, running: the network, its switch, the controller and the servers.

Runs, drills, `racksched up` and the `start_rack` fixture all start one of these. Each part is a
process inside the network's namespaces, with a log in the testbed's folder.
"""

import os
import pickle
import secrets
import signal
import time
from collections.abc import Callable, Iterator, Sequence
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
from racksched.errors import RackSchedError
from racksched.model.rack import ServerHost, Service
from racksched.native import check_user_code
from racksched.protocol.endpoint import OpenSocket
from racksched.server_agent.faults import PlantedFault
from racksched.server_agent.journal import Line, read_journal
from racksched.switches.xdp.program import load as load_in_kernel
from racksched.tables.ports import software_ports
from racksched.testbed.network import Network, Process, check_machine, python_module
from racksched.testbed.settings import Setup
from racksched.testbed.stock import check_commands, command_for
from racksched.testbed.switches import as_software, choose_endpoints, choose_switch, switch_command
from racksched.testbed.wiring import wire_up

_START_TIMEOUT = 120.0
_LISTEN_TIMEOUT = 30.0
_POLL_INTERVAL = 0.05
_LOWEST_PRIORITY = 19
_CONTROL_PLANE = ("switch", "controller")
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL)


def prepare(setup: Setup) -> Setup:
    """Build the program, and return the setup with its switch and its ends decided.

    Raises InputError for a rack that cannot run, and RackSchedError if a tool is missing.
    """
    rack = as_software(setup.rack)
    if rack.on_host:
        raise rack.error(
            "deployment",
            "the testbed cables every host to its own switch; remove `deployment: host` "
            "to try this rack there, or run it on its host with `racksched switch`",
        )
    program = setup.sabotaged(generate(rack))
    lowered = (
        lower(program.files, ENTRY_FILE) if setup.switch == "xdp" or rack.custom_select else None
    )
    check_user_code(rack)
    switch = choose_switch(setup.switch)
    check_machine()
    if setup.agents:
        check_commands(rack)
    endpoints = choose_endpoints(setup.endpoints, switch, rack, setup.transport)
    if switch == "bmv2":
        compile_program(program)
    elif switch == "xdp" and lowered:
        load_in_kernel(lowered)
    return replace(setup, rack=rack, switch=switch, endpoints=endpoints)


def stock_part(service: Service, server: ServerHost) -> str:
    """Return the name of the part that runs a stock service's `command` on one server."""
    return f"{service.name} server on {server.name}"


class Testbed:
    """A rack that is up within `with`.

    Its parts are called `switch`, `controller`, `agent NAME`, `agents` (native servers that share a
    process) and `SERVICE server on NAME` (a stock server).
    """

    __test__ = False  # pytest would otherwise take it for a class of tests

    def __init__(self, setup: Setup, name: str | None = None) -> None:
        """Check and build what `setup` needs. Commands such as `status` find the rack by `name`."""
        self.setup = setup = prepare(setup)
        self.rack = setup.rack
        self.folder = runtime_folder(name or f"run-{secrets.token_hex(4)}")
        self.crashes: list[str] = []  # what to say of each server that has ended by itself
        self.wiring = wire_up(setup)
        self.journal_paths = {
            server.name: self.folder / f"{server.name}.journal" for server in self.rack.servers
        }
        self._parts: dict[str, Process] = {}
        self._stock_parts: set[str] = set()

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
            # A capture must outlast the traffic, and be asked to stop, or its file would be cut.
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
        if self.wiring.shims:
            self._start_node("shim", None, "shim")
        self.start_switch()
        # Stock servers listen before the controller starts, so that its first probes succeed.
        stock = self._stock_servers()
        for service, server in stock:
            self.start_stock_server(service, server)
        for service, server in stock:
            self.wait_for_stock_server(service, server)
        self.start_controller()
        names = self._agent_hosts()
        if sharing := [name for name in names if not self._runs_alone(name)]:
            self._start_node("agents", None, "native", ",".join(sharing))
        for name in filter(self._runs_alone, names):
            self.start_agent(name)
        self.wait_until(self.is_serving, "the rack to come up")

    def _stock_servers(self) -> list[tuple[Service, ServerHost]]:
        """The stock servers that the testbed starts itself."""
        services = [each for each in self.rack.stock_services if each.command and self.setup.agents]
        return [(each, self.rack.server(name)) for each in services for name in each.servers]

    def _agent_hosts(self) -> list[str]:
        """The servers that get an agent: all but those that run only stock services."""
        rack = self.rack
        own = {name for service in rack.own_services for name in service.servers}
        stock = {name for service in rack.stock_services for name in service.servers}
        if not (self.setup.agents and own):
            return []
        return [server.name for server in rack.servers if server.name not in stock - own]

    def _save_setup(self) -> None:
        write_file(self.folder / "setup.pickle", pickle.dumps(self.setup))

    def _runs_alone(self, name: str) -> bool:
        setup, has_handlers = self.setup, any(service.handler for service in self.rack.services)
        return setup.endpoints == "python" or has_handlers or name in setup.apart

    def _log(self, part: str) -> Path:
        return self.folder / f"{part}.log"

    def start(self, part: str, host: str | None, command: Sequence[str]) -> None:
        """Start a part on `host`, or beside the switch if that is None."""
        self._parts[part] = self.network.spawn(host, command, self._log(part))

    def _start_node(self, part: str, host: str | None, role: str, argument: str = "") -> None:
        node = python_module("racksched.testbed.node")
        self.start(part, host, [*node, role, str(self.folder), argument])

    def start_switch(self) -> None:
        """Start the switch, with no program. The controller gives it one."""
        command = switch_command(
            self.setup.switch,
            self.wiring.switch_ports,
            software_ports(self.rack).cpu,
            f"unix:{self.folder}/p4runtime.sock",
            self.setup.seed,
        )
        self.start("switch", None, command)

    def start_controller(self, part: str = "controller", replace_program: bool = False) -> None:
        """Start a controller. It adopts a programmed switch, unless `replace_program` is set."""
        self._start_node(part, None, "controller", "replace" if replace_program else "")

    def start_agent(self, name: str, fault: PlantedFault | None = None) -> None:
        """Start one server's agent in a process of its own, with a `fault` if one is given."""
        if fault:
            faults = {**self.setup.planted_faults, name: fault}
            self.setup = replace(self.setup, planted_faults=faults)
            self._save_setup()
        role = "native" if self.setup.endpoints == "native" else "agent"
        self._start_node(f"agent {name}", name, role, name)

    def start_stock_server(self, service: Service, server: ServerHost) -> None:
        """Run a stock service's `command` on one of its servers."""
        scratch = self.folder / f"{service.name}.{server.name}"
        self._stock_parts.add(part := stock_part(service, server))
        self.start(part, server.name, command_for(self.rack, service, server, scratch))

    def wait_for_stock_server(self, service: Service, server: ServerHost) -> None:
        """Return once the server listens. Raises RackSchedError if it ends first, or never does."""
        port, give_up_at = self.rack.port_of(service, server), time.monotonic() + _LISTEN_TIMEOUT
        while port not in self.network.listening_ports(server.name, service.protocol):
            self._check_start()
            if time.monotonic() > give_up_at:
                raise RackSchedError(
                    f"the {stock_part(service, server)} did not listen on {service.protocol} port "
                    f"{port} within {_LISTEN_TIMEOUT:g}s; make its command use {{port}}"
                )
            time.sleep(_POLL_INTERVAL)

    def kill(self, part: str, how: int = signal.SIGKILL) -> None:
        """Send a part a signal, and return once it has ended."""
        self._parts.pop(part).stop(how)

    def send_signal(self, part: str, how: int) -> None:
        """Send a part a signal that does not end it, such as SIGSTOP."""
        self._parts[part].send_signal(how)

    @contextmanager
    def control_plane_in_background(self) -> Iterator[None]:
        """Lower the priority of the switch's and the controller's processes while the ends poll.

        Otherwise each few milliseconds of their Python would land in the requests' tails.
        """
        parts = [
            process
            for part, process in self._parts.items()
            if self.setup.spin and part in _CONTROL_PLANE
        ]
        for process in parts:
            process.renice(_LOWEST_PRIORITY)
        try:
            yield
        finally:
            for process in parts:
                process.renice(os.getpriority(os.PRIO_PROCESS, 0))

    def pid(self, part: str) -> int:
        """Return a part's process ID, as processes inside the testbed see it."""
        return self._parts[part].pid

    def log(self, part: str) -> str:
        """Return all that a part has printed."""
        return self._log(part).read_text(errors="replace")

    def check(self) -> None:
        """Raise RackSchedError if a part has ended that nobody killed.

        The rack can outlive a stock server or a crashed handler, so those go in `crashes` instead.
        """
        for part, process in list(self._parts.items()):
            # Another thread may be killing the part just now, and will then have removed it.
            if (status := process.poll()) is None or part not in self._parts:
                continue
            last = (self.log(part).strip().splitlines() or [f"exit status {status}"])[-1]
            if part in self._stock_parts:
                # A command that succeeds has left its server running in the background.
                if status != 0:
                    self.crashes.append(f"the {part} stopped: {last}")
            elif part.startswith("agent ") and -status in _CRASHES:
                name, how = part.removeprefix("agent "), signal.Signals(-status).name
                self.crashes.append(f"{name} crashed in its handler, with {how}")
            else:
                raise RackSchedError(f"the {part} stopped: {last}")
            del self._parts[part]

    def _check_start(self) -> None:
        """While the rack or a part of it starts, even a server's end is an error."""
        self.check()
        if self.crashes:
            raise RackSchedError(self.crashes[0])

    def wait_until(
        self, condition: Callable[[], object], what: str, timeout: float | None = None
    ) -> None:
        """Poll until `condition` holds. Raises RackSchedError, naming `what`, if it never does.

        With no `timeout`, it is waiting for something to start, and fails at once on a crash.
        """
        check = self._check_start if timeout is None else self.check
        timeout = timeout or _START_TIMEOUT
        give_up_at = time.monotonic() + timeout
        while not condition():
            check()
            if time.monotonic() > give_up_at:
                raise RackSchedError(f"waited {timeout:g}s for {what}; is the machine overloaded?")
            time.sleep(_POLL_INTERVAL)

    def control(self, op: str, **arguments: object) -> Any:
        """Ask the controller to do `op`, such as `drain`, and return its answer."""
        return call(self.folder / "controller.sock", op, **arguments)

    def status(self, read_table: bool = False) -> dict[str, Any]:
        """Return the controller's status. With `read_table`, it counts the entries afresh."""
        status: dict[str, Any] = self.control("status", read_table=read_table)
        return status

    def is_serving(self) -> bool:
        """Whether the controller is in charge, and has let in every server that was started."""
        try:
            servers = {each["name"]: each for each in self.status()["servers"]}
        except RackSchedError:
            return False
        agents = self._agent_hosts()
        started = [*agents, *(server.name for _, server in self._stock_servers())]
        return all(servers[name]["heard"] for name in agents) and all(
            servers[name]["state"] != "down" for name in started
        )

    def sockets(self, host: str | None) -> OpenSocket:
        """Return a function that makes sockets which live on `host`."""
        return partial(self.network.socket, host)

    def journals(self) -> dict[str, list[Line]]:
        """Read each server's whole journal."""
        return {name: read_journal(path) for name, path in self.journal_paths.items()}
