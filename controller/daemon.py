"""Runs a controller for as long as it is wanted, through restarts of the switch.

The daemon connects, stands by until it is the primary, and then makes a `Controller` and drives
it: health checks, sweeps and probes each on a thread, and operators' commands on a Unix socket. If
the switch is lost, it starts again from connecting.
"""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from racksched.base.localrpc import Call, RpcServer
from racksched.base.waiting import next_item
from racksched.controller.controller import Controller
from racksched.controller.device import Device, SwitchLost
from racksched.controller.probes.prober import probing
from racksched.controller.saved_state import SavedState, read_state, write_state
from racksched.controller.takeover import KEEPALIVE_INTERVAL, STANDBY_POLL, PrimaryWatch
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.rackfile import load_rack
from racksched.tables.membership import Membership

log = logging.getLogger(__name__)
# All in seconds.
_FIRST_RECONNECT_PAUSE, _LONGEST_RECONNECT_PAUSE = 0.05, 2.0
_LONGEST_SWEEP_PAUSE = 2.0
_TIME_TO_STOP = 10.0


class Daemon:
    """Looks after the switch that `connect` reaches, and takes commands at `admin_socket`.

    With `replace_program`, the first connection loads the program afresh. `state_file` keeps
    drained and removed servers out across restarts; if it is damaged, this raises InputError.
    With `keep_ids`, servers get their IDs from it too, to suit a ReqTable that has been kept.
    `load` reads a rack file that is given to `apply`, and `complete` fills in what that leaves out,
    such as MAC addresses.
    `on_ready` is called each time that the daemon has taken charge and answers commands.
    """

    def __init__(
        self,
        rack: Rack,
        connect: Callable[[], Device],
        admin_socket: Path,
        replace_program: bool = False,
        *,
        state_file: Path | None = None,
        keep_ids: bool = False,
        load: Callable[[Path], Rack] = load_rack,
        complete: Callable[[Rack], Rack] = lambda rack: rack,
        on_ready: Callable[[], None] = lambda: None,
    ) -> None:
        self._stop = threading.Event()
        self._rack = rack
        self._connect = connect
        self._admin_socket = admin_socket
        self._replace = replace_program
        self._state_file = state_file
        self._keep_ids = keep_ids
        self._load = load
        self._complete = complete
        self._on_ready = on_ready
        self._controller: Controller | None = None
        self._remembered: Membership | None = None
        self._saved = read_state(state_file) if state_file else SavedState()
        self._links_down: list[str] = []
        # Each kind of work holds its lock, and a change of program holds all three.
        self._commanding = threading.Lock()
        self._checking = threading.Lock()
        self._sweeping = threading.Lock()

    def run(self, wait: bool) -> None:
        """Run until `stop` is called or a signal raises.

        Unless told to `wait`, raises SwitchLost if the switch is not there at the start.
        """
        ending: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

        def work() -> None:
            try:
                self._stay_connected(wait)
                ending.put(None)
            except BaseException as error:
                ending.put(error)

        try:
            # A signal raises in the main thread, and inside gRPC that can leave a lock held for
            # ever. So the main thread only waits.
            threading.Thread(target=work, daemon=True).start()
            failure = next_item(ending)
        except BaseException:
            self.stop()
            with suppress(queue.Empty):
                ending.get(timeout=_TIME_TO_STOP)
            raise
        if failure:
            raise failure

    def stop(self) -> None:
        """Make `run` return, once it has finished the step that it is in."""
        self._stop.set()

    def status(self, read_table: bool = False) -> dict[str, Any]:
        """Return what `racksched status --json` prints. Raises SwitchLost unless in charge."""
        return self._in_charge().status(read_table)

    def follow(self, rack: Rack, prebuild: Callable[[], object] = lambda: None) -> dict[str, Any]:
        """Make the switch serve `rack`, with a new program if that takes one.

        Any thread may call this. Drained and removed servers stay out. Returns what
        `Controller.apply` does. If it raises RackSchedError, the old rack is still served. Health
        checks pause while a new program loads, so `prebuild` is first given the chance to compile.
        """
        with self._commanding:
            old = self._in_charge()
            result = old.apply(rack, dry_run=False, keep_removed=True)
            if result["needs_new_program"]:
                prebuild()
                with self._sweeping, self._checking:
                    self._controller = _replace_program(old, rack)
                result["applied"] = True
            self._save()
        return result

    def complete_again(self) -> None:
        """Put the served rack through `complete` once more, as after a change of MAC address."""
        with self._commanding:
            controller = self._in_charge()
            controller.apply(self._complete(controller.rack), dry_run=False, keep_removed=True)

    def _stay_connected(self, wait: bool) -> None:
        pause, complained = _FIRST_RECONNECT_PAUSE, False
        while not self._stop.is_set():
            try:
                with closing(self._connect()) as device:
                    pause, complained, wait = _FIRST_RECONNECT_PAUSE, False, True
                    if self._become_primary(device):
                        with _repeating(
                            "keepalive", device.send_keepalive, lambda: KEEPALIVE_INTERVAL
                        ):
                            self._take_charge(device)
            except SwitchLost as error:
                if not wait:
                    raise
                if not complained:
                    log.warning("%s; reconnecting", error)
                self._stop.wait(pause)
                pause, complained = min(2 * pause, _LONGEST_RECONNECT_PAUSE), True

    def _become_primary(self, device: Device) -> bool:
        """Stand by for as long as it takes. Returns False if the daemon is stopped first."""
        if device.is_primary():
            return True
        log.info("standing by: another controller is in charge")
        # By the time that we take over, the other controller's work is newer than our wishes.
        self._replace, self._remembered = False, None
        watch = PrimaryWatch()
        while not self._stop.wait(STANDBY_POLL):
            if not device.is_primary() and watch.has_stopped(device.keepalives()):
                # Around an embedded scheduler, the primary may be the other program's controller.
                if watch.has_seen_keepalives or not device.has_embedded_scheduler():
                    log.warning("the controller in charge has stopped working; taking over")
                    device.take_over()
                watch = PrimaryWatch()
            if device.is_primary():
                return True
        return False

    def _take_charge(self, device: Device) -> None:
        if self._state_file:  # another controller on this host may have changed it
            self._saved = read_state(self._state_file)
        # Fresh IDs are otherwise better, since they balance the counting tree.
        saved = self._saved if self._keep_ids else replace(self._saved, ids={})
        controller = Controller(self._rack, device, self._remembered, self._replace, saved=saved)
        self._controller, self._replace = controller, False
        log.info("adopted the running switch" if controller.adopted else "programmed the switch")
        _announce_withdrawals(controller)
        try:
            with self._commanding:
                self._save()
            # The sweep has its own thread, since reading a large table takes longer than a death.
            with (
                _repeating("sweep", self._sweep, self._sweep_pause),
                RpcServer(self._admin_socket, self._answer),
            ):
                self._on_ready()
                while not self._stop.is_set():
                    self._check_health_with(self._in_charge())
        finally:
            with self._commanding:
                controller, self._controller = self._in_charge(), None
            self._rack, self._remembered = controller.rack, controller.membership

    def _check_health_with(self, controller: Controller) -> None:
        """Return once the daemon is stopped, or a new program has brought a new controller."""
        device, pause = controller.device, controller.rack.timing.heartbeat
        with probing(controller.rack, device, controller.probe_targets, controller.report_probe):
            while not self._stop.wait(pause):
                began = time.monotonic()
                if not device.is_primary():
                    raise SwitchLost("another controller has taken over")
                with self._checking:
                    if controller is not self._controller:
                        return
                    controller.check_health()
                    controller.finish_departures()
                # The check's own time is part of the interval, so that a slow switch does not
                # delay the verdict on a dead server. Half is always left for other work.
                interval = controller.rack.timing.heartbeat
                pause = max(interval - (time.monotonic() - began), interval / 2)

    def _sweep_pause(self) -> float:
        controller = self._controller
        rack = controller.rack if controller else self._rack
        return min(rack.timing.max_age / 4, _LONGEST_SWEEP_PAUSE)

    def _sweep(self) -> None:
        with self._sweeping:
            controller = self._in_charge()
            controller.sweep()
            links_down = controller.links_down()
        if links_down != self._links_down:
            self._links_down = links_down
            log.warning("links that are down: %s", ", ".join(links_down) or "none")

    def _in_charge(self) -> Controller:
        controller = self._controller
        if controller is None:
            raise SwitchLost("the controller is not in charge of a switch just now; try again")
        return controller

    def _answer(self, call: Call) -> Any:
        request = call.request
        if request["op"] == "status":
            return self.status(request.get("read_table", False))
        with self._commanding:
            controller = self._in_charge()
            # This too waits for a change of program, whose registers start empty.
            if request["op"] == "unfinished":
                return controller.unfinished(request["server"])
            if request["op"] == "apply":
                rack = self._complete(self._load(Path(request["path"])))
                result = controller.apply(rack, request["dry_run"])
                self._save()
                return result
            change = {"add": controller.add, "drain": controller.drain, "remove": controller.remove}
            change[request["op"]](request["server"])
            log.info("%s %s", request["op"], request["server"])
            return self._save()

    def _save(self) -> str | None:
        """Bring the state file up to date. Returns a warning for the operator if that fails."""
        state = self._in_charge().saved_state()
        if self._state_file and state != self._saved:
            try:
                write_state(self._state_file, state)
            except RackSchedError as error:
                warning = f"a restart will forget who is drained: {error} with XDG_STATE_HOME"
                log.warning("%s", warning)
                return warning
            self._saved = state
        return None


def _replace_program(old: Controller, rack: Rack) -> Controller:
    try:
        return Controller(rack, old.device, replace_program=True, saved=old.saved_state())
    except RackSchedError:
        old.device.running_capacity()  # which makes the device look again at what runs
        raise


@contextmanager
def _repeating(what: str, action: Callable[[], None], pause: Callable[[], float]) -> Iterator[None]:
    """Call `action` after every `pause`, on a thread of its own, while the context is open."""
    ended = threading.Event()

    def repeat() -> None:
        while not ended.wait(pause()):
            try:
                action()
            except (RackSchedError, ValueError) as error:  # gRPC raises the second once closed
                if not ended.is_set():
                    log.warning("a %s failed: %s", what, error)

    threading.Thread(target=repeat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def _announce_withdrawals(controller: Controller) -> None:
    state = controller.saved_state()
    for server in controller.rack.servers:
        if server.address in state.drained | state.removed:
            how = "drained" if server.address in state.drained else "removed"
            log.warning(
                "%s was %s, and stays out until `racksched server add %s`",
                server.name,
                how,
                server.name,
            )
