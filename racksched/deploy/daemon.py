"""The process behind `racksched switch`: the XDP switch, its controller and its site, together.

The controller reaches the switch over P4Runtime, as it would any other. Around them, one thread
follows the network, and another rereads the rack file on SIGHUP.
"""

import logging
import queue
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from racksched.base.localrpc import NobodyListening, RpcServer, call, is_listening, runtime_folder
from racksched.base.waiting import SIGNAL_POLL
from racksched.codegen.contract import KERNEL_PORT
from racksched.codegen.generate import ENTRY_FILE, Program, generate
from racksched.compiler.lower import lower
from racksched.controller.connect import build_for_builtin
from racksched.controller.daemon import Daemon
from racksched.controller.metrics import serve_metrics
from racksched.controller.saved_state import state_file
from racksched.controller.xdp import XdpDevice, cabled_interfaces
from racksched.deploy import bundle, carry_over, reserved_ports, systemd
from racksched.deploy.host import HostSite, remove_spare_addresses
from racksched.deploy.site import CabledSite, Site
from racksched.errors import InputError, RackSchedError
from racksched.model.rack import Rack
from racksched.switches import XDP_CONTROL_SOCKET
from racksched.switches.service import serve
from racksched.switches.xdp import control, kept, netlink
from racksched.switches.xdp.datapath import Options, XdpDatapath
from racksched.switches.xdp.machine import runtime_problem
from racksched.tables.ports import Ports, software_ports

log = logging.getLogger(__name__)
# In seconds.
_NETWORK_POLL = 0.1
_BETWEEN_LOOKS = 0.02  # so that a busy neighbour table cannot keep a core busy
_TIME_TO_STOP = 20.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The command's flags."""

    name: str
    address: str | None = None  # of P4Runtime; by default, a socket in the rack's folder
    metrics: str | None = None
    keep: bool = False
    with_controller: bool = True
    prebuilt: Path | None = None  # a bundle's object files


class _OwnDevice(XdpDevice):
    """The switch of this very process.

    A new program is only staged by `load`. `activate` swaps it in once its tables are full, and
    its registers are taken over from the old one.
    """

    def __init__(self, address: str, folder: Path, datapath: XdpDatapath, site: Site) -> None:
        super().__init__(address, build_for_builtin, folder / XDP_CONTROL_SOCKET)
        self._datapath, self._site = datapath, site
        self._is_staging = False
        self._staged_rack: Rack | None = None

    def running_capacity(self) -> int | None:
        """Drop a program that failed before it was swapped in, and then look at what runs."""
        self._is_staging = False
        self._ask("discard")
        return super().running_capacity()

    def load(self, program: Program) -> None:
        self._is_staging = True
        self._datapath.stage_next()
        super().load(program)

    def _prepare_for_new_program(self) -> None:
        """Leave the old program whole, since it serves until `activate`."""

    def bring_up(self, rack: Rack, ports: Ports) -> None:
        self._site.prepare(rack, self._datapath)
        if self._is_staging:
            self._staged_rack = rack
        else:
            self._site.serve(rack)

    def activate(self) -> None:
        if self._is_staging and self._staged_rack:
            self._datapath.activate()
            self._is_staging = False
            try:
                self._site.serve(self._staged_rack)
            except RackSchedError as error:  # too late to refuse; the site tries again
                log.error("%s", error)


class SwitchDaemon:
    """Serves the rack that `read_rack` gives. `announce` is told how each program came to run.

    Raises RackSchedError if the rack cannot be served here, before anything is changed.
    """

    def __init__(
        self,
        read_rack: Callable[[], Rack],
        settings: Settings,
        announce: Callable[[str, dict[str, Any]], None],
    ) -> None:
        self._read_rack, self._settings = read_rack, settings
        self._rack = rack = read_rack()
        generate(rack)  # refuses what cannot fit
        if not rack.on_host:
            cabled_interfaces(rack)  # a mistake in the file comes before the machine's faults
        elif not settings.with_controller:
            raise InputError("--no-controller: `deployment: host` needs its own controller")
        if problem := runtime_problem():
            raise RackSchedError(problem)
        self._folder = folder = runtime_folder(settings.name)
        self._address = settings.address or f"unix:{folder}/p4runtime.sock"
        self._site = HostSite(folder, settings.keep) if rack.on_host else CabledSite()
        options = Options(
            cpu_port=software_ports(rack).cpu,
            kernel_port=KERNEL_PORT if rack.on_host else None,
            mac=rack.switch.mac,
            name=settings.name,
            keep=settings.keep,
            prebuilt=settings.prebuilt,
            carried=carry_over.request_state,
        )
        if any(is_listening(folder / each) for each in (XDP_CONTROL_SOCKET, "p4runtime.sock")):
            raise RackSchedError(
                f"a rack called {settings.name} is up already; give another --name"
            )
        self._changes = netlink.Changes(netlink.ALL_CHANGES)
        self._datapath = XdpDatapath(self._site.interfaces(rack), options)
        self._datapath.on_start = lambda: announce(self._address, self._datapath.describe())
        self._controller: Daemon | None = None
        self._stopped, self._ready = threading.Event(), threading.Event()
        self._hangups: queue.SimpleQueue[None] = queue.SimpleQueue()  # safe in a signal handler

    def run(self) -> None:
        """Run until a signal raises, or `stop_switch` asks. It must be on the main thread."""
        signal.signal(signal.SIGHUP, lambda *_: self._hangups.put(None))
        self._build(self._rack)
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with ExitStack() as stack:
            service = stack.enter_context(serve(self._datapath, self._address))
            calls = control.Control(self._datapath, service, self._stop)
            stack.enter_context(RpcServer(self._folder / XDP_CONTROL_SOCKET, calls.answer))
            stack.enter_context(closing(self._datapath))
            stack.enter_context(closing(self._site))
            stack.callback(systemd.notify, "STOPPING=1")
            stack.callback(self._stopped.set)
            for work in (self._datapath.run, self._reload_on_hangups):
                threading.Thread(target=work, daemon=True).start()
            if self._settings.with_controller:
                self._run_controller()
            else:
                self._wait_for_controller()

    def _build(self, rack: Rack) -> None:
        """Fill the build cache, since a compiler may take longer than the controller will wait.

        A program that the kernel refuses is then also this command's own error.
        """
        self._datapath.prepare(lower(generate(rack).files, ENTRY_FILE))

    def _stop(self) -> None:
        self._stopped.set()
        if self._controller:
            self._controller.stop()

    def _wait_for_controller(self) -> None:
        log.info("waiting for: racksched controller RACK --switch xdp --address %s", self._address)
        self._become_ready()
        while not self._stopped.wait(SIGNAL_POLL):
            pass

    def _run_controller(self) -> None:
        self._controller = controller = Daemon(
            self._complete(self._rack),
            lambda: _OwnDevice(self._address, self._folder, self._datapath, self._site),
            self._folder / "controller.sock",
            state_file=state_file(self._settings.name),
            keep_ids=self._datapath.has_program(),
            load=bundle.load_file,
            complete=self._complete,
            on_ready=self._become_ready,
        )
        if self._settings.metrics:
            log.info(
                "Metrics are on port %s.", serve_metrics(self._settings.metrics, controller.status)
            )
        threading.Thread(target=self._follow_network, args=(controller,), daemon=True).start()
        controller.run(wait=True)

    def _become_ready(self) -> None:
        self._ready.set()
        systemd.notify("READY=1", f"STATUS={self._datapath.describe().get('summary', '')}")

    def _complete(self, rack: Rack) -> Rack:
        if rack.on_host != self._rack.on_host:
            raise rack.error("deployment", "a change of deployment needs a restart")
        return self._site.complete(rack)

    def _follow_network(self, controller: Daemon) -> None:
        self._ready.wait()
        complaint = None
        while not self._stopped.wait(_BETWEEN_LOOKS):
            try:
                if self._site.is_outdated(self._changes.wait(_NETWORK_POLL)):
                    controller.complete_again()
                complaint = None
            except (RackSchedError, OSError) as error:
                if complaint != str(error) and not self._stopped.is_set():
                    log.warning("%s", error)
                complaint = str(error)
                self._stopped.wait(_NETWORK_POLL)

    def _reload_on_hangups(self) -> None:
        self._ready.wait()
        while True:
            self._hangups.get()
            systemd.notify("RELOADING=1")
            try:
                log.info("reloaded the rack file: %s", self._reload())
            except (RackSchedError, OSError) as error:
                log.error("the rack file was not reloaded, and nothing has changed: %s", error)
            self._become_ready()

    def _reload(self) -> str:
        """Follow the rack file as it is now, and say what that changed."""
        rack = self._read_rack()
        if not self._controller:
            self._datapath.set_interfaces(self._site.interfaces(rack))
            return "its interfaces are attached"
        result = self._controller.follow(self._complete(rack), lambda: self._build(rack))
        reasons = [f"a new program for {reason}" for reason in result["needs_new_program"]]
        return "; ".join([*result["changes"], *reasons]) or "nothing has changed"


def stop_switch(name: str) -> list[str]:
    """End the switch called `name` and remove all that it kept. Returns the interfaces it had."""
    if problem := runtime_problem():
        raise RackSchedError(problem)
    folder, interfaces = runtime_folder(name), []
    with suppress(NobodyListening):
        interfaces = call(folder / XDP_CONTROL_SOCKET, "describe").get("interfaces", [])
        call(folder / XDP_CONTROL_SOCKET, "stop")
    give_up_at = time.monotonic() + _TIME_TO_STOP
    while is_listening(folder / XDP_CONTROL_SOCKET):
        if time.monotonic() > give_up_at:
            raise RackSchedError(f"the switch called {name} does not stop; end its process first")
        time.sleep(_BETWEEN_LOOKS)
    links = kept.remove(name)
    remove_spare_addresses({link.index for link in links})
    reserved_ports.release(folder)
    return interfaces or [link.name for link in links]
