"""Works out which interfaces, cables and bridges a rack needs. `topology.py` builds them."""

from dataclasses import dataclass, field

from racksched.tables.ports import software_ports
from racksched.testbed.settings import Setup


@dataclass
class Wiring:
    """A network to build.

    Interfaces' names are all made here, so no name from a rack file reaches Mininet's shells.
    """

    hosts: list[tuple[str, str, str, str]] = field(default_factory=list)  # name, IP, MAC, far end
    cables: list[tuple[str, str]] = field(default_factory=list)
    bridges: dict[str, list[str]] = field(default_factory=dict)
    # Links that pass through `shim.py`: the host's side, the switch's side, and seconds of delay.
    shims: list[tuple[str, str, float]] = field(default_factory=list)
    switch_ports: list[tuple[int, str]] = field(default_factory=list)
    taps: list[str] = field(default_factory=list)  # where a capture sees each port's frames
    xdp: bool = False
    environment: dict[str, str] = field(default_factory=dict)  # for all that runs there


def wire_up(setup: Setup) -> Wiring:
    """Cable each host to its switch port, through a shim if its link has faults or a delay."""
    rack, numbers = setup.rack, software_ports(setup.rack).numbers
    wiring = Wiring(xdp=setup.switch == "xdp")
    wiring.environment["RACKSCHED_TIME_SCALE"] = f"{setup.time_scale:f}"
    wiring.environment["RACKSCHED_ENDPOINTS"] = setup.endpoints or "python"
    delays = setup.link_delays
    ends: dict[int, list[str]] = {}
    for index, host in enumerate(rack.hosts):
        end = f"link{index}"
        wiring.hosts.append((host.name, host.address, host.mac, end))
        if setup.faults or host.name in delays:
            wiring.shims.append((end, f"shim{index}", delays.get(host.name, 0.0)))
            end = f"past{index}"
            wiring.cables.append((f"shim{index}", end))
        ends.setdefault(numbers[host.port], []).append(end)
    for port, sharing in ends.items():
        name = tap = sharing[0]
        # Hosts that share a port meet in a bridge. A capture needs that extra cable too, since it
        # cannot see the frames that XDP takes and sends on the switch's own interface.
        if len(sharing) > 1 or (wiring.xdp and setup.pcap):
            tap, name = f"trunk{port}", f"port{port}"
            wiring.cables.append((tap, name))
            wiring.bridges[f"bridge{port}"] = [*sharing, tap]
        wiring.switch_ports.append((port, name))
        wiring.taps.append(tap)
    return wiring
