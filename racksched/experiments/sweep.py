"""Latency against load or any other number, from the simulator or the testbed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

from racksched.base.parallel import Progress
from racksched.codegen.policy_needs import POLICY_KEYS
from racksched.errors import InputError, unknown_name
from racksched.experiments import tables
from racksched.experiments.plot import Limits, Panel, draw_on, latency_panel
from racksched.experiments.points import Point, point_of
from racksched.experiments.runners import Runner, task
from racksched.experiments.scenario import Keys, loaded
from racksched.experiments.seeds import combined, interval_of
from racksched.experiments.slo import Slo, for_rack
from racksched.experiments.study import Case, each_seed
from racksched.model.rack import Rack

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

    from racksched.testbed.run import RunOptions

# Closer together where the curves turn upwards.
LOADS = (
    *(percent / 100 for percent in range(10, 90, 5)),
    *(0.88, 0.9, 0.92, 0.94, 0.96, 0.98, 0.99),
)
TESTBED_LOADS = (0.3, 0.5, 0.7, 0.85)
ALL_REQUESTS = "All requests"
_PERCENTILE_IN = {"p50_us": 50.0, "p90_us": 90.0, "p99_us": 99.0, "p999_us": 99.9}


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `racksched.sweep` returns: a point for each policy, load and varied value."""

    format: ClassVar[int] = 1
    points: tuple[Point, ...]
    axis: str  # the column that the curves run along
    slos: tuple[Slo, ...]
    seed: int
    seeds: int
    version: str
    workloads: dict[str, dict[str, Any]]
    warnings: tuple[str, ...]
    rack: Rack  # of the first curve

    def __repr__(self) -> str:
        curves = list(dict.fromkeys(point.curve for point in self.points))
        return f"Sweep({len(self.points)} points along {self.axis}, curves={curves})"

    def rows(self, by_panel: bool = False) -> list[tables.Row]:
        """A row for each point, and then for each class of it if there are several.

        A class's rows are told from the whole's by `panel` if `by_panel`, and else by `curve`.
        """
        rows = [p.row(p.traffic, ALL_REQUESTS if by_panel else None) for p in self.points]
        for name in self.classes:
            for point in self.points_of(name):
                if by_panel:
                    rows.append(point.row(name, panel=name))
                else:
                    rows.append(replace(point, curve=f"{point.curve}: {name}").row(name))
        return rows

    def to_frame(self) -> "pandas.DataFrame":
        """Return the rows of the sweep's CSV."""
        return tables.to_frame(self.rows())

    def to_json(self) -> dict[str, Any]:
        """Return what `sweep --json` prints, but for the names of its files."""
        plain = ("format", "axis", "seed", "seeds", "version", "workloads", "warnings")
        points = [point.to_json() for point in self.points]
        return {key: getattr(self, key) for key in plain} | {"points": points}

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        x: str | None = None,
        y: str = "p99_us",
        traffic: str | None = None,
        xlim: Limits | None = None,
        ylim: Limits | None = None,
    ) -> "Axes":
        """Draw the column `y` against `x`, for one class or all requests, and return the axes."""
        return draw_on(ax, self._panel(traffic or "", traffic, x, y, ylim).within(xlim, ylim))

    def panels(self, title: str, y: str, ylim: Limits | None) -> list[Panel]:
        """A panel for all requests, under `title`, and one for each class if there are several."""
        own = [self._panel(name, name, None, y, ylim) for name in self.classes]
        return [self._panel(title, None, None, y, ylim), *own]

    @property
    def classes(self) -> list[str]:
        """The names of the classes of traffic, or none if there is only one."""
        names = list(dict.fromkeys(name for point in self.points for name in point.classes))
        return names if len(names) > 1 else []

    def points_of(self, traffic: str | None) -> list[Point]:
        """The points of one class, or of all requests. Raises `InputError` if it is unknown."""
        if traffic is None:
            return list(self.points)
        found = [
            replace(point.classes[traffic], parameters=point.parameters)
            for point in self.points
            if traffic in point.classes
        ]
        if not found:
            raise InputError(unknown_name("class", traffic, self.points[0].classes))
        return found

    def _panel(
        self, title: str, traffic: str | None, x: str | None, y: str, ylim: Limits | None
    ) -> Panel:
        drawn = (traffic, _PERCENTILE_IN.get(y))
        limit = next((s.limit_us for s in self.slos if (s.traffic, s.percentile) == drawn), None)
        top = (ylim and ylim[1]) or 1.5 * (limit or 0)
        panel = latency_panel(title, self.points_of(traffic), x or self.axis, y, top)
        return replace(panel, limit=limit)


def simulate_points(
    cases: Sequence[Case],
    loads: Sequence[Keys],
    axis: str,
    slos: Sequence[Slo],
    seeds: int,
    runner: Runner,
    tell: Progress,
) -> list[Point]:
    """Simulate each case at each of `loads`, which are keys that give a load or a rate."""
    from racksched.experiments.max_load import measuring, meets
    from racksched.simulator.run import simulate

    spots = [(case, loaded(case.rack, load)) for case in cases for load in loads]
    limits = [for_rack(slos, rack) for _, rack in spots]
    tasks = {
        (number, settings.seed): task(simulate, rack, settings)
        for number, (case, rack) in enumerate(spots)
        for settings in each_seed(measuring(case.settings, slos), seeds)
    }
    results = runner.run(tasks, tell)
    points = []
    for number, (case, _) in enumerate(spots):
        result = combined([results[number, each.seed] for each in each_seed(case.settings, seeds)])
        met = all(meets(result, slo) for slo in limits[number]) if slos else None
        point = point_of(case.label_without(axis), result)
        points.append(replace(point, meets_slo=met, parameters=case.parameters(seeds)))
    return points


def measure_points(
    cases: Sequence[Case],
    loads: Sequence[Keys],
    axis: str,
    seeds: int,
    options: "RunOptions",
    tell: Progress,
) -> list[Point]:
    """Run each point on the testbed, one at a time, since runs that shared cores would be slow."""
    from racksched.codegen.plan import plan_for
    from racksched.testbed.run import run_rack

    for case in cases:
        plan_for(case.rack)  # This refuses a baseline before the first run, and not after it.
    spots = [(case, loaded(case.rack, load)) for case in cases for load in loads]
    points: list[Point] = []
    for case, rack in spots:
        runs = []
        for settings in each_seed(case.settings, seeds):
            figures = run_rack(rack, replace(options, seed=settings.seed)).to_json()
            runs.append(_measured(case.label_without(axis), rack, figures, options.duration))
            tell((len(points) + len(runs) / seeds) / len(spots))
        parameters = case.parameters(seeds) | {"requests": None, "duration_s": options.duration}
        points.append(replace(_across_seeds(runs), parameters=parameters))
    return points


def _measured(curve: str, rack: Rack, figures: Mapping[str, Any], duration: float) -> Point:
    scale, load = figures["time_scale"], round(sum(each.load for each in rack.traffic), 9)

    def point(own: Mapping[str, Any], offered_rps: float) -> Point:
        def unstretched(key: str) -> float | None:
            return own[key] / scale if own.get(key) else None

        return Point(
            curve=curve,
            source=figures["switch"],
            load=load,
            offered_rps=offered_rps,
            throughput_rps=own["completed"] * scale / duration,
            p50_us=unstretched("p50_us"),
            p99_us=unstretched("p99_us"),
            p99_low_us=None,
            p99_high_us=None,
            overloaded=load >= 1 or bool(own["refused"] or own["lost"]),
            p90_us=unstretched("p90_us"),
            p999_us=unstretched("p999_us"),
            mean_us=unstretched("mean_us"),
            **{key: own[key] for key in POLICY_KEYS if key in own},
        )

    classes = {t.name: point(figures["classes"][t.name], rack.rate_rps(t)) for t in rack.traffic}
    return replace(point(figures, sum(map(rack.rate_rps, rack.traffic))), classes=classes)


def _across_seeds(runs: Sequence[Point]) -> Point:
    low, high = interval_of([run.p99_us for run in runs]) or (None, None)
    classes = {name: _across_seeds([run.classes[name] for run in runs]) for name in runs[0].classes}
    return replace(combined(runs), p99_low_us=low, p99_high_us=high, classes=classes)
