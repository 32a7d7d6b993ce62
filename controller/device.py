"""What the controller needs of a switch, whether it speaks P4Runtime or BF Runtime."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from racksched.codegen.contract import Entries, Key
from racksched.codegen.generate import Program
from racksched.errors import RackSchedError
from racksched.model.rack import Rack
from racksched.tables.ports import SOFTWARE_CPU_PORT, Ports, software_ports

__all__ = ["SOFTWARE_CPU_PORT", "Device", "Registers", "Slot", "SwitchLost", "software_ports"]


class SwitchLost(RackSchedError):
    """The switch is out of reach, or no longer ours to write to."""


class Slot(NamedTuple):
    """A taken slot of the ReqTable."""

    stage: int
    position: int
    client_id: int
    request_id: int
    server: int


class Registers(Protocol):
    def taken_slots(self) -> list[Slot]: ...

    def loads(self, indexes: Sequence[int]) -> list[int]: ...

    def free_workers(self, leaves: Sequence[int]) -> list[int]:
        """By the counting tree; below 0 if requests are waiting."""

    def set_free_workers(self, counts: Mapping[tuple[int, int], int]) -> None:
        """By group and server."""

    def reclaim(self, slots: Sequence[Slot]) -> None:
        """Free each slot, unless another request has it by now."""


class Device(Protocol):
    target: str

    def is_primary(self) -> bool:
        """False while another controller is in charge."""

    def running_capacity(self) -> int | None:
        """Servers that the running program has room for; None if none runs, 0 if not ours."""

    def runs(self, program: Program) -> bool: ...

    def load(self, program: Program) -> None: ...

    def find_ports(self, rack: Rack) -> Ports: ...

    def bring_up(self, rack: Rack, ports: Ports) -> None: ...

    def links_down(self, rack: Rack, ports: Ports) -> list[str]:
        """The hosts whose port has no link, if the switch can tell."""

    def set_flood_groups(self, groups: Mapping[int, Sequence[int]]) -> None: ...

    def read_table(self, table: str) -> Entries: ...

    def write_table(
        self, table: str, insert: Entries, modify: Entries, delete: Sequence[Key]
    ) -> None: ...

    def read_counter(self, counter: str) -> list[int]: ...

    def registers(self, program: Program) -> Registers: ...

    def close(self) -> None: ...
