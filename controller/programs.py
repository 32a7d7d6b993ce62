"""Works out which program a switch runs or should run, and loads it if that is ours to do.

Usually the scheduler is the switch's whole program. One made by `generate --embed` is instead part
of somebody else's. Its tables are then driven as usual, but no program is ever loaded.
"""

from dataclasses import replace

from racksched.codegen.generate import Program, generate
from racksched.codegen.plan import with_capacity
from racksched.controller.device import Device
from racksched.errors import RackSchedError
from racksched.model.rack import Rack


def suited_to(device: Device, rack: Rack) -> Rack:
    """Return the rack, marked as embedded if the switch's scheduler is. No rack file says so."""
    if not device.has_embedded_scheduler():
        return rack
    return replace(rack, switch=replace(rack.switch, embedded=True))


def program_for(rack: Rack, capacity: int | None, target: str) -> Program:
    """Generate the rack's program with this capacity, which added servers have eaten into."""
    return generate(with_capacity(rack, capacity), target)


def ensure_program(
    device: Device, rack: Rack, capacity: int | None, replace_program: bool
) -> tuple[Rack, Program]:
    """Return the suited rack and the program that the switch now runs.

    An empty switch is given a program of this `capacity`, or else of the rack's own. Raises
    RackSchedError if the switch runs another, unless that may be replaced.
    """
    running = device.running_capacity()
    rack = suited_to(device, rack)
    if rack.switch.embedded:
        return rack, _embedded_program(device, rack, running, replace_program)
    is_replacing = replace_program and running is not None
    program = program_for(rack, None if is_replacing else capacity or running, device.target)
    if running is None or is_replacing:
        device.load(program)
    elif not device.runs(program):
        remedy = "--replace" if device.target == "v1model" else "`racksched deploy`"
        raise RackSchedError(
            "the switch runs another program than this rack's; "
            f"{remedy} loads this one, and drops the requests under way"
        )
    return rack, program


def _embedded_program(
    device: Device, rack: Rack, capacity: int | None, replace_program: bool
) -> Program:
    remedy = "run `racksched generate --embed`, build and load your program, and start again"
    if replace_program:
        raise RackSchedError(f"the scheduler is part of your program, so it stays; {remedy}")
    if not device.has_embedded_scheduler():
        raise RackSchedError(f"the switch no longer runs your program; {remedy}")
    program = program_for(rack, capacity, device.target)
    if not device.runs(program):
        raise RackSchedError(f"the switch's program embeds another rack's scheduler; {remedy}")
    return program
