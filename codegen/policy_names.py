"""What a user's policy template can name. Each is P4 text that suits either architecture."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from racksched.codegen.layout import Register
from racksched.codegen.packet_names import packet_names
from racksched.codegen.plan import Plan

_CELL_BITS = (8, 16, 32)  # what a Tofino has


@dataclass(frozen=True)
class Candidate:
    """P4 expressions for one sampled server, and for its load."""

    server: str
    load: str


class OwnRegister:
    """A register of the user's policy. Printing it in the template declares it."""

    def __init__(self, arch: Any, name: str, size: int, bits: int) -> None:
        if bits not in _CELL_BITS or not (isinstance(size, int) and size > 0):
            raise ValueError("a register needs a size above 0, and 8, 16 or 32 bits")
        self._arch = arch
        self._register = Register(name, f"bit<{bits}>", "bit<32>", size)

    def __str__(self) -> str:
        return str(self._arch.register(self._register)).strip()

    def action(
        self, name: str, index: object, into: str | None = None, *, caller: Callable[[], str]
    ) -> str:
        """Declare an action on the cell at `index`. Jinja passes its lines as `caller`."""
        at = f"(bit<32>) ({index})"
        return str(self._arch.stateful(name, self._register, at, into, caller=caller))


def names_for(plan: Plan, arch: Any) -> dict[str, Any]:
    """The names that a policy's template can use, which docs/policies.md lists."""

    def register(name: str, size: int, bits: int = 16) -> OwnRegister:
        return OwnRegister(arch, name, size, bits)

    candidates = [f"meta.candidate_{number}" for number in range(1, plan.candidates + 1)]
    names = {
        "k": plan.candidates,
        "min": arch.min,
        "candidates": [
            Candidate(f"((server_t) {each}[SERVER_BITS])", f"{each}[LOAD_BITS]")
            for each in candidates
        ],
        "servers": plan.capacity + 1,
        "groups": plan.groups,
        "queues": plan.queues,
        "group": "meta.group",
        "register": register,
    }
    if not plan.user_policy:
        return names
    packet = packet_names(plan)
    is_reply = "meta.table_op == TABLE_RELEASE"
    if plan.has_stock:
        is_reply = f"({is_reply} || meta.load_op == LOAD_ANSWER)"
    return (
        names
        | {name: getattr(packet, name) for name in ("queue", "load", "client_id", "request_id")}
        | {
            "is_first": "meta.load_op == LOAD_SAMPLE",
            "is_reply": is_reply,
            "is_report": "meta.event == EVENT_REPORT" if plan.own_protocol else "false",
            "from_server": "meta.sender != NO_SERVER",
            "sender": "meta.sender",
        }
    )
