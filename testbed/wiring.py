"""Which interfaces, cables and bridges a rack needs."""

from dataclasses import dataclass, field

from racksched.controller.device import software_ports
from racksched.testbed.settings import Setup


@dataclass
class Wiring:
    """Every name but a host's own is made here, so nothing from a rack file reaches a shell."""

    hosts: list[tuple[str, str, str, str]] = field(default_factory=list)  # name, IP, MAC, far end
    cables: list[tuple[str, str]] = field(default_factory=list)
    bridges: dict[str, list[str]] = field(default_factory=dict)
    shims: list[tuple[str, str]] = field(default_factory=list)  # host's side, switch's side
    switch_ports: list[tuple[int, str]] = field(default_factory=list)
    taps: list[str] = field(default_factory=list)  # where a capture sees each port's frames
    xdp: bool = False
    environment: dict[str, str] = field(default_factory=dict)  # for all that runs there


def wire_up(setup: Setup) -> Wiring:
    rack, numbers = setup.rack, software_ports(setup.rack).numbers
    wiring = Wiring(xdp=setup.switch == "xdp")
    wiring.environment["RACKSCHED_TIME_SCALE"] = f"{setup.time_scale:f}"
    wiring.environment["RACKSCHED_ENDPOINTS"] = setup.endpoints or "python"
    ends: dict[int, list[str]] = {}
    for index, host in enumerate(rack.hosts):
        end = f"link{index}"
        wiring.hosts.append((host.name, host.address, host.mac, end))
        if setup.faults:
            wiring.shims.append((end, f"shim{index}"))
            wiring.cables.append((f"shim{index}", end := f"past{index}"))
        ends.setdefault(numbers[host.port], []).append(end)
    for port, sharing in ends.items():
        name = tap = sharing[0]
        # XDP takes and sends frames below a capture, which must listen across a cable.
        if sharing[1:] or (wiring.xdp and setup.pcap):
            wiring.cables.append((tap := f"trunk{port}", name := f"port{port}"))
            wiring.bridges[f"bridge{port}"] = [*sharing, tap]
        wiring.switch_ports.append((port, name))
        wiring.taps.append(tap)
    return wiring
