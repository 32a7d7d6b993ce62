"""RackSched: the top-of-rack switch sends each request to a lightly loaded server.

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
    from racksched.rackfile import load_rack
    from racksched.server_agent.request import Request
    from racksched.server_agent.server import Server

__all__ = [
    "CallError",
    "Client",
    "DeadlineExceeded",
    "HandlerError",
    "InputError",
    "Overloaded",
    "RackSchedError",
    "Request",
    "Server",
    "load_rack",
]

# Imported on first use, so that the command line starts quickly.
_HOMES = {
    "Client": "racksched.client.api",
    "Request": "racksched.server_agent.request",
    "Server": "racksched.server_agent.server",
    "load_rack": "racksched.rackfile",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'racksched' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
