"""Refuses a rack whose program would not fit a Tofino, without the minutes that compiling takes.

Each figure comes from compiling with p4c 1.2.5.16. tests/tools/test_limits.py compiles a rack on
either side of each edge. A user's own policy is not counted, since it may hold anything.
"""

from racksched.codegen.plan import Plan
from racksched.codegen.resources import STAGES
from racksched.model.rack import Rack

# Fields that are copied to one another must share a group of 16 containers.
_SERVER_FIELDS = {"tofino": 13, "tofino2": 11}
_STAGE_SLOTS = {"tofino": 1 << 16, "tofino2": 1 << 15}
# The sampling table takes a pipeline stage for about this many rows of two servers.
_ROWS_PER_STAGE = 87_500
# The depth of a program that compares two servers, and of one with a single ReqTable stage.
_DEPTH_OF_CHOOSING, _DEPTH_OF_REMEMBERING = 8, 6
# A stock packet's role takes longer to find.
_STAGES_TO_CLASSIFY_DATAGRAMS = 2


def _stages_to_compare(candidates: int) -> int:
    """Stages beyond those that comparing two candidates takes: one for each two more."""
    return min(max(candidates - 1, 0) // 2, 4)


def _stages_for_rows(plan: Plan) -> int:
    """Stages beyond the one that every sampling table takes."""
    # A row is its key and its candidates, and the key is as wide as about six of those.
    width = (max(plan.candidates, 2) + 6) / 8
    return max(round(plan.groups * plan.buckets * width / _ROWS_PER_STAGE) - 1, 0)


def _depth(plan: Plan) -> int:
    """Estimate the pipeline stages.

    The ReqTable's keys are looked up while the server is chosen, so the longer of the two decides.
    """
    choosing = max(_stages_to_compare(plan.candidates), plan.levels - 2)
    # A hand-back's count joins the choice only once the last comparison has been made.
    choosing = max(choosing + plan.hand_backs, plan.hinted)
    if len(plan.stage_sizes) > 4:  # so many crowd the stages that they share with the choice
        choosing += 2 if plan.candidates > 7 else 1
    remembering = len(plan.stage_sizes) - 1
    if plan.datagrams and plan.counts_in_second_pass:
        remembering += 1  # Forward must wait to hear whether the packet goes round again.
    depth = max(_DEPTH_OF_CHOOSING + choosing, _DEPTH_OF_REMEMBERING + remembering)
    classifying = _STAGES_TO_CLASSIFY_DATAGRAMS if plan.datagrams else 0
    return classifying + depth + _stages_for_rows(plan)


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
    stages = len(plan.stage_sizes)
    others = stages + plan.hinted + plan.hand_backs + plan.counts_in_second_pass
    room = _SERVER_FIELDS[target] - others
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
        key, way_out = "req_table", "use fewer req_table.stages, or a smaller k"
        if _stages_for_rows(plan):
            key = "localities"
            way_out = f"its {plan.groups * plan.buckets} rows call for fewer services or localities"
        elif plan.levels:
            way_out = "use fewer req_table.stages, or fewer servers"
        raise rack.error(
            key,
            f"this program needs {depth} pipeline stages, but a {chip} has {STAGES[chip]}; "
            + way_out,
        )


def may_not_fit(plan: Plan, chip: str) -> bool:
    """Whether an accepted plan needs the chip's last stage, by an estimate that may be one out."""
    return chip in STAGES and _depth(plan) >= STAGES[chip]
