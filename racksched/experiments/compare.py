"""Ranks policies by their max load, and says which of them the rack's switch can run."""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

from racksched.base.parallel import Progress
from racksched.base.version import __version__
from racksched.codegen.custom import unchecked
from racksched.codegen.generate import generate
from racksched.errors import InputError
from racksched.experiments import inputs, tables
from racksched.experiments.max_load import RESOLUTION, MaxLoad, bound_max_load, find_max_load
from racksched.experiments.plot import Limits, draw_bars
from racksched.experiments.points import point_of
from racksched.experiments.runners import Runner, task
from racksched.experiments.seeds import Interval, combined, interval_of, margin_of
from racksched.experiments.slo import Slo, for_rack
from racksched.experiments.study import Case, each_seed, label_of
from racksched.experiments.sweep import Sweep
from racksched.model.rack import BASELINES, Rack
from racksched.simulator.settings import Settings

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

IDEAL = "global"


@dataclass(frozen=True)
class Standing:
    """How one policy did. Rates and latencies are those at its max load, and intervals are 95%.

    The shares are None if even the ideal meets the limit at no load.
    """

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
    unchecked: str | None  # why only the chip's own compiler can be sure that it runs
    limit_us: float
    conditions: str  # the varied values that it shares with its rivals, such as "loss=0.01"
    tied_with: tuple[str, ...]  # the rivals that this experiment cannot tell it from
    max_loads: tuple[float, ...]  # one for each seed
    classes: dict[str, tables.Row]
    choice_used: float | None  # these three tell of a policy file
    choice_passed_over: float | None
    policy_counts: dict[str, int]
    parameters: inputs.Parameters


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `racksched.compare` returns. Its attributes are the keys of `compare --json`.

    `best` has the highest max load of those that the switch can run, and `best_under` has the best
    for each of the standings' `conditions`. `ideal_max_load` and `limit_us` are under the first.
    """

    format: ClassVar[int] = 1
    policies: dict[str, Standing]
    best: str | None
    best_under: dict[str, str | None]
    ideal_max_load: float
    limit_us: float
    slos: tuple[Slo, ...]
    seed: int
    seeds: int
    version: str
    workloads: dict[str, dict[str, Any]]
    warnings: tuple[str, ...]
    rack: Rack  # under the first policy
    curves: Sweep | None = None  # each policy's latency against load, if that was asked for

    def __repr__(self) -> str:
        loads = {name: round(self.policies[name].max_load, 3) for name in self.ranking}
        return f"Comparison(best={self.best!r}, max loads={loads})"

    @property
    def ranking(self) -> list[str]:
        """The policies' names, from the best."""
        return sorted(self.policies, key=lambda name: _rank(self.policies[name]))

    def to_json(self) -> dict[str, Any]:
        """Return what `compare --json` prints, but for the names of its files."""
        plain = ("best", "best_under", "ideal_max_load", "limit_us", "seed", "seeds", "version")
        return {
            "format": self.format,
            "policies": {name: asdict(each) for name, each in self.policies.items()},
            **{key: getattr(self, key) for key in (*plain, "workloads", "warnings")},
            "slos": [asdict(each) for each in self.slos],
        }

    def to_frame(self) -> "pandas.DataFrame":
        """Return a row for each policy, from the best, with columns for each class if several."""
        rows = []
        for name in self.ranking:
            standing = self.policies[name]
            row = {"name": name} | tables.flattened(vars(standing))
            row["tied_with"] = "; ".join(standing.tied_with)
            for traffic, figures in standing.classes.items() if len(standing.classes) > 1 else ():
                row |= {f"{traffic}.{key}": value for key, value in figures.items()}
            rows.append(row | standing.parameters)
        return tables.to_frame(rows)

    def plot(self, ax: "Axes | None" = None, *, xlim: Limits | None = None) -> "Axes":
        """Draw each policy's max load as a bar, with its 95% interval, and return the axes."""
        bars = {
            n: (self.policies[n].max_load, self.policies[n].max_load_interval) for n in self.ranking
        }
        return draw_bars(ax, bars, "Max load (fraction of capacity)", xlim)


@dataclass(frozen=True)
class _Found:
    """The searches of one case, one for each seed."""

    searches: list[MaxLoad]
    interval: Interval

    @property
    def loads(self) -> list[float]:
        return [each.max_load for each in self.searches]

    @property
    def max_load(self) -> float:
        return statistics.fmean(self.loads)


def obstacle(rack: Rack) -> str | None:
    """Why the rack's own switch could not run its policy, or None if we know of no reason."""
    if rack.policy in BASELINES:
        return "a baseline"
    try:
        generate(rack, rack.switch.target)
    except InputError as error:
        return str(error)
    return None


def compare_cases(
    cases: Sequence[Case],
    ideals: Sequence[Case],
    slos: Sequence[Slo],
    seeds: int,
    runner: Runner,
    tell: Progress,
) -> Comparison:
    """Find the max load of each case, and of its ideal, which is the one at the same place."""
    found = _search([*cases, *ideals], slos, seeds, runner, tell)
    own = {case.label: found[case.rack, case.settings] for case in cases}
    standings = {}
    for case, ideal in zip(cases, ideals, strict=True):
        rivals = (c.label for c in cases if c is not case and c.conditions == case.conditions)
        tied = tuple(name for name in rivals if _are_tied(own[case.label], own[name]))
        standing = _standing(case, own[case.label], found[ideal.rack, ideal.settings], seeds)
        standings[case.label] = replace(standing, tied_with=tied)
    conditions = dict.fromkeys(each.conditions for each in standings.values())
    first, first_ideal = cases[0], found[ideals[0].rack, ideals[0].settings]
    return Comparison(
        policies=standings,
        best=_best(standings),
        best_under={
            label: _best({n: each for n, each in standings.items() if each.conditions == label})
            for label in conditions
        },
        ideal_max_load=first_ideal.max_load,
        limit_us=first_ideal.searches[0].limit_us,
        slos=for_rack(slos, first.rack),
        seed=first.settings.seed,
        seeds=seeds,
        version=__version__,
        workloads=inputs.workloads_of(first.rack),
        warnings=(),
        rack=first.rack,
    )


def _search(
    cases: Sequence[Case], slos: Sequence[Slo], seeds: int, runner: Runner, tell: Progress
) -> dict[tuple[Rack, Settings], _Found]:
    """One run's interval comes from its batches. That of several comes from their spread."""
    distinct = list(dict.fromkeys((case.rack, case.settings) for case in cases))
    search = bound_max_load if seeds == 1 else find_max_load
    tasks = {
        (number, each.seed): task(partial(search, slos=for_rack(slos, rack)), rack, each)
        for number, (rack, settings) in enumerate(distinct)
        for each in each_seed(settings, seeds)
    }
    results: dict[tuple[int, int], Any] = runner.run(tasks, tell)
    found = {}
    for number, (rack, settings) in enumerate(distinct):
        runs = [results[number, each.seed] for each in each_seed(settings, seeds)]
        if seeds == 1:
            only, interval = runs[0]
            found[rack, settings] = _Found([only], interval)
        else:
            low, high = interval_of([each.max_load for each in runs]) or (0.0, 1.0)
            # Each search stops up to one step below the true max load.
            found[rack, settings] = _Found(runs, (low, min(high + RESOLUTION, 1.0)))
    return found


def _are_tied(one: _Found, other: _Found) -> bool:
    """Whether the gap between two max loads could be chance."""
    if len(one.loads) == 1:
        return one.interval[0] < other.interval[1] and other.interval[0] < one.interval[1]
    # A seed gives both policies the same requests, so their differences vary less than they do.
    gaps = [a - b for a, b in zip(one.loads, other.loads, strict=True)]
    return abs(statistics.fmean(gaps)) <= max(margin_of(gaps), RESOLUTION)


def _standing(case: Case, own: _Found, ideal: _Found, seeds: int) -> Standing:
    result = combined([each.result for each in own.searches])
    most, (low, high) = ideal.max_load, own.interval
    # All see the same requests and so err together, which is why the ideal's error is not added.
    shares = (1.0, 1.0) if case.policy == IDEAL or not most else (low / most, high / most)
    why_not = obstacle(case.rack)
    classes = {}
    for name in result.classes:
        figures = point_of(case.label, result, name).figures()
        classes[name] = {
            key: each for key, each in figures.items() if key.endswith(("_us", "_rps"))
        }
        if not own.max_load:
            classes[name] |= {"offered_rps": 0.0, "throughput_rps": 0.0}
    return Standing(
        max_load=own.max_load,
        max_load_interval=own.interval,
        share_of_ideal=own.max_load / most if most else None,
        share_of_ideal_interval=shares if most else None,
        offered_rps=statistics.fmean(each.max_rate_rps for each in own.searches),
        p99_us=result.first_try_p99_us,
        class_p99_us={name: each.p99_us for name, each in result.classes.items()},
        hand_backs_per_request=result.hand_backs_per_request,
        runs_on_switch=why_not is None,
        why_not=why_not,
        unchecked=None if why_not else unchecked(case.rack),
        limit_us=own.searches[0].limit_us,
        conditions=label_of(case.conditions),
        tied_with=(),
        max_loads=tuple(own.loads),
        classes=classes,
        choice_used=result.choice_used,
        choice_passed_over=result.choice_passed_over,
        policy_counts=result.policy_counts,
        parameters=case.parameters(seeds),
    )


def _best(standings: dict[str, Standing]) -> str | None:
    runnable = [name for name, each in standings.items() if each.runs_on_switch and each.max_load]
    return min(runnable, key=lambda name: _rank(standings[name]), default=None)


def _rank(standing: Standing) -> tuple[float, float]:
    """The best sorts first. Of equals, that is the one with the shorter tail."""
    return -standing.max_load, standing.p99_us or 0.0
