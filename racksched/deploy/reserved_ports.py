"""Keeps the host's own sockets off the source ports that the switch translates to.

The kernel never hands out a port that is in `net.ipv4.ip_local_reserved_ports`. Others may have
reserved ports too, so a record in the rack's folder says which of them are ours to give back.
"""

import json
import os
from contextlib import suppress
from itertools import groupby
from pathlib import Path

from racksched.base.output import write_file
from racksched.errors import RackSchedError

_RESERVED = Path("/proc/sys/net/ipv4/ip_local_reserved_ports")
_EPHEMERAL = Path("/proc/sys/net/ipv4/ip_local_port_range")
_RECORD, _FORMAT = "reserved-ports.json", 1


def _parse(text: str) -> set[int]:
    """Read the kernel's form, such as 80,1000-2000."""
    ports: set[int] = set()
    for part in filter(None, text.strip().split(",")):
        first, _, last = part.partition("-")
        ports.update(range(int(first), int(last or first) + 1))
    return ports


def _format(ports: set[int]) -> str:
    # Along a run of consecutive ports, a port and its position differ by the same amount.
    runs = groupby(enumerate(sorted(ports)), lambda pair: pair[1] - pair[0])
    lists = ([port for _, port in run] for _, run in runs)
    return ",".join(f"{run[0]}-{run[-1]}" for run in lists)


def _recorded(folder: Path) -> set[int]:
    try:
        return _parse(json.loads((folder / _RECORD).read_text())["added"])
    except (OSError, ValueError, LookupError, TypeError):
        return set()


def at_risk(ports: range) -> bool:
    """Whether the kernel might now give one of `ports` to a socket."""
    first, last = map(int, _EPHEMERAL.read_text().split())
    return any(first <= port <= last for port in set(ports) - _parse(_RESERVED.read_text()))


def can_reserve() -> bool:
    """Whether this process may change the reserved ports."""
    return os.access(_RESERVED, os.W_OK)


def how_to_reserve(ports: range) -> str:
    """The cause and the remedy, for ports that are at risk and that we cannot reserve."""
    text = f"{ports[0]}-{ports[-1]}"
    # The setting is one list, so it must repeat what is reserved already.
    wanted = _format(_parse(_RESERVED.read_text()) | set(ports))
    return (
        f"the host's own sockets may take the translated ports, {text}; run "
        f"`sysctl -w net.ipv4.ip_local_reserved_ports={wanted}`, or choose other `translated_ports`"
    )


def reserve(ports: range, folder: Path) -> None:
    """Reserve `ports` in place of our earlier ones. Raises RackSchedError if they stay at risk."""
    reserved = _parse(_RESERVED.read_text())
    others = reserved - _recorded(folder)
    if (wanted := others | set(ports)) == reserved:
        return
    record = {"format": _FORMAT, "added": _format(wanted - others)}
    write_file(folder / _RECORD, json.dumps(record))
    try:
        _RESERVED.write_text(_format(wanted) + "\n")
    except OSError:  # as in a container, where /proc/sys is read-only
        if at_risk(ports):
            raise RackSchedError(how_to_reserve(ports)) from None


def release(folder: Path) -> None:
    """Give back the ports that `reserve` added."""
    if ours := _recorded(folder):
        with suppress(OSError):
            _RESERVED.write_text(_format(_parse(_RESERVED.read_text()) - ours) + "\n")
    (folder / _RECORD).unlink(missing_ok=True)
