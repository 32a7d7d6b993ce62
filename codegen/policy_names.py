"""What a user's policy template can name. Each is P4 text that suits either architecture.

docs/writing-policies.md lists the names. Those that cost the program something note their own use,
which is how `with_needs` finds out what the program must provide.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from racksched.codegen.capabilities import V1MODEL, Capabilities
from racksched.codegen.custom import render_custom_select
from racksched.codegen.layout import Counter, Register
from racksched.codegen.packet_names import packet_names
from racksched.codegen.plan import Plan
from racksched.codegen.policy_needs import PolicyNeeds
from racksched.model.rack import ParameterValue, Rack

_CELL_BITS = (8, 16, 32)  # what a Tofino has
_MOST_COUNTER_CELLS = 1024


@dataclass
class _Uses:
    inputs: set[str] = field(default_factory=set)
    counters: set[str] = field(default_factory=set)
    parameters: set[str] = field(default_factory=set)


class Input:
    """A value that the program works out only for a policy that prints it.

    `refusal` says why this program cannot, and is raised at the template's own line.
    """

    def __init__(self, uses: _Uses, name: str, text: str, refusal: str | None = None) -> None:
        self._uses, self._name, self._text, self._refusal = uses, name, text, refusal

    def __str__(self) -> str:
        if self._refusal:
            raise ValueError(f"{self._name} cannot be read here, since {self._refusal}")
        self._uses.inputs.add(self._name)
        return self._text


@dataclass(frozen=True)
class Candidate:
    """P4 expressions for one sampled server, its load and its workers."""

    server: str
    load: str
    workers: Input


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


class OwnCounter:
    """A count of the user's own events, which every report shows. Printing it declares it."""

    def __init__(self, arch: Any, uses: _Uses, name: str, size: int) -> None:
        if not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise ValueError(f"a counter's name is letters, digits and '_', unlike {name!r}")
        if not (isinstance(size, int) and 0 < size <= _MOST_COUNTER_CELLS):
            raise ValueError(f"a counter needs a size from 1 to {_MOST_COUNTER_CELLS}")
        self._arch, self._uses = arch, uses
        self._counter = Counter(name, "bit<32>", size)

    def __str__(self) -> str:
        return str(self._arch.counter(self._counter)).strip()

    def count(self, index: object = 0) -> str:
        """The statement that adds one to the cell at `index`."""
        self._uses.counters.add(self._counter.name)
        return str(self._arch.count(self._counter, f"(bit<32>) ({index})"))


class _NoArchitecture:
    """Stands in for the externs for `with_needs`, whose text is thrown away."""

    def __getattr__(self, macro: str) -> Callable[..., str]:
        return lambda *_, caller=str: str(caller())


def with_needs(rack: Rack, plan: Plan) -> Plan:
    """Add to the plan what the rack's template uses. Raises InputError if it cannot be rendered."""
    uses = _Uses()
    render_custom_select(rack, _names(rack, plan, _NoArchitecture(), V1MODEL, uses))
    found = (uses.inputs, uses.counters, uses.parameters)
    return replace(plan, needs=PolicyNeeds(*(tuple(sorted(each)) for each in found)))


def names_for(rack: Rack, plan: Plan, arch: Any, capabilities: Capabilities) -> dict[str, Any]:
    """The names that a policy's template can use, on the architecture whose externs are `arch`."""
    return _names(rack, plan, arch, capabilities, _Uses())


def _names(
    rack: Rack, plan: Plan, arch: Any, capabilities: Capabilities, uses: _Uses
) -> dict[str, Any]:
    def register(name: str, size: int, bits: int = 16) -> OwnRegister:
        return OwnRegister(arch, name, size, bits)

    def parameter(name: str, default: ParameterValue | None = None) -> ParameterValue:
        # A rack file's keys are the same in any letter case, and with - for _.
        key = name.lower().replace("-", "_")
        uses.parameters.add(key)
        value = dict(rack.parameters).get(key, default)
        if value is None:
            raise ValueError(
                f"nothing sets the parameter {name}; add `parameters: {{{name}: VALUE}}` to the "
                f"rack file, or give --parameter {name}=VALUE, or a default as its second argument"
            )
        return value

    only_for_policy = None if plan.user_policy else "only a `control Policy` is given it"
    candidates = [
        Candidate(
            f"((server_t) meta.candidate_{number}[SERVER_BITS])",
            f"meta.candidate_{number}[LOAD_BITS]",
            Input(uses, "workers", f"meta.workers_{number}", only_for_policy),
        )
        for number in range(1, plan.candidates + 1)
    ]
    names = {
        "k": plan.candidates,
        "min": lambda a, b: "(" + arch.min(f"({a})", f"({b})") + ")",
        "candidates": candidates,
        "servers": plan.capacity + 1,
        "groups": plan.groups,
        "queues": plan.queues,
        "group": "meta.group",
        "register": register,
        "parameter": parameter,
    }
    if not plan.user_policy:
        return names
    return (
        names
        | _packet_names(plan)
        | _inputs(plan, capabilities, uses)
        | {"counter": lambda name, size=1: OwnCounter(arch, uses, name, size)}
    )


def is_reply(plan: Plan) -> str:
    """The condition for a last reply. From a stock server, that is a datagram, a FIN or a RST."""
    releases = "meta.table_op == TABLE_RELEASE"
    return f"({releases} || meta.load_op == LOAD_ANSWER)" if plan.has_stock else releases


def _packet_names(plan: Plan) -> dict[str, str]:
    packet = packet_names(plan)
    conditions = {
        "is_first": "meta.load_op == LOAD_SAMPLE",
        "is_reply": is_reply(plan),
        "is_report": "meta.event == EVENT_REPORT" if plan.own_protocol else "false",
        "from_server": "meta.sender != NO_SERVER",
    }
    return {
        **{name: getattr(packet, name) for name in ("queue", "load", "client_id", "request_id")},
        # A template may negate a condition, or join it to another.
        **{name: f"({condition})" for name, condition in conditions.items()},
        "sender": "meta.sender",
    }


def _inputs(plan: Plan, capabilities: Capabilities, uses: _Uses) -> dict[str, Input]:
    no_size = None
    if not plan.own_protocol:
        no_size = "a request to an unmodified server states no size"
    elif not capabilities.reads_payloads:
        no_size = "the size is in the payload, which a Tofino's program does not parse"
    return {
        "now": Input(uses, "now", "meta.now"),
        "random": Input(uses, "random", "meta.random_number"),
        "sender_workers": Input(uses, "sender_workers", "meta.sender_workers"),
        "time_in_rack": Input(uses, "time_in_rack", "meta.time_in_rack"),
        "stated_size": Input(uses, "stated_size", "meta.stated_size", no_size),
    }
