"""What a user's policy asks of the program around it, and how its counts are reported.

A program gets a clock, a table or a counter only if its policy's template names one. So
`policy_names.with_needs` renders the template once beforehand, and notes them in the plan.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

CHOICES_COUNTER = "hint.choices"
# The keys that `policy_figures` gives.
POLICY_KEYS = ("choice_used", "choice_passed_over", "policy_counts")
_OWN_COUNTERS = "hint.policy."


class Choice(IntEnum):
    """What became of the policy's choice for a request. Each has a cell in `CHOICES_COUNTER`."""

    NONE = 0  # it named no server
    PASSED_OVER = 1  # it named one that is out of the group, or only just warming
    USED = 2


@dataclass(frozen=True)
class PolicyNeeds:
    """The names that a template used. Each tuple is in alphabetical order."""

    inputs: tuple[str, ...] = ()  # such as `now`; `workers` stands for the candidates'
    counters: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()

    @property
    def reads_clock(self) -> bool:
        """Whether the program must read the switch's clock."""
        return "now" in self.inputs or "time_in_rack" in self.inputs

    def workers_tables(self, candidates: int) -> list[str]:
        """The tables that give a server's workers. A Tofino needs one for each lookup."""
        names = ["sender_workers"] if "sender_workers" in self.inputs else []
        if "workers" in self.inputs:
            names += [f"workers_{number}" for number in range(1, candidates + 1)]
        return names

    @property
    def counter_names(self) -> list[str]:
        """Every counter that tells of the policy, by its name in the program."""
        return [CHOICES_COUNTER, *(_OWN_COUNTERS + name for name in self.counters)]


def policy_figures(counters: Mapping[str, Sequence[int]]) -> dict[str, Any]:
    """Turn the cells of `counter_names` into the keys that every report has.

    The two shares are of all new requests, and are None if no policy file has seen one.
    """
    choices = counters.get(CHOICES_COUNTER, ())
    requests = sum(choices)
    counts = {}
    for full_name, cells in counters.items():
        if full_name.startswith(_OWN_COUNTERS):
            name = full_name.removeprefix(_OWN_COUNTERS)
            for index, count in enumerate(cells):
                counts[name if len(cells) == 1 else f"{name}[{index}]"] = count
    return {
        "choice_used": choices[Choice.USED] / requests if requests else None,
        "choice_passed_over": choices[Choice.PASSED_OVER] / requests if requests else None,
        "policy_counts": counts,
    }
