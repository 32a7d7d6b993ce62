"""The numbers that a switch gives to a rack's ports, which table entries use.

A rack file names ports by their labels. A Tofino's numbers are found by `controller.pipes`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

from racksched.model.rack import Rack

SOFTWARE_CPU_PORT = 510  # 511 is BMv2's drop port


@dataclass(frozen=True)
class Ports:
    """One switch's port numbers."""

    numbers: Mapping[str, int]  # from the rack file's ports
    cpu: int
    recirculation: int | None = None  # set when the CPU port is in another pipe than the rack
    # From each host's port in another pipe, to a port that loops back into the rack's.
    relays: Mapping[int, int] = field(default_factory=dict)


def software_ports(rack: Rack) -> Ports:
    """Return a software switch's ports. It has no channels, so 3/1 takes a spare number."""
    labels = sorted({host.port for host in rack.hosts})
    numbers = {label: int(label) for label in labels if label.isdigit()}
    spare = (number for number in range(509, 0, -1) if number not in numbers.values())
    numbers |= {label: next(spare) for label in labels if label not in numbers}
    return Ports(numbers, SOFTWARE_CPU_PORT)
