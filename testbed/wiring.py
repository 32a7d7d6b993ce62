"""Which interfaces, cables and bridges a rack needs."""

from dataclasses import dataclass, field

from racksched.controller.device import software_ports
from racksched.model.rack import Rack


@dataclass
class Wiring:
    """Every name but a host's own is made here, so nothing from a rack file reaches a shell."""

    hosts: list[tuple[str, str, str, str]] = field(default_factory=list)  # name, IP, MAC, far end
    cables: list[tuple[str, str]] = field(default_factory=list)
    bridges: dict[str, list[str]] = field(default_factory=dict)
    shims: list[tuple[str, str]] = field(default_factory=list)  # host's side, switch's side
    switch_ports: list[tuple[int, str]] = field(default_factory=list)


def wire_up(rack: Rack, with_shims: bool) -> Wiring:
    wiring, numbers = Wiring(), software_ports(rack).numbers
    ends: dict[int, list[str]] = {}
    for index, host in enumerate(rack.hosts):
        end = f"link{index}"
        wiring.hosts.append((host.name, host.address, host.mac, end))
        if with_shims:
            wiring.shims.append((end, f"shim{index}"))
            wiring.cables.append((f"shim{index}", end := f"past{index}"))
        ends.setdefault(numbers[host.port], []).append(end)
    for port, sharing in ends.items():
        if len(sharing) > 1:
            wiring.cables.append((f"trunk{port}", f"port{port}"))
            wiring.bridges[f"bridge{port}"] = [*sharing, f"trunk{port}"]
        wiring.switch_ports.append((port, f"port{port}" if len(sharing) > 1 else sharing[0]))
    return wiring
