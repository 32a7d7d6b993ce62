"""One simulated rack: at its own load or at its max load, with one seed or several."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from racksched.base.parallel import Progress
from racksched.base.version import __version__
from racksched.errors import InputError, unknown_name
from racksched.experiments import inputs, over_time, plot, tables
from racksched.experiments.max_load import find_max_load, measured_us, measuring, meets
from racksched.experiments.runners import Runner, task
from racksched.experiments.seeds import Interval, combined, interval_of
from racksched.experiments.slo import Slo
from racksched.experiments.study import each_seed
from racksched.experiments.trace import trace_file
from racksched.model.rack import Rack
from racksched.model.trace import Window
from racksched.simulator.program import module_for
from racksched.simulator.results import Result, Summary
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.timeline import Recorder
from racksched.simulator.traffic import remarks

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_SEARCH_KEYS = ("max_load", "max_load_interval", "max_rate_rps", "idle_p99_us", "limit_us")
_ACROSS_SEEDS = ("throughput_rps", "mean_us", "p50_us", "p90_us", "p99_us", "p999_us")


@dataclass(frozen=True)
class Verdict(Slo):
    """A limit, with what the run measured against it."""

    measured_us: float | None = None
    met: bool = False


@dataclass(frozen=True, kw_only=True, repr=False)
class Simulation(Result):
    """What `racksched.simulate` returns. Its attributes are the keys of `simulate --json`.

    With several seeds, counts are totals, figures are means, and intervals are across the seeds.
    `max_load` and the four attributes after it are None unless there was a search.
    """

    format: ClassVar[int] = 1
    policy: str
    seed: int
    seeds: int
    version: str
    parameters: inputs.Parameters
    workloads: dict[str, dict[str, Any]]
    max_load: float | None = None
    max_load_interval: Interval | None = None  # across seeds
    max_rate_rps: float | None = None
    idle_p99_us: float | None = None
    limit_us: float | None = None
    slos: tuple[Verdict, ...]
    intervals: dict[str, Interval | None]  # of each figure across seeds; empty with one seed
    runs: tuple[Result, ...]  # one for each seed
    warnings: tuple[str, ...]
    rack: Rack  # at the load that was simulated
    _record: Callable[[], list[Window]] = field(compare=False)

    def __repr__(self) -> str:
        shown = ("policy", "load", "max_load", "throughput_rps", "p50_us", "p99_us", "overloaded")
        values = ((key, getattr(self, key)) for key in shown)
        return f"Simulation({', '.join(f'{k}={v!r}' for k, v in values if v is not None)}, ...)"

    @cached_property
    def timeline(self) -> list[Window]:
        """The first seed's run, cut into windows of time. It is simulated again when first read."""
        return self._record()

    def to_json(self) -> dict[str, Any]:
        """Return what `simulate --json` prints."""
        own = ("policy", "seed", "seeds", "version", "parameters", "workloads", "intervals")
        searched = _SEARCH_KEYS if self.max_load is not None else ()
        runs = self.runs if self.seeds > 1 else ()
        return {
            "format": self.format,
            **{key: getattr(self, key) for key in own},
            **Result(**_fields_of(self, Result)).to_json(),
            **{key: getattr(self, key) for key in searched},
            "slos": [asdict(each) for each in self.slos],
            "runs": [each.to_json() for each in runs],
            "warnings": list(self.warnings),
        }

    def to_frame(self) -> "pandas.DataFrame":
        """Return a row for each class of traffic, and one for all together if there are several."""
        searched = {key: getattr(self, key) for key in _SEARCH_KEYS if self.max_load is not None}
        whole = tables.flattened(_fields_of(self, Result) | searched)
        if len(self.classes) == 1:
            rows = [{"class": next(iter(self.classes))} | whole]
        else:
            rows = [{"class": tables.TOGETHER} | whole]
            for name, each in self.classes.items():
                figures = tables.flattened(_fields_of(each, Summary))
                rows.append({"class": name, "load": self.load} | figures)
        return tables.to_frame([row | self.parameters for row in rows])

    def plot(
        self,
        ax: "Axes | None" = None,
        what: str = "latency",
        *,
        xlim: plot.Limits | None = None,
        ylim: plot.Limits | None = None,
    ) -> "Axes":
        """Draw `latency`, each server's `load`, or `throughput` over time, and return the axes."""
        panels = over_time.panels_of(self.timeline, self.rack)
        if what not in panels:
            raise InputError(unknown_name("plot", what, panels))
        return plot.draw_on(ax, panels[what].within(xlim, ylim))


def _fields_of(record: object, kind: type[Summary]) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(kind)}


def run_simulation(
    rack: Rack,
    settings: Settings,
    *,
    slos: Sequence[Slo],
    search: bool,
    seeds: int,
    runner: Runner,
    trace: Path | None,
    force: bool,
    tell: Progress,
) -> Simulation:
    """Simulate `rack`, or `search` for its max load. `trace` gets the first seed's requests."""
    settings = measuring(settings, slos)
    repeats = each_seed(settings, seeds)
    module = module_for(rack)

    def repeat(experiment: Callable[..., Any]) -> list[Any]:
        if seeds == 1:  # This reports its progress as it goes, and not only when it ends.
            return [experiment(rack, settings, tell, module=module)]
        tasks = {each.seed: task(experiment, rack, each) for each in repeats}
        return list(runner.run(tasks, tell).values())

    found: dict[str, Any] = {}
    runs: list[Result] = []
    if search:
        searches = repeat(partial(find_max_load, slos=slos))
        runs = [each.result for each in searches]
        loads = [each.max_load for each in searches]
        found = {
            "max_load": sum(loads) / seeds,
            "max_load_interval": interval_of(loads),
            "max_rate_rps": sum(each.max_rate_rps for each in searches) / seeds,
            "idle_p99_us": searches[0].idle_p99_us,
            "limit_us": searches[0].limit_us,
        }
        rack = searches[0].rack
    elif seeds > 1 or not trace:
        runs = repeat(simulate)
    if trace:
        with trace_file(trace, force) as add:
            traced = simulate(rack, settings, tell, module=module, trace=add)
        runs = runs or [traced]
    result = combined(runs)
    across = {key: interval_of([getattr(run, key) for run in runs]) for key in _ACROSS_SEEDS}
    verdicts = (
        Verdict(**asdict(slo), measured_us=measured_us(result, slo), met=meets(result, slo))
        for slo in slos
    )
    return Simulation(
        **_fields_of(result, Result),
        **found,
        policy=rack.policy,
        seed=settings.seed,
        seeds=seeds,
        version=__version__,
        parameters=inputs.parameters_of(rack, settings, seeds),
        workloads=inputs.workloads_of(rack),
        slos=tuple(verdicts),
        intervals=across if seeds > 1 else {},
        runs=tuple(runs),
        warnings=(*warnings_for(rack, settings), *inputs.parameter_warnings([rack])),
        rack=rack,
        _record=partial(_windows, rack, settings, module),
    )


def warnings_for(rack: Rack, settings: Settings) -> list[str]:
    """All that a user should know before trusting a simulation of `rack`."""
    return [
        *inputs.file_warnings(rack),
        *inputs.short_run_warnings(rack, settings),
        *remarks(rack, settings),
    ]


def _windows(rack: Rack, settings: Settings, module: Any) -> list[Window]:
    recorder = Recorder()
    simulate(rack, settings, module=module, timeline=recorder)
    return list(recorder.windows)
