"""What the processes of one testbed share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from racksched.model.rack import Rack
from racksched.server_agent.ailment import Ailment


@dataclass(frozen=True)
class Faults:
    """The chance of each, for every packet on every link, in each direction."""

    loss: float = 0.05
    duplication: float = 0.02
    reordering: float = 0.02
    delay: float = 0.005  # the longest that a reordered packet is held


@dataclass(frozen=True)
class Setup:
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
    # Native servers share one process, but for these. A drill may stop them, or make them ill.
    apart: tuple[str, ...] = ()
    ailments: Mapping[str, Ailment] = field(default_factory=dict)
