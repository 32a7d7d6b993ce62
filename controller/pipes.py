"""A Tofino keeps separate registers in each pipe, so a rack must live in one."""

from collections.abc import Mapping

from racksched.controller.device import Ports
from racksched.rack import Rack

# Within each pipe, Tofino 1 recirculates on ports 68 to 71 and Tofino 2 on 0 to 7.
_RECIRCULATION = {"tofino": 68, "tofino2": 6}


def pipe_of(device_port: int) -> int:
    return device_port >> 7


def check_cpu_port(rack: Rack) -> int:
    """It differs from model to model, and a wrong guess would leave stale entries for ever."""
    if rack.switch.cpu_port is None or rack.switch.cpu_interface is None:
        raise rack.error(
            "switch",
            "a Tofino needs switch.cpu_port (PCIe: 192 or 320 on Tofino 1, 0 or 128 on Tofino 2) "
            "and switch.cpu_interface; add them",
        )
    return rack.switch.cpu_port


def plan_ports(rack: Rack, numbers: Mapping[str, int]) -> Ports:
    cpu, first = check_cpu_port(rack), rack.servers[0]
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
