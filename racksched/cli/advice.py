"""Advice that `generate` and `run` give about a rack that is valid, but likely to disappoint."""

from racksched.cli.display import note
from racksched.codegen.custom import unchecked
from racksched.codegen.generate import Program
from racksched.codegen.limits import may_not_fit
from racksched.model.rack import Rack

# These take no account of a RackSched server's size. For stock servers, every policy does.
_BLIND_TO_SIZE = ("power-of-k", "shortest", "round-robin", "random", "hash")
# At 1.75, power-of-k already loses a tenth of the ideal max load or more; see docs/results.md.
_UNEQUAL = 1.5


def advise_on_policy(rack: Rack) -> None:
    """Point to `compare` if the rack's policy treats alike servers that are far from it."""
    if rack.policy not in _BLIND_TO_SIZE or rack.custom_select:
        return
    for service in rack.own_services:
        sizes = [each.capacity for each in rack.servers if each.name in service.servers]
        if max(sizes) >= _UNEQUAL * min(sizes):
            note(
                f"the largest server can do {max(sizes) / min(sizes):.3g} times the work of the "
                f"smallest, and {rack.policy} treats them alike; least-outstanding or idle-first "
                "may carry far more, and `racksched compare` shows how much"
            )
            return


def advise_on_fit(rack: Rack, program: Program) -> None:
    """Point to `compile` if the generator cannot be sure that the program fits its Tofino."""
    if doubt := unchecked(rack):
        note(f"the policy file is unchecked: {doubt}")
    elif may_not_fit(program.plan, program.chip):
        note(f"this may take every stage of a {program.chip}; `racksched compile` says if it fits")
