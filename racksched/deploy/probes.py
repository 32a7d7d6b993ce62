"""Looks at this host's network, and probes the other hosts of its rack, for `checkup`.

It needs no special rights. A host shows that it is reachable by answering a datagram for a closed
port with "port unreachable".
"""

import json
import os
import selectors
import socket
import subprocess
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import Any

from racksched.errors import RackSchedError

DISCARD_PORT = 9
_TRIES, _PATIENCE = 3, 0.4
HEADERS = 28  # bytes of IP and UDP


def _ip(*words: str) -> list[dict[str, Any]]:
    """Run the `ip` command, and return its JSON. That is empty if there is no such thing."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    try:
        done = subprocess.run(["ip", "-j", *words], capture_output=True, env={"PATH": path})
    except FileNotFoundError:
        raise RackSchedError("this needs the ip command: sudo apt-get install iproute2") from None
    return [] if done.returncode else list(json.loads(done.stdout or "[]"))


@dataclass(frozen=True)
class Interface:
    """One of this host's network interfaces."""

    name: str
    mac: str
    mtu: int
    is_up: bool
    addresses: frozenset[str]


def interfaces() -> list[Interface]:
    """All of this host's interfaces."""
    return [
        Interface(
            each["ifname"],
            each.get("address", ""),
            each["mtu"],
            {"UP", "LOWER_UP"} <= set(each["flags"]),
            frozenset(info.get("local") for info in each.get("addr_info", ())),
        )
        for each in _ip("address")
    ]


def route_to(address: str, source: str) -> tuple[str, str | None] | None:
    """The interface and the gateway by which `source` reaches `address`, if it has a route."""
    found = _ip("route", "get", address, "from", source)
    return (found[0]["dev"], found[0].get("gateway")) if found else None


def mac_of(source: str, address: str, port: int) -> str | None:
    """What ARP says, once a datagram has made the kernel ask."""
    for _ in range(_TRIES + 1):
        for entry in _ip("neighbour", "show", "to", address):
            if "lladdr" in entry:
                return str(entry["lladdr"])
        refusals(source, [(address, port)], tries=1)
    return None


def refusals(
    source: str, targets: Iterable[tuple[str, int]], size: int = HEADERS, tries: int = _TRIES
) -> set[tuple[str, int]]:
    """The targets whose hosts answer an IP packet of `size` bytes with "port unreachable"."""
    refused = set()
    with ExitStack() as stack:
        waiting = stack.enter_context(selectors.DefaultSelector())
        for target in targets:
            probe = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            with suppress(OSError):
                probe.bind((source, 0))
                probe.connect(target)
                waiting.register(probe, selectors.EVENT_READ, (probe, target))
        for _ in range(tries):
            for key in waiting.get_map().values():
                with suppress(OSError):
                    key.data[0].send(bytes(size - HEADERS))
            give_up_at = time.monotonic() + _PATIENCE
            while waiting.get_map() and (left := give_up_at - time.monotonic()) > 0:
                for key, _ in waiting.select(left):
                    probe, target = key.data
                    try:
                        probe.recv(1)
                    except ConnectionRefusedError:
                        refused.add(target)
                        waiting.unregister(probe)
                    except OSError:
                        continue
    return refused
