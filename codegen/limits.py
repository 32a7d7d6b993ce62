"""What fits a Tofino."""

from racksched.codegen.plan import Plan
from racksched.rack import Rack


def check_fits(rack: Rack, plan: Plan, target: str) -> None:
    pass
