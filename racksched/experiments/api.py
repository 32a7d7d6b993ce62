"""`simulate`, `sweep` and `compare`, which both Python programs and the command line call.

Each takes a rack file's path, a rack from `load_rack`, or neither, and then keywords:

- any top-level key of a rack file, such as `servers=8` or `policy="mine.p4.j2"`;
- a deeper key by its path, as in `**{"servers.s1.speed": 0.5}`, or by a short name: `workload`,
  `arrivals`, `packets`, `discipline`, `quantum` or `max_queue`;
- `load`, as a fraction of capacity, or `rate`, in requests a second;
- the simulator's `requests`, `seed`, `loss`, `jbsq_bound` and `baseline_clients`.

Bad input raises `InputError`, and doubtful input gives an `InputWarning`. Ctrl-C, or a notebook's
stop button, ends the work within a second or so.
"""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from racksched.base.parallel import Progress
from racksched.base.version import __version__
from racksched.codegen.plan import MAX_SHORTEST
from racksched.errors import InputError, require_extra, unknown_name
from racksched.experiments import inputs, scenario
from racksched.experiments.points import Point
from racksched.experiments.runners import Runner, runner
from racksched.experiments.scenario import Keys, RackLike, as_node
from racksched.experiments.slo import Slo, SloLike, for_rack, parse_slos
from racksched.experiments.study import Case, Study, each_seed, is_many
from racksched.experiments.sweep import (
    LOADS,
    TESTBED_LOADS,
    Sweep,
    measure_points,
    simulate_points,
)
from racksched.experiments.trace import check_trace_path
from racksched.model.arrivals import ClosedLoop
from racksched.model.rack import BASELINES, POLICIES, Rack
from racksched.rackfile.nodes import Node
from racksched.rackfile.schema import LOAD
from racksched.simulator.settings import Settings

if TYPE_CHECKING:
    from racksched.experiments.compare import Comparison
    from racksched.experiments.simulation import Simulation

SOURCES = ("simulator", "testbed")
SWEEP_REQUESTS = 500_000
SWEEP_POLICIES = ("random", "power-of-k", "idle-first")
Policies = Iterable[str | os.PathLike[str] | Node]
Varied = Mapping[str, Iterable[object]]


class InputWarning(UserWarning):
    """The experiment ran, but its input may not be what was meant."""


def simulate(
    rack: RackLike = None,
    *,
    slo: SloLike | None = None,
    find_max_load: bool = False,
    seeds: int = 1,
    trace: str | os.PathLike[str] | None = None,
    force: bool = False,
    jobs: int | None = None,
    progress: bool | Progress = True,
    **keys: object,
) -> "Simulation":
    """Simulate one rack, and return its latencies and throughput.

    `find_max_load` searches for the highest load that meets `slo`, such as "2ms", "p99.9=5ms" or
    ["get=1ms", "scan=20ms"]. An `slo` with no `load` or `rate` implies the search. `seeds` repeats
    the run, `jobs` at a time. `trace` is a CSV to write with a row for each request, which replaces
    only an earlier trace unless `force` is set. `progress` may be a function of the fraction done.
    """
    for key, value in keys.items():
        if key in ("load", "rate", "k", "policy") and is_many(value):
            raise InputError(f"argument {key}: simulate takes one value; use sweep to try several")
    given = scenario.as_keys(keys)
    built = scenario.rack_with(scenario.description_of(rack), given)
    settings = scenario.settings_with(given, Settings.requests)
    slos = for_rack(_slos(slo), built)
    search = find_max_load or (bool(slos) and not {"load", "rate"} & given.keys())
    if search and not find_max_load and _is_closed(built):
        search = False  # A closed loop has no load to search for, so it is only judged.
    each_seed(settings, seeds)
    if trace:
        check_trace_path(Path(trace), force)
    require_extra("numba", "simulator")
    from racksched.experiments.simulation import run_simulation

    with runner(jobs, None) as cores, _shown(progress, f"Simulating {built.policy}") as tell:
        result = run_simulation(
            built,
            settings,
            slos=slos,
            search=search,
            seeds=seeds,
            runner=cores,
            trace=Path(trace) if trace else None,
            force=force,
            tell=tell,
        )
    _warn(result.warnings)
    return result


def sweep(
    rack: RackLike = None,
    *,
    policies: Policies | None = None,
    loads: Iterable[float | Node] | None = None,
    rates: Iterable[float | str | Node] | None = None,
    vary: Varied | None = None,
    slo: SloLike | None = None,
    seeds: int = 1,
    source: str = "simulator",
    switch: str = "auto",
    endpoints: str | None = None,
    duration: float = 10,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool | Progress = True,
    **keys: object,
) -> Sweep:
    """Measure latency for each policy, at each load or rate, and for each varied value.

    A keyword with a list is varied, as in `k=[2, 3, 4]`. So is each key of `vary`, which suits
    paths, and keys such as `workers` whose value may itself be a list. With one load and a varied
    number, the curves run along that number. With `source="testbed"`, each point is a run of
    `duration` seconds on `switch`. `cluster` is the address of a Dask scheduler.
    """
    if source not in SOURCES:
        raise InputError(unknown_name("source", source, SOURCES))
    simulated, slos = source == "simulator", _slos(slo)
    listed = {"policy": policies, "load": loads, "rate": rates}
    study = _study(rack, keys, vary, listed, SWEEP_REQUESTS)
    chosen, spots = study.take("policy"), _loads(study)
    if not chosen:
        own = study.own_rack()
        usual = _fitting([*SWEEP_POLICIES, "global"] if simulated else SWEEP_POLICIES, own)
        if own.policy_file or (own.stock_services and own.policy not in usual):
            usual.insert(0, study.own_policy())
        chosen = _named([tuned] if (tuned := study.tuned_policy()) else usual)
    if not spots:
        closed = _is_closed(study.own_rack())
        spots = [{}] if closed else _at(LOADS if simulated else TESTBED_LOADS)
    along = _axis_key(study) if len(spots) == 1 else None
    axis = study.column_of(along)[0] if along else "offered_rps" if "rate" in spots[0] else "load"
    cases = study.cases(chosen, always_vary=along)
    if not simulated:
        _refuse_on_a_testbed(cases, cluster, slos)
    with _shown(progress, f"Sweeping {len(cases) * len(spots)} points") as tell:
        if simulated:
            require_extra("numba", "simulator")
            with runner(jobs, cluster) as workers:
                result = _simulated_sweep(cases, spots, axis, slos, seeds, workers, tell)
        else:
            from racksched.testbed.run import RunOptions

            options = RunOptions(switch, duration, endpoints=endpoints)
            points = measure_points(cases, spots, axis, seeds, options, tell)
            result = _sweep_of(cases, points, axis, (), seeds, inputs.file_warnings(cases[0].rack))
    _warn(result.warnings)
    return result


def compare(
    rack: RackLike = None,
    *,
    policies: Policies | None = None,
    vary: Varied | None = None,
    slo: SloLike | None = None,
    seeds: int = 1,
    curves: bool = False,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: bool | Progress = True,
    **keys: object,
) -> "Comparison":
    """Find each policy's max load under `slo`, rank them, and say which cannot be told apart.

    Without `policies`, every policy and baseline is tried. The rack's own policy file is always
    among them. Values are varied as in `sweep`. `curves` also measures latency against load.
    """
    slos = _slos(slo)
    study = _study(rack, keys, vary, {"policies": policies}, Settings.requests)
    for given in (*study.take("load"), *study.take("rate")):
        raise given.error("compare searches for each policy's max load; leave it out")
    chosen = study.take("policies") + study.varied.pop("policy", [])
    own = study.own_rack()
    if not chosen:
        tuned = study.tuned_policy()
        chosen = _named([tuned] if tuned else _fitting(POLICIES + BASELINES, own))
    if (own.policy_file or "policy" in study.keys) and not own.custom_select:
        chosen += _named([study.own_policy()])
    # The rack's own policy is run just as the rack has it.
    tracking_for = ["power-of-k", "shortest", study.own_kind()]
    cases = study.cases(chosen, tracking_for)
    cases += study.template_cases(taken={case.policy for case in cases})
    require_extra("numba", "simulator")
    from racksched.experiments.compare import IDEAL, compare_cases

    ideals = [study.under(case, IDEAL) for case in cases]
    with (
        runner(jobs, cluster) as workers,
        _shown(progress, f"Comparing {len(cases)} policies") as tell,
    ):
        share = 0.5 if curves else 1.0
        result = compare_cases(cases, ideals, slos, seeds, workers, lambda done: tell(share * done))
        result = replace(result, warnings=tuple(_warnings(cases, slos)))
        if curves:
            drawn = _simulated_sweep(
                cases, _at(LOADS), "load", slos, seeds, workers, lambda done: tell((1 + done) / 2)
            )
            result = replace(result, curves=drawn)
    _warn(result.warnings)
    return result


def _slos(written: SloLike | None) -> tuple[Slo, ...]:
    try:
        return () if written is None else parse_slos(written)
    except InputError as error:
        raise InputError(f"slo: {error}") from None


def _study(
    rack: RackLike,
    keys: Mapping[str, object],
    vary: Varied | None,
    listed: Mapping[str, Iterable[object] | None],
    usual_requests: int,
) -> Study:
    """`listed` holds the arguments that are lists by their very name, such as `loads`."""
    varied = dict(vary or {})
    for key, values in listed.items():
        if values is None:
            continue
        values = values.split(",") if isinstance(values, str) else values
        if keys.get(key) is not None or key in varied:
            plural = "policies" if key == "policy" else f"{key}s"
            raise InputError(f"{key} and {plural} say the same thing; give only {plural}")
        varied[key] = values
    return Study(rack, keys, varied, usual_requests)


def _fitting(policies: Iterable[str], rack: Rack) -> list[str]:
    """Leave out of a default list the policies that this rack could not have."""
    unfit = set()
    if len(rack.servers) > MAX_SHORTEST:
        unfit.add("shortest")
    # idle-first and horus go by reports of idle workers, and a stock server reports nothing.
    if not rack.own_services:
        unfit.add("idle-first")
        unfit.add("shortest")  # It would be the same program as least-outstanding.
    if rack.stock_services:
        unfit.add("horus")
    return [name for name in policies if name not in unfit]


def _named(policies: Iterable[str]) -> list[Node]:
    return [as_node("policies", each) for each in policies]


def _at(loads: Iterable[float]) -> list[Keys]:
    return [{"load": as_node("loads", each)} for each in loads]


def _loads(study: Study) -> list[Keys]:
    """The loads or rates that were asked for, from the lowest."""
    loads, rates = study.take("load"), study.take("rate")
    if loads and rates:
        raise rates[0].error("a rate and a load say the same thing; give only one")
    key, kind = ("rate", scenario.RATE) if rates else ("load", LOAD)
    by_value = {kind.parse(node, key): node for node in loads or rates}
    return [{key: by_value[value]} for value in sorted(by_value)]


def _axis_key(study: Study) -> str | None:
    """The last varied key whose values are numbers."""
    for key in reversed(study.varied):
        if not any(isinstance(value, str) for value in study.column_of(key)[1]):
            return key
    return None


def _is_closed(rack: Rack) -> bool:
    """Whether every class is a closed loop, so that the rack has no load to set."""
    return all(isinstance(each.arrivals, ClosedLoop) for each in rack.traffic)


def _refuse_on_a_testbed(cases: Sequence[Case], cluster: str | None, slos: Sequence[Slo]) -> None:
    given = {(c.settings.loss, c.settings.clients, c.settings.jbsq_bound) for c in cases}
    if cluster or slos or given != {(Settings.loss, Settings.clients, Settings.jbsq_bound)}:
        raise InputError(
            "--cluster, --slo, --loss, --clients and --jbsq-bound shape only the simulator; "
            "remove them, or use --source simulator"
        )


def _simulated_sweep(
    cases: Sequence[Case],
    spots: Sequence[Keys],
    axis: str,
    slos: Sequence[Slo],
    seeds: int,
    workers: Runner,
    tell: Progress,
) -> Sweep:
    points = simulate_points(cases, spots, axis, slos, seeds, workers, tell)
    return _sweep_of(cases, points, axis, slos, seeds, _warnings(cases, slos))


def _sweep_of(
    cases: Sequence[Case],
    points: Sequence[Point],
    axis: str,
    slos: Sequence[Slo],
    seeds: int,
    doubts: Sequence[str],
) -> Sweep:
    first = cases[0]
    return Sweep(
        points=tuple(points),
        axis=axis,
        slos=for_rack(slos, first.rack),
        seed=first.settings.seed,
        seeds=seeds,
        version=__version__,
        workloads=inputs.workloads_of(first.rack),
        warnings=tuple(doubts),
        rack=first.rack,
    )


def _warnings(cases: Sequence[Case], slos: Sequence[Slo]) -> list[str]:
    from racksched.experiments.max_load import measuring
    from racksched.experiments.simulation import warnings_for

    found = (warnings_for(case.rack, measuring(case.settings, slos)) for case in cases)
    unread = inputs.parameter_warnings([case.rack for case in cases])
    return [*dict.fromkeys(text for texts in found for text in texts), *unread]


def _warn(doubts: Iterable[str]) -> None:
    for text in doubts:
        warnings.warn(text, InputWarning, stacklevel=3)


@contextmanager
def _shown(progress: bool | Progress, description: str) -> Iterator[Progress]:
    """Yield a function of the fraction done. It draws one line, in a terminal or a notebook."""
    if callable(progress):
        yield progress
        return
    if not progress or not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda _: None
        return
    try:
        yield lambda done: print(
            f"\r{description}: {done:.0%}", end="", file=sys.stderr, flush=True
        )
    finally:
        print("\r" + " " * len(f"{description}: 100%") + "\r", end="", file=sys.stderr, flush=True)
