"""Everything that describes one testbed. It is pickled, so that each of its processes has it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.errors import RackSchedError
from racksched.model.rack import Rack, position
from racksched.server_agent.faults import PlantedFault

if TYPE_CHECKING:  # every agent imports this module, and would be slower to start
    from racksched.codegen.generate import Program


@dataclass(frozen=True)
class Faults:
    """The chance of each fault, for every packet on every link, in each direction."""

    loss: float = 0.05
    duplication: float = 0.02
    reordering: float = 0.02
    delay: float = 0.005  # the longest that a reordered packet is held


@dataclass(frozen=True)
class Setup:
    """A rack, and how to run it. `testbed.prepare` settles a `switch` of auto, and the ends."""

    rack: Rack
    switch: str = "auto"
    time_scale: float = 1.0
    transport: str = "socket"
    seed: int = 1
    pcap: Path | None = None
    journals: bool = True  # off for a rack that stays up, whose journals would grow for ever
    faults: Faults | None = None
    agents: bool = True  # off when the user starts servers of their own
    # To show that a check can fail: text in the program, and what to put in its place.
    sabotage: tuple[str, str] | None = None
    endpoints: str | None = None  # python or native; None leaves it to the switch
    spin: bool = False  # native ends poll, and take a core each
    # Native servers share one process, except these, which can then be stopped or given a fault.
    apart: tuple[str, ...] = ()
    planted_faults: Mapping[str, PlantedFault] = field(default_factory=dict)

    @property
    def link_delays(self) -> dict[str, float]:
        """Wall-clock seconds to add to each server's link, one way.

        Links are left as fast as they are, unless some server has a `link_delay` of its own.
        """
        rack = self.rack
        if all(server.link_delay_us is None for server in rack.servers):
            return {}
        return {s.name: rack.link_delay_of(s) * self.time_scale / 1e6 for s in rack.servers}

    def sabotaged(self, program: "Program") -> "Program":
        """Return the program with `sabotage` done. Raises RackSchedError if it changes nothing."""
        if not self.sabotage:
            return program
        files = {name: text.replace(*self.sabotage) for name, text in program.files.items()}
        if files == program.files:
            raise RackSchedError(f"the program has no {self.sabotage[0]!r} to change")
        return replace(program, files=files)


def speed_socket(setup: Setup, folder: Path, server: str) -> Path:
    """Return where a server of the testbed in `folder` listens for changes of its speed."""
    # It goes by the server's number, since a name may be too long for a socket's path.
    return folder / f"speed-{position('server', server, setup.rack.servers)}.sock"
