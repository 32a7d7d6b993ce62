"""A switch in this process that explains each packet that it is given.

It runs the rack's v1model program, and starts as a controller leaves it: with every server active
and idle. Its registers then carry over from one packet to the next.
"""

import random
from dataclasses import dataclass

from scapy.layers.inet import IP
from scapy.layers.l2 import Ether

from racksched.codegen.contract import KERNEL_PORT, PROGRAM_PREFIX
from racksched.codegen.generate import ENTRY_FILE, generate
from racksched.codegen.source_map import template_lines
from racksched.compiler import ir
from racksched.compiler.back.tracing import Happening, TracedProgram
from racksched.compiler.lower import lower
from racksched.compiler.state import replicate
from racksched.controller.flow_registers import packet_registers
from racksched.experiments.explain.steps import Narrator, Step
from racksched.model.rack import Host, Rack
from racksched.tables.entries import adopt, flood_groups, initial_tables
from racksched.tables.ports import software_ports
from racksched.tables.weights import tree_weights

# How many sets of random numbers are tried, to send a packet where a capture shows that it went.
_MOST_DRAWS = 500


@dataclass(frozen=True)
class Packet:
    """A frame, and how it comes to the switch."""

    frame: bytes
    port: int
    time_us: float
    description: str
    went_to: str | None = None  # the server that a capture shows it reaching


@dataclass(frozen=True)
class Copy:
    """One copy of a packet that leaves the switch."""

    port: int
    host: str | None
    frame: bytes


@dataclass(frozen=True)
class Explanation:
    """What became of one packet. `event` is the name under which `status` counts it."""

    packet: Packet
    steps: list[Step]
    reasons: list[str]
    event: str | None
    copies: list[Copy]

    @property
    def outcome(self) -> str:
        """Where the packet went, in a few words."""
        places = [
            f"{copy.host} (port {copy.port})" if copy.host else f"port {copy.port}"
            for copy in self.copies
        ]
        return f"sent to {', '.join(places)}" if places else "not sent on"


class ExplainingSwitch:
    """Raises `InputError` if the rack has no program, as under a baseline."""

    def __init__(self, rack: Rack, seed: int) -> None:
        self.rack, self.ports = rack, software_ports(rack)
        program = generate(rack, "v1model")
        self._now_us = 0
        self._program = TracedProgram(
            lower(program.files, ENTRY_FILE), random.Random(seed).getrandbits, lambda: self._now_us
        )
        tables = initial_tables(rack, program.plan)
        state = self._program.state
        for name, entries in tables.items():
            table = state.tables[PROGRAM_PREFIX + name]
            actions = [action.name.rpartition(".")[2] for action in table.info.actions]
            for key, (action, arguments) in entries.items():
                table.put(key, (actions.index(action), *arguments))
        state.groups.update(flood_groups(rack, "v1model", self.ports))
        membership = adopt(rack, program.plan, tables)
        if program.plan.levels:
            idle = {leaf: workers for leaf, (_, workers) in tree_weights(rack, membership).items()}
            packet_registers(program.plan, self._from_controller).set_free_workers(idle)
        self.servers = {number: each.name for number, each in membership.members.items()}
        self._narrator = Narrator(rack, self.servers, template_lines(rack, program))

    def _from_controller(self, frames: list[bytes]) -> list[bytes]:
        outputs = (self._program.trace(frame, self.ports.cpu)[0] for frame in frames)
        return [output[1] for output in outputs if output]

    def port_of(self, host: Host) -> int:
        """The switch's number for the port that `host` is cabled to."""
        return self.ports.numbers[host.port]

    def explain(self, packet: Packet) -> Explanation:
        """Run a packet through the program, and say what it did."""
        self._now_us = round(packet.time_us)
        copies, happenings = self._run(packet)
        for _ in range(_MOST_DRAWS if packet.went_to else 0):
            drew = any(type(each.statement) is ir.Random for each in happenings)
            if not drew or [copy.host for copy in copies] == [packet.went_to]:
                break
            self._program.undo(happenings)
            copies, happenings = self._run(packet)
        steps = self._narrator.steps(happenings)
        reasons = self._narrator.reasons(steps)
        if packet.went_to and [copy.host for copy in copies] != [packet.went_to]:
            reasons.append(
                f"In the capture it went to {packet.went_to}, so that switch had another program, "
                "other members, or state from before the capture began."
            )
        return Explanation(packet, steps, reasons, self._narrator.event(happenings), copies)

    def _run(self, packet: Packet) -> tuple[list[Copy], list[Happening]]:
        output, happenings = self._program.trace(packet.frame, packet.port)
        leaving = replicate(output, packet.port, self._program.state.groups)
        copies = [Copy(port, self._receiver(port, frame), frame) for port, frame in leaving]
        return copies, happenings

    def _receiver(self, port: int, frame: bytes) -> str | None:
        """Several hosts may share a port, and then the frame's address tells them apart."""
        if port == self.ports.cpu:
            return "the controller"
        if self.rack.on_host and port == KERNEL_PORT:
            return "the host's kernel"
        hosts = [host for host in self.rack.hosts if self.port_of(host) == port]
        if len(hosts) > 1 or self.rack.on_host:
            parsed = Ether(frame)
            hosts = [host for host in hosts if IP in parsed and host.address == parsed[IP].dst]
        return hosts[0].name if hosts else None
