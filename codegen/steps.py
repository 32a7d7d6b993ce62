"""The outline of the ingress: which controls a program has, and in what order.

Each step becomes one line of the top-level `apply`, and one file of the generated program.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from racksched.codegen.plan import Plan


@dataclass(frozen=True)
class Step:
    """A control, made from the template `file`. `purpose` is the comment on its line."""

    file: str
    purpose: str
    does_io: bool = False  # it needs the architecture's metadata, to send or to drop

    @property
    def control(self) -> str:
        """The control's name in P4."""
        return self.file.title().replace("_", "")

    @property
    def instance(self) -> str:
        """The name of its instance, with which the names of its tables begin."""
        # `select` is a keyword of P4.
        return "choose" if self.file == "select" else self.file


def steps_of(plan: Plan) -> Iterator[Step]:
    """The steps of the plan's program, in the order that a packet meets them."""
    yield Step("classify", "which group, which queue, which packet type", does_io=True)
    if plan.levels:
        yield Step("tree", "a first packet takes a free worker; a reply gives back", does_io=True)
    yield Step("answer", "ARP and ping" if plan.ordinary else "ARP", does_io=True)
    if plan.bridges:
        yield Step("bridge", "the rack's other traffic", does_io=True)
    if plan.load_copies:
        yield Step("load_table", "a reply reports load; a first packet samples it")
    elif plan.candidates:
        yield Step("load_table", "a first packet gets a candidate")
    if plan.minimum:
        yield Step("hint", "the server that reported the least load")
    elif plan.user_policy:
        yield Step("hint", "the user's own policy")
    elif plan.hinted:
        yield Step("hint", "a reply offers an idle worker; a first packet takes it")
    yield Step("select", "the server that a new entry would name")
    yield Step("req_table", "remember, look up or forget the choice")
    yield Step("tally", "count what each server is given, and what it answers")
    yield Step("forward", "rewrite addresses and send", does_io=True)
