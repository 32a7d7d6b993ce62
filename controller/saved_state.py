"""What the controller keeps on disk: the servers' IDs, and who was drained or removed.

A switch's tables hold this too, but they are lost when it restarts. A server in the middle of its
maintenance must not come back by itself, and ReqTable entries that outlive a program name their
servers by ID. Servers go by their addresses here. The file is JSON:

    {"format": 1, "ids": {"10.0.1.1": 1, "10.0.1.2": 2}, "drained": ["10.0.1.2"], "removed": []}
"""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from racksched.base.output import write_file
from racksched.errors import InputError
from racksched.model.rack import Rack
from racksched.tables.leaves import server_ids
from racksched.tables.membership import Membership, State, describe

_FORMAT = 1


@dataclass(frozen=True)
class SavedState:
    """What one controller hands on to the next, when the switch's tables cannot."""

    ids: Mapping[str, int] = field(default_factory=dict)
    drained: frozenset[str] = frozenset()
    removed: frozenset[str] = frozenset()
    # This is handed on only within a process, since it would be out of date on disk.
    down: frozenset[str] = field(default=frozenset(), compare=False)

    def membership(self, rack: Rack, capacity: int, ports: Mapping[str, int]) -> Membership:
        """Return the rack's servers, with the IDs and states that they had."""
        # A removed server that still has an ID was waiting for its connections to close.
        gone = self.removed - self.ids.keys()
        servers = [server for server in rack.servers if server.address not in gone]
        # At a first start, the IDs are those that suit the counting tree, if there is one.
        addresses = (server.address for server in rack.servers)
        known = self.ids or dict(zip(addresses, server_ids(rack, capacity), strict=True))
        ids = {s.address: known.get(s.address, 0) for s in servers}
        ids = {address: number for address, number in ids.items() if 1 <= number <= capacity}
        # A departed server's ID may still be in the ReqTable, so it is the last to be given out.
        used_before = set(self.ids.values())
        unused = set(range(1, capacity + 1)) - set(ids.values())
        spare = iter(sorted(unused, key=lambda number: (number in used_before, number)))
        members = []
        for server in servers:
            state = State.DOWN if server.address in self.down else State.ACTIVE
            if server.address in self.drained:
                state = State.DRAINING
            number = ids.get(server.address) or next(spare)
            members.append(describe(rack, server, number, ports, state))
        membership = Membership(capacity, members)
        for member in members:
            if member.address in self.removed:
                membership.set_state(member.id, State.LEAVING)
        return membership


def state_file(rack_name: str) -> Path:
    """Return where the rack with this `--name` keeps its state. It outlasts a reboot."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        folder = Path(from_systemd.partition(":")[0])
    else:
        home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
        folder = Path(home, "racksched")
    return folder / f"{rack_name}.json"


def read_state(path: Path) -> SavedState:
    """Read a state file; a missing one means that no server is out.

    Raises InputError if it is unreadable, damaged or from a later release, since going on without
    it would send requests to servers that were taken out.
    """
    remedy = "delete it to bring every server back in"
    try:
        stored = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return SavedState()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; make it readable, or {remedy}") from None
    except ValueError:
        stored = None
    match stored:
        case {"format": int(version)} if version > _FORMAT:
            raise InputError(f"{path} is from a later release (format {version}); {remedy}")
        case {"format": int(), "ids": dict(ids), "drained": list(drained), "removed": list(gone)}:
            numbers = {number for number in ids.values() if isinstance(number, int)}
            if len(numbers) == len(ids) and all(isinstance(each, str) for each in drained + gone):
                return SavedState(ids, frozenset(drained), frozenset(gone))
    raise InputError(f"{path}, which lists the drained servers, is damaged; {remedy}")


def write_state(path: Path, state: SavedState) -> None:
    """Replace the state file in one step. Raises InputError if it cannot be written."""
    stored = {
        "format": _FORMAT,
        "ids": state.ids,
        "drained": sorted(state.drained),
        "removed": sorted(state.removed),
    }
    write_file(path, json.dumps(stored, indent=2) + "\n")
