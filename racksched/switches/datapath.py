"""What the P4Runtime service needs of a switch. The built-in and XDP switches both provide it."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from racksched.compiler import ir
from racksched.compiler.state import State


class Loaded(Protocol):
    """A program that is ready to run."""

    @property
    def state(self) -> State:
        """Its tables, registers, counters and multicast groups."""


L = TypeVar("L", bound=Loaded)


class Datapath(Protocol[L]):
    """The part of a switch that moves frames. The service sets `to_cpu` to get the CPU port's."""

    to_cpu: Callable[[bytes], None]

    def prepare(self, program: ir.Program) -> L:
        """Make a program ready, without starting it. Raises RackSchedError if it cannot run."""

    def commit(self, loaded: L) -> None:
        """Send every frame through `loaded` from now on. Raises RackSchedError on failure."""

    def from_cpu(self, frame: bytes) -> None:
        """Run a frame from the controller through the program."""

    def run(self) -> None:
        """Do the switch's own work, for ever."""
