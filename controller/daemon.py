"""Runs a controller for as long as it is wanted, through restarts of the switch."""

import logging
import queue
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from racksched.base.localrpc import Call, RpcServer
from racksched.controller.controller import Controller
from racksched.controller.device import Device, SwitchLost
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.rackfile import load_rack
from racksched.tables.membership import Membership

log = logging.getLogger(__name__)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0
_STANDBY_POLL = 0.1
_LONGEST_SWEEP_PAUSE = 2.0
_TIME_TO_STOP = 10.0


class Daemon:
    def __init__(
        self,
        rack: Rack,
        connect: Callable[[], Device],
        admin_socket: Path,
        replace_program: bool = False,
    ) -> None:
        self._stop = threading.Event()
        self._rack = rack
        self._connect = connect
        self._admin_socket = admin_socket
        self._replace = replace_program
        self._controller: Controller | None = None
        self._remembered: Membership | None = None

    def run(self, wait: bool) -> None:
        """Unless told to `wait`, a switch that is not there at the start is an error."""
        ending: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

        def work() -> None:
            try:
                self._stay_connected(wait)
                ending.put(None)
            except BaseException as error:
                ending.put(error)

        try:
            # A signal raises in the main thread. Inside gRPC that can leave a lock held for ever.
            threading.Thread(target=work, daemon=True).start()
            failure = ending.get()
        except BaseException:
            self._stop.set()
            with suppress(queue.Empty):
                ending.get(timeout=_TIME_TO_STOP)
            raise
        if failure:
            raise failure

    def _stay_connected(self, wait: bool) -> None:
        pause, complained = _FIRST_PAUSE, False
        while not self._stop.is_set():
            try:
                with closing(self._connect()) as device:
                    pause, complained, wait = _FIRST_PAUSE, False, True
                    self._session(device)
            except SwitchLost as error:
                if not wait:
                    raise
                if not complained:
                    log.warning("%s; reconnecting", error)
                self._stop.wait(pause)
                pause, complained = min(2 * pause, _LONGEST_PAUSE), True

    def _session(self, device: Device) -> None:
        if not device.is_primary():
            log.info("standing by: another controller is in charge")
            # By the time that we take over, what runs is not ours to replace.
            self._replace = False
        while not device.is_primary():
            if self._stop.wait(_STANDBY_POLL):
                return
        controller = Controller(self._rack, device, self._remembered, self._replace)
        self._controller, self._replace = controller, False
        log.info("adopted the running switch" if controller.adopted else "programmed the switch")
        ended = threading.Event()
        # A thread of its own, since reading a Tofino's table takes longer than a death may.
        sweeper = threading.Thread(target=self._sweep, args=(controller, ended), daemon=True)
        sweeper.start()
        try:
            with RpcServer(self._admin_socket, self._answer):
                while not self._stop.wait(controller.rack.timing.heartbeat):
                    if not device.is_primary():
                        raise SwitchLost("another controller has taken over")
                    controller.check_health()
                    controller.finish_departures()
        finally:
            ended.set()
            self._controller = None
            self._rack, self._remembered = controller.rack, controller.membership

    def _sweep(self, controller: Controller, ended: threading.Event) -> None:
        down: list[str] = []
        while not ended.wait(min(controller.rack.timing.max_age / 4, _LONGEST_SWEEP_PAUSE)):
            try:
                controller.sweep()
                if down != (down := controller.links_down()):
                    log.warning("links that are down: %s", ", ".join(down) or "none")
            except (RackSchedError, ValueError) as error:  # gRPC's word for a closed channel
                if not ended.is_set():
                    log.warning("a sweep failed: %s", error)

    def _in_charge(self) -> Controller:
        if (controller := self._controller) is None:
            raise SwitchLost("the controller is not in charge of a switch just now; try again")
        return controller

    def status(self) -> dict[str, Any]:
        return self._in_charge().status()

    def _answer(self, call: Call) -> Any:
        controller, request = self._in_charge(), call.request
        if request["op"] == "status":
            return controller.status(request.get("read_table", False))
        if request["op"] == "apply":
            return controller.apply(load_rack(request["path"]), request["dry_run"])
        if request["op"] == "unfinished":
            return controller.unfinished(request["server"])
        change = {"add": controller.add, "drain": controller.drain, "remove": controller.remove}
        change[request["op"]](request["server"])
        log.info("%s %s", request["op"], request["server"])
        return None
