"""What the controller needs of a switch, whether it speaks P4Runtime or BF Runtime."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from racksched.codegen.generate import Program
from racksched.errors import RackSchedError
from racksched.model.rack import Rack

PROGRAM_PREFIX = "RackSched."
SOFTWARE_CPU_PORT = 510  # 511 is BMv2's drop port

# Keys and arguments go in the order that the program declares. A prefix is (value, length).
Key = tuple[int, ...]
Action = tuple[str, tuple[int, ...]]
Entries = dict[Key, Action]


class SwitchLost(RackSchedError):
    """The switch is out of reach, or no longer ours to write to."""


class Slot(NamedTuple):
    """A taken slot of the ReqTable."""

    stage: int
    position: int
    client_id: int
    request_id: int
    server: int


@dataclass(frozen=True)
class Ports:
    numbers: Mapping[str, int]  # from the rack file's ports
    cpu: int
    recirculation: int | None = None  # set when the CPU port is in another pipe than the rack


class Registers(Protocol):
    def taken_slots(self) -> list[Slot]: ...

    def loads(self, indexes: Sequence[int]) -> list[int]: ...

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

    def read_table(self, table: str) -> Entries: ...

    def write_table(
        self, table: str, insert: Entries, modify: Entries, delete: Sequence[Key]
    ) -> None: ...

    def read_counter(self, counter: str) -> list[int]: ...

    def registers(self, program: Program) -> Registers: ...

    def close(self) -> None: ...


def software_ports(rack: Rack) -> Ports:
    """A software switch has no channels, so a port such as 3/1 takes a spare number."""
    labels = sorted({host.port for host in rack.hosts})
    numbers = {label: int(label) for label in labels if label.isdigit()}
    spare = (number for number in range(509, 0, -1) if number not in numbers.values())
    numbers |= {label: next(spare) for label in labels if label not in numbers}
    return Ports(numbers, SOFTWARE_CPU_PORT)
