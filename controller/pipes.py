"""Where a rack's packets enter a Tofino, and how they reach the one pipe that has its registers.

Each pipe has its own registers, so the rack uses those of one, its home. Another pipe passes the
rack's packets to a relay: a port that loops back into the home pipe.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import cycle

from racksched.model.rack import Rack
from racksched.tables.ports import Ports

# Within each pipe, Tofino 1 recirculates on ports 68 to 71 and Tofino 2 on 0 to 7.
_RECIRCULATION = {"tofino": 68, "tofino2": 6}
_PORT_BITS = 7  # of a device port; the bits above them are its pipe


def pipe_of(device_port: int) -> int:
    """Return the pipe that a device port belongs to."""
    return device_port >> _PORT_BITS


def plan_ports(
    rack: Rack, numbers: Mapping[str, int], cpu_ports: Sequence[int], home: int | None = None
) -> Ports:
    """Choose the home pipe, the CPU port and each distant port's relay.

    `cpu_ports` starts with the PCIe one. `home` is given if a pipe's registers are in use already.
    Raises InputError if the rack names a CPU port or a relay that cannot work.
    """
    cpu = cpu_ports[0] if rack.switch.cpu_port is None else rack.switch.cpu_port
    if cpu not in cpu_ports:
        raise rack.error(
            "switch",
            f"cpu_port is {cpu}, but this switch's PCIe CPU port is {cpu_ports[0]}; "
            "leave cpu_port out",
        )
    loops = [numbers[label] for label in rack.switch.relay_ports]
    hosts = sorted({numbers[host.port] for host in rack.hosts})
    if home is None:
        home = Counter(map(pipe_of, loops or hosts)).most_common(1)[0][0]
    for label in rack.switch.relay_ports:
        if (pipe := pipe_of(numbers[label])) != home:
            raise rack.error(
                "switch",
                f"relay port {label} is in pipe {pipe}, but the rack's registers are in pipe "
                f"{home}; choose a port of that pipe",
            )
    recirculation = home << _PORT_BITS | _RECIRCULATION[rack.switch.target]
    away = [port for port in hosts if pipe_of(port) != home]
    # Each port keeps to one relay, so that its packets stay in order.
    relays = dict(zip(away, cycle([recirculation, *loops])))
    return Ports(numbers, cpu, None if pipe_of(cpu) == home else recirculation, relays)
