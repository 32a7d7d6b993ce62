"""Answers what a controller on this host asks of the XDP switch beyond P4Runtime.

P4Runtime has no words for attaching to an interface, or for how a program runs. These calls go
over a Unix socket in the rack's folder; `racksched.controller.xdp` makes them.
"""

from collections.abc import Callable
from typing import Any

from racksched.base.localrpc import Call
from racksched.errors import RackSchedError
from racksched.switches.service import P4RuntimeService
from racksched.switches.xdp.datapath import XdpDatapath


class Control:
    """Calls on `datapath` and its `service`. `stop` ends the switch's process.

    A switch that `rewires` takes the interfaces that its controller's rack file names. The
    testbed's does not, since the testbed makes its own.
    """

    def __init__(
        self,
        datapath: XdpDatapath,
        service: P4RuntimeService,
        stop: Callable[[], None] | None = None,
        rewires: bool = True,
    ) -> None:
        self._datapath, self._service = datapath, service
        self._stop, self._rewires = stop, rewires

    def answer(self, call: Call) -> Any:
        """Carry out one call. Raises RackSchedError if it fails."""
        match call.request:
            case {"op": "describe"}:
                return self._datapath.describe()
            case {"op": "rewires"}:
                return self._rewires
            case {"op": "wire", "interfaces": interfaces}:
                self._datapath.set_interfaces(dict(interfaces))
            case {"op": "discard"}:
                if self._datapath.discard_staged():
                    self._service.revert()
            case {"op": "stop"} if self._stop:
                self._stop()
            case _:
                raise RackSchedError("this switch does not take that command")
        return None
