"""Which ports of a Tofino a rack can use. Each pipe has its own registers, so it lives in one."""

from collections.abc import Mapping

from racksched.controller.device import Ports
from racksched.model.rack import Host, Rack

# Within each pipe, Tofino 1 recirculates on ports 68 to 71 and Tofino 2 on 0 to 7.
_RECIRCULATION = {"tofino": 68, "tofino2": 6}
_CONNECTORS = {"tofino": 65, "tofino2": 33}  # the most that a chip has, with its CPU port
_CHANNELS = {"tofino": 4, "tofino2": 8}
# For each speed, the channels that it takes and the error corrections that the driver allows.
_SPEEDS = {
    "1G": (1, ("none",)),
    "10G": (1, ("none", "fc")),
    "25G": (1, ("none", "fc", "rs")),
    "40G": (4, ("none", "fc")),
    "50G": (2, ("none", "fc", "rs")),
    "100G": (4, ("none", "rs")),
    "200G": (4, ("rs",)),
    "400G": (8, ("rs",)),
}


def pipe_of(device_port: int) -> int:
    return device_port >> 7


def _port_problem(host: Host, target: str) -> str | None:
    connector, _, channel = host.port.partition("/")
    width, corrections = _SPEEDS[host.speed]
    if int(connector) > _CONNECTORS[target] or int(channel or 0) >= _CHANNELS[target]:
        return (
            f"which no {target} has; use connectors 1 to {_CONNECTORS[target]} "
            f"and channels 0 to {_CHANNELS[target] - 1}"
        )
    if target == "tofino" and host.speed in ("200G", "400G"):
        return f"but a tofino has no {host.speed}; use 100G or less"
    if int(channel or 0) % width:
        return f"but {host.speed} takes {width} channels; start at a multiple of {width}"
    if host.fec not in corrections:
        return f"but {host.speed} cannot have fec {host.fec}; use {' or '.join(corrections)}"
    return None


def check_ports(rack: Rack) -> int:
    """Refuses what the driver would, and gives the CPU port."""
    for host in rack.hosts:
        if problem := _port_problem(host, rack.switch.target):
            raise rack.error("servers", f"{host.name} has port {host.port}, {problem}")
    # It differs from model to model, and a wrong guess would leave stale entries for ever.
    if rack.switch.cpu_port is None or rack.switch.cpu_interface is None:
        raise rack.error(
            "switch",
            "a Tofino needs switch.cpu_port (PCIe: 192 or 320 on Tofino 1, 0 or 128 on Tofino 2) "
            "and switch.cpu_interface; add them",
        )
    return rack.switch.cpu_port


def plan_ports(rack: Rack, numbers: Mapping[str, int]) -> Ports:
    cpu, first = check_ports(rack), rack.servers[0]
    pipe = pipe_of(numbers[first.port])
    for host in rack.hosts:
        if (other := pipe_of(numbers[host.port])) != pipe:
            raise rack.error(
                "servers",
                f"{host.name} (port {host.port}) is in pipe {other} but {first.name} (port "
                f"{first.port}) is in pipe {pipe}, and a reply must meet the registers that its "
                "request did; move them to one pipe's ports",
            )
    relay = None if pipe_of(cpu) == pipe else pipe << 7 | _RECIRCULATION[rack.switch.target]
    return Ports(numbers, cpu, relay)
