"""The outline of the ingress: which controls a program has, and in what order.

Each step becomes one line of the top-level `apply`, and one file of the generated program.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from racksched.codegen.capabilities import Capabilities
from racksched.codegen.plan import Plan


@dataclass(frozen=True)
class Step:
    """A control, in the P4 file called `file`. `purpose` is the comment on its line."""

    file: str
    purpose: str
    does_io: bool = False  # it needs the architecture's metadata, to send or to drop
    condition: str | None = None  # in P4, if only some packets meet it
    template: str | None = None  # if that is not named after `file`

    @property
    def control(self) -> str:
        """The control's name in P4."""
        return self.file.title().replace("_", "")

    @property
    def instance(self) -> str:
        """The name of its instance, with which the names of its tables begin."""
        # `select` is a keyword of P4.
        return "choose" if self.file == "select" else self.file


_REMEMBERING = "remember, look up or forget the choice"
_FORWARDING = "rewrite addresses and send"
_TALLY = Step("tally", "count what each server is given, and what it answers")


def steps_of(plan: Plan) -> Iterator[Step]:
    """The steps of the plan's program, in the order that a packet meets them."""
    yield Step(
        "classify",
        "which group, which queue, which packet type",
        does_io=True,
        template="datagrams/classify" if plan.datagrams else None,
    )
    if plan.levels:
        yield Step(
            "tree",
            "a first packet takes a free worker; a reply gives back",
            does_io=True,
            condition="meta.is_stock == 0" if plan.has_stock else None,
        )
    if plan.keeps_flows:
        yield from _choosing(plan)
        yield from _flows(plan)
        return
    if plan.routes:
        # These come early, where they take a Tofino no stage of their own.
        yield from _ordinary_traffic(plan)
    yield from _choosing(plan)
    yield Step("req_table", _REMEMBERING)
    yield _TALLY
    if plan.datagrams and plan.load_copies:
        purpose = "go round again, to change a count"
        yield Step("recount", purpose, does_io=True, template="datagrams/recount")
    if plan.embedded:
        yield Step("forward", "rewrite addresses", does_io=True, template="embedded/forward")
    else:
        yield Step("forward", _FORWARDING, does_io=True)


def _ordinary_traffic(plan: Plan) -> Iterator[Step]:
    yield Step("answer", "ARP and ping" if plan.ordinary else "ARP", does_io=True)
    if plan.bridges:
        yield Step("bridge", "the rack's other traffic", does_io=True)


def _choosing(plan: Plan) -> Iterator[Step]:
    if plan.load_copies and plan.own_protocol:
        yield Step("load_table", "a reply reports load; a first packet samples it")
    elif plan.compares_counts or plan.load_copies:
        yield Step("load_table", "a first packet gets candidates, with their counts")
    elif plan.candidates:
        yield Step("load_table", "a first packet gets a candidate")
    if plan.minimum:
        yield Step("hint", "the server that reported the least load")
    elif plan.user_policy:
        if plan.needs.inputs:
            yield Step(
                "policy_inputs",
                "what the user's policy reads",
                does_io=True,
                condition="meta.load_op != LOAD_NONE",
            )
        yield Step("hint", "the user's own policy")
    elif plan.hinted:
        yield Step("hint", "a reply offers an idle worker; a first packet takes it")
    yield Step("select", "the server that a new entry would name")


def _flows(plan: Plan) -> Iterator[Step]:
    """Ordinary traffic comes late here, since Direct and Fragments decide what is ordinary."""
    yield Step("req_table", _REMEMBERING, template="flows/req_table")
    if plan.has_stock and not plan.on_host:
        yield Step("direct", "spare a client of one server's own address", template="flows/direct")
    if plan.has_stock:
        yield Step("fragments", "later fragments follow the first", template="flows/fragments")
    if not plan.on_host:
        yield from _ordinary_traffic(plan)
    yield _TALLY
    forward = "flows/host_forward" if plan.on_host else None
    yield Step("forward", _FORWARDING, does_io=True, template=forward)
    yield Step("rewrite", "set the ports, and what an ICMP error quotes", template="flows/rewrite")


def templates_of(plan: Plan, capabilities: Capabilities) -> dict[str, str]:
    """Each file of the program, with the template that makes it."""
    if plan.embedded:
        paths = ["headers", "embedded/parser", "embedded/racksched"]
        if not capabilities.clears_metadata:
            paths.append("embedded/clear")
    else:
        paths = ["headers", "parser", "racksched", f"{capabilities.folder}/pipeline"]
    if plan.has_stock:
        paths += ["flows/classify_stock", "flows/outstanding", "flows/progress"]
    if plan.on_host:
        paths.append("flows/translations")
    templates = {path.rpartition("/")[2]: path for path in paths}
    templates |= {step.file: step.template or step.file for step in steps_of(plan)}
    return {f"{name}.p4": f"{path}.p4.j2" for name, path in templates.items()}
