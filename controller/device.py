"""What the controller needs of a switch, whether it speaks P4Runtime or BF Runtime.

`p4runtime` and `bfrt` implement `Device`, and `registers` implements `Registers`. Any of their
methods may raise `SwitchLost`, or `RackSchedError` if the switch refuses something.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from racksched.codegen.contract import Entries, EntryState, Key
from racksched.codegen.generate import Program
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.tables.ports import Ports

Leaf = tuple[int, int]  # of the counting tree: a group's ID and a server's


def scheduler_prefix(table_names: Iterable[str]) -> str | None:
    """Return what a running program has put before the scheduler's names, if it has a scheduler."""
    landmark = "classify.control_port"  # every scheduler has this table
    # BF Runtime also lists each table under its shorter names.
    found = max(
        (name for name in table_names if name.endswith(f".{landmark}")), key=len, default=""
    )
    return found.removesuffix(landmark) or None


class SwitchLost(RackSchedError):
    """The switch is out of reach, or no longer ours to write to."""


class Slot(NamedTuple):
    """A taken slot of the ReqTable."""

    stage: int
    position: int
    client_id: int  # the P4's `owner`; in a stock entry, a tag and the client's port
    request_id: int  # in a stock entry, the client's address too
    server: int
    state: EntryState = EntryState.LIVE


class Registers(Protocol):
    """The state that packets keep in the switch."""

    def taken_slots(self, for_sweep: bool = False) -> list[Slot]:
        """Read the ReqTable. Traffic goes on meanwhile, so this is no snapshot.

        A reading `for_sweep` also clears each entry's ACTIVE bit, if the program has those.
        """

    def loads(self, indexes: Sequence[int]) -> list[int]:
        """Read these cells of the LoadTable."""

    def free_workers(self, leaves: Sequence[Leaf]) -> list[int]:
        """Read these leaves of the counting tree. One is below 0 if requests are waiting."""

    def set_free_workers(self, counts: Mapping[Leaf, int]) -> set[Leaf]:
        """Set these leaves, and return those that the switch has confirmed."""

    def reclaim(self, slots: Sequence[Slot]) -> None:
        """Free each slot, unless another request has it by now."""


class Device(Protocol):
    """One connection to a switch. Tables and counters go by their names in the P4."""

    target: str

    def is_primary(self) -> bool:
        """Tell whether this connection may write, which only one controller's may."""

    def send_keepalive(self) -> None:
        """As the primary, show standbys that this process runs."""

    def keepalives(self) -> int | None:
        """Return a count that rises while the primary runs, or None if there is none to read."""

    def take_over(self) -> None:
        """Displace the primary. This is called only after `keepalives` has stood still."""

    def running_capacity(self) -> int | None:
        """Return how many servers the running program holds: None if none runs, 0 if not ours."""

    def has_embedded_scheduler(self) -> bool:
        """Tell whether what `running_capacity` found is somebody else's program, around ours."""

    def runs(self, program: Program) -> bool:
        """Tell whether the program that `running_capacity` found is this one."""

    def load(self, program: Program) -> None:
        """Replace the switch's program, which empties its tables and registers."""

    def activate(self) -> None:
        """Start a program that `load` only staged, now that its tables are full."""

    def describe(self) -> dict[str, Any]:
        """Return what `status` shows of the switch itself; "summary" is the line for people."""

    def find_ports(self, rack: Rack) -> Ports:
        """Return the switch's numbers for the rack's ports, or raise InputError."""

    def bring_up(self, rack: Rack, ports: Ports) -> None:
        """Enable the rack's ports, leaving alone those that are right already."""

    def links_down(self, rack: Rack, ports: Ports) -> list[str]:
        """Name the hosts whose port has no link, if the switch can tell."""

    def set_flood_groups(self, groups: Mapping[int, Sequence[int]]) -> None:
        """Give each multicast group these ports."""

    def read_table(self, table: str) -> Entries:
        """Return all of a table's entries."""

    def write_table(
        self, table: str, insert: Entries, modify: Entries, delete: Sequence[Key]
    ) -> None:
        """Delete, insert and modify entries, in that order. A failure may leave some done."""

    def read_counter(self, counter: str) -> list[int]:
        """Return the packets that each of a counter's cells has counted."""

    def send_frame(self, frame: bytes) -> None:
        """Send a frame into the switch from its CPU port."""

    def receive_frames(self, receive: Callable[[bytes], None]) -> None:
        """From now on, call `receive` on another thread with each IPv4 frame for the CPU port."""

    def registers(self, program: Program) -> Registers:
        """Return the way to the running program's registers."""

    def close(self) -> None:
        """End the connection. The switch goes on as it is."""
