"""What the P4Runtime service needs of a switch."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from racksched.compiler import ir
from racksched.compiler.state import State


class Loaded(Protocol):
    @property
    def state(self) -> State: ...


L = TypeVar("L", bound=Loaded)


class Datapath(Protocol[L]):
    to_cpu: Callable[[bytes], None]

    def prepare(self, program: ir.Program) -> L:
        """Raises a RackSchedError for a program that it cannot run."""

    def commit(self, loaded: L) -> None:
        """From now on, packets go through `loaded`."""

    def from_cpu(self, frame: bytes) -> None: ...

    def run(self) -> None:
        """For ever."""
