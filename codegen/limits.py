"""Refuses a rack whose program would not fit a Tofino, without the minutes that compiling takes.

Each figure comes from compiling with p4c 1.2.5.16.
"""

from racksched.codegen.plan import Plan
from racksched.codegen.resources import STAGES
from racksched.model.rack import Rack

# Fields that are copied to one another must share a group of 16 containers.
_SERVER_FIELDS = {"tofino": 13, "tofino2": 11}
_STAGE_SLOTS = {"tofino": 1 << 16, "tofino2": 1 << 15}
_ROWS = 1 << 18
_BASE_DEPTH = 8
# A stock packet's role takes longer to find, and Forward waits to hear whether it goes round again.
_STAGES_TO_COUNT_DATAGRAMS = 3


def _stages_to_compare(candidates: int) -> int:
    """Stages beyond those that comparing two candidates takes."""
    if candidates > 8:
        return 4
    if candidates > 4:
        return 3
    return 1 if candidates > 2 else 0


def _depth(plan: Plan) -> int:
    """Estimate the pipeline stages, to within one in every program that was compiled."""
    choosing = _stages_to_compare(plan.candidates)
    choosing = max(choosing, plan.levels - 2)
    big_tables = 2 if plan.groups * plan.buckets > _ROWS // 2 else 0
    # A hand-back's count joins the choice only once the last comparison has been made.
    choosing += plan.hand_backs
    if plan.datagrams and plan.load_copies:
        choosing += _STAGES_TO_COUNT_DATAGRAMS
    deeper = max(len(plan.stage_sizes) - 3, 0)
    # The ReqTable's keys are looked up while the tree is walked.
    deeper = max(deeper - choosing, 0) if plan.levels else deeper
    return _BASE_DEPTH + max(choosing, plan.hinted) + deeper + big_tables


def chip_of(rack: Rack, target: str) -> str:
    """The chip to compile for: the target, or tofino2m, which is a Tofino 2 with fewer stages."""
    if target == "tofino" and rack.switch.stages not in (None, STAGES[target]):
        raise rack.error("switch", f"a tofino has {STAGES[target]} stages; leave switch.stages out")
    return "tofino2m" if (target, rack.switch.stages) == ("tofino2", STAGES["tofino2m"]) else target


def check_fits(rack: Rack, plan: Plan, target: str) -> None:
    """Raise InputError, with the way out, if the plan is too large for the target."""
    if target == "v1model":
        return
    if plan.stage_sizes[0] > (most := _STAGE_SLOTS[target]):
        raise rack.error(
            "req_table",
            f"a ReqTable stage would have {plan.stage_sizes[0]} slots, but {most} fit "
            f"a {target}; use fewer req_table.slots, or more stages",
        )
    if plan.groups * plan.buckets > _ROWS:
        raise rack.error(
            "localities",
            f"{plan.groups} groups of up to {plan.capacity} servers need "
            f"{plan.groups * plan.buckets} rows, but {_ROWS} fit a {target}; "
            "use fewer services or localities",
        )
    stages = len(plan.stage_sizes)
    room = _SERVER_FIELDS[target] - stages - plan.hinted - 2 * plan.counts_in_second_pass
    if plan.candidates > room:
        key, way_out = "k", f"choose k <= {room}"
        if plan.policy == "shortest":
            key, way_out = "policy", "use power-of-k"
        raise rack.error(
            key,
            f"{plan.policy} would compare {plan.candidates} servers, but beside {stages} ReqTable "
            f"stages {room} fit a {target}; {way_out}, or fewer req_table.stages",
        )
    if (depth := _depth(plan)) > STAGES[chip := chip_of(rack, target)]:
        raise rack.error(
            "req_table",
            f"this program needs {depth} pipeline stages, but a {chip} has {STAGES[chip]}; "
            "use fewer req_table.stages, or " + ("fewer servers" if plan.levels else "a smaller k"),
        )
