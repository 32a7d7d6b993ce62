"""RackSched: the top-of-rack switch sends each request to a lightly loaded server.

`Client` and `Server` are the two ends of a call. `simulate`, `sweep` and `compare` try a rack and
its policies without one.

The names in `__all__`, and the Scapy layer in `racksched.layers`, are the public API.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from racksched.base.version import __version__ as __version__
from racksched.errors import (
    CallError,
    DeadlineExceeded,
    HandlerError,
    InputError,
    Overloaded,
    RackSchedError,
)

if TYPE_CHECKING:
    from racksched.client.api import Client
    from racksched.experiments.api import InputWarning, compare, simulate, sweep
    from racksched.experiments.compare import Comparison
    from racksched.experiments.simulation import Simulation
    from racksched.experiments.sweep import Sweep
    from racksched.rackfile import load_rack
    from racksched.server_agent.request import Request
    from racksched.server_agent.server import Server

__all__ = [
    "CallError",
    "Client",
    "Comparison",
    "DeadlineExceeded",
    "HandlerError",
    "InputError",
    "InputWarning",
    "Overloaded",
    "RackSchedError",
    "Request",
    "Server",
    "Simulation",
    "Sweep",
    "compare",
    "load_rack",
    "simulate",
    "sweep",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "Client": "racksched.client.api",
    "Request": "racksched.server_agent.request",
    "Server": "racksched.server_agent.server",
    "load_rack": "racksched.rackfile",
    "simulate": "racksched.experiments.api",
    "sweep": "racksched.experiments.api",
    "compare": "racksched.experiments.api",
    "InputWarning": "racksched.experiments.api",
    "Simulation": "racksched.experiments.simulation",
    "Sweep": "racksched.experiments.sweep",
    "Comparison": "racksched.experiments.compare",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'racksched' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    """List the names that are not imported yet too, so that a notebook can complete them."""
    return sorted({*globals(), *_HOMES})
