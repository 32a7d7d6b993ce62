"""Racks in which every two choices that can go together do so at least once.

The choices are the policy, the tracking, the deployment, the protocol and the target. After adding
one, run `python -m tests.support.pairs`, and put the rows that it prints into pairs.txt.
"""

from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

from racksched import InputError, load_rack
from racksched.codegen.limits import check_fits
from racksched.codegen.plan import plan_for
from racksched.model.rack import DEPLOYMENTS, POLICIES, TARGETS, TRACKING_MODES
from tests.support.stock import DNS, HOST, WEB
from tests.support.tools import ROOT

PROTOCOLS = {
    "racksched": {"name": "own"},
    "racksched-tcp": {"name": "own", "protocol": "tcp"},
    "dns": DNS,
    "udp": {"name": "time", "speaks": "udp", "l4_port": 123},
    "tcp": WEB,
}
POLICY_FILE = ROOT / "examples/last-idle.p4.j2"


class Choices(NamedTuple):
    policy: str
    tracking: str
    deployment: str
    protocol: str
    target: str

    def __str__(self):
        return " ".join(self)

    def keys(self):
        """For `load_rack`."""
        place = HOST if self.deployment == "host" else {"deployment": self.deployment, "servers": 4}
        return place | {
            "policy": str(POLICY_FILE) if self.policy == "file" else self.policy,
            "tracking": self.tracking,
            "services": [PROTOCOLS[self.protocol]],
        }

    def pairs(self):
        return set(combinations(zip(self._fields, self, strict=True), 2))


def is_accepted(choices):
    target = "v1model" if choices.target == "xdp" else choices.target
    try:
        rack = load_rack(**choices.keys())
        check_fits(rack, plan_for(rack, target), target)
    except InputError:
        return False
    return True


def accepted():
    """Every combination that `generate` does not refuse."""
    values = (*POLICIES, "file"), TRACKING_MODES, DEPLOYMENTS, PROTOCOLS, (*TARGETS, "xdp")
    return list(filter(is_accepted, (Choices(*each) for each in product(*values))))


def pairs_in(rows):
    return set().union(*(row.pairs() for row in rows))


def cover(rows):
    """A few of the rows that have all their pairs: each time, the one that adds the most."""
    chosen, missing = [], pairs_in(rows)
    while missing:
        chosen.append(max(rows, key=lambda row: len(row.pairs() & missing)))
        missing -= chosen[-1].pairs()
    return sorted(chosen)


def listed():
    """The rows of pairs.txt. Finding them takes too long to do whenever the tests are collected."""
    lines = Path(__file__).with_name("pairs.txt").read_text().splitlines()
    return [Choices(*line.split()) for line in lines]


if __name__ == "__main__":
    print(*cover(accepted()), sep="\n")
