"""Ranks policies by their max load on one rack."""

from collections.abc import Mapping
from dataclasses import dataclass

from racksched.base.parallel import Progress
from racksched.codegen.generate import generate
from racksched.errors import InputError
from racksched.experiments.runners import Runner, task
from racksched.model.rack import BASELINES, Rack
from racksched.simulator.results import Interval
from racksched.simulator.run import bound_max_load
from racksched.simulator.settings import Settings

IDEAL = "global"


@dataclass(frozen=True)
class Standing:
    """Intervals are 95%. The shares are None if even the ideal meets the limit at no load."""

    max_load: float
    max_load_interval: Interval
    share_of_ideal: float | None
    share_of_ideal_interval: Interval | None
    offered_rps: float
    p99_us: float | None
    class_p99_us: dict[str, float | None]
    hand_backs_per_request: float
    runs_on_switch: bool
    why_not: str | None


@dataclass(frozen=True)
class Comparison:
    policies: dict[str, Standing]
    best: str | None
    ideal_max_load: float
    limit_us: float


def obstacle(rack: Rack) -> str | None:
    """Why the rack's own switch could not run its policy."""
    if rack.policy in BASELINES:
        return "a baseline"
    try:
        generate(rack, rack.switch.target)
    except InputError as error:
        return str(error)
    return None


def compare(
    racks: Mapping[str, Rack], ideal: Rack, settings: Settings, runner: Runner, tell: Progress
) -> Comparison:
    everything = {**racks, IDEAL: ideal}
    tasks = {name: task(bound_max_load, rack, settings) for name, rack in everything.items()}
    found = runner.run(tasks, tell)
    most = found[IDEAL][0].max_load
    standings = {}
    for name, rack in racks.items():
        own, (low, high) = found[name]
        # All see the same requests and so err together; the ideal's error is not added.
        shares = (1.0, 1.0) if name == IDEAL or not most else (low / most, high / most)
        why_not = obstacle(rack)
        standings[name] = Standing(
            max_load=own.max_load,
            max_load_interval=(low, high),
            share_of_ideal=own.max_load / most if most else None,
            share_of_ideal_interval=shares if most else None,
            offered_rps=own.result.offered_rps if own.max_load else 0.0,
            p99_us=own.result.first_try_p99_us,
            class_p99_us={key: each.p99_us for key, each in own.result.classes.items()},
            hand_backs_per_request=own.result.hand_backs_per_request,
            runs_on_switch=why_not is None,
            why_not=why_not,
        )
    runnable = [name for name, each in standings.items() if each.runs_on_switch and each.max_load]
    best = min(runnable, key=lambda name: rank(standings[name]), default=None)
    return Comparison(standings, best, most, found[IDEAL][0].limit_us)


def rank(standing: Standing) -> tuple[float, float]:
    """The best sorts first. Of equals, that is the one with the shorter tail."""
    return -standing.max_load, standing.p99_us or 0.0
