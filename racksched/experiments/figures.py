"""Redraws the paper's evaluation. Each figure is a picture, its points and its max loads.

`paper` says which racks each figure shows. This module simulates them and lays out the results.
To add a figure, write its charts there, and give it a name in `FIGURES` here.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from racksched.base.parallel import Progress
from racksched.compiler.back.llvm import Module
from racksched.experiments import paper
from racksched.experiments.inputs import parameters_of
from racksched.experiments.max_load import MaxLoad, find_max_load
from racksched.experiments.paper import COMPARED, Chart, Curve, one_queue, rack_of
from racksched.experiments.plot import Limits, Panel, Series, latency_panel, render
from racksched.experiments.points import Point, point_of
from racksched.experiments.runners import Runner, task
from racksched.experiments.sweep import LOADS
from racksched.experiments.tables import Row, to_csv
from racksched.model.rack import Rack
from racksched.simulator.results import Result
from racksched.simulator.run import simulate
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us

Case = tuple[Rack, Settings]

# What follows a figure's name in the files of its max loads and its knees.
SIDE_TABLES = ("-max-load.csv", "-knees.csv")
_SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_HIGH_LOADS = tuple(tenths / 10 for tenths in range(1, 11))
# A curve ends once its p99 is this many times its first, far above the top of any plot.
_FAR_OFF = 6
# The paper judges a curve by where it turns upwards, which we take to be this many times idle.
_KNEE = 3


@dataclass(frozen=True)
class Drawing:
    """One figure's panels, and the rows of its three tables."""

    panels: list[Panel]
    points: list[Row]
    max_loads: list[Row]
    knees: list[Row] = field(default_factory=list)

    def files(
        self, name: str, kind: str, xlim: Limits | None = None, ylim: Limits | None = None
    ) -> dict[str, str | bytes]:
        """Return the content of each file of the figure called `name`, by the file's name."""
        panels = [panel.within(xlim, ylim) for panel in self.panels]
        files: dict[str, str | bytes] = {
            f"{name}.{kind}": render(f"{FIGURES[name][0]} (simulated)", panels, kind),
            f"{name}.csv": to_csv(self.points),
        }
        for ending, rows in zip(SIDE_TABLES, (self.max_loads, self.knees), strict=True):
            if rows:
                files[name + ending] = to_csv(rows)
        return files


class Studio:
    """Makes drawings, and simulates only once a curve that several of them show."""

    def __init__(self, settings: Settings, runner: Runner) -> None:
        self.settings = settings
        self.runner = runner
        self._curves: dict[Case, tuple[list[Result], MaxLoad]] = {}

    def draw(self, name: str, tell: Progress) -> Drawing:
        """Simulate the figure called `name`."""
        return FIGURES[name][1](self, tell)

    def charts(self, charts: Sequence[Chart], tell: Progress, x: str = "load") -> Drawing:
        """Simulate each chart's curves, and make a panel of p99 against the column `x`."""
        cases = [(curve.rack, curve.settings) for chart in charts for curve in chart.curves]
        tasks = {case: task(_follow_curve, *case) for case in cases if case not in self._curves}
        self._curves |= self.runner.run(tasks, tell)
        drawing = Drawing([], [], [])
        for chart in charts:
            points: list[Point] = []
            for curve in chart.curves:
                results, found = self._curves[curve.rack, curve.settings]
                own = [point_of(curve.label, each, chart.traffic) for each in results]
                points += own
                place: Row = {"panel": chart.title, "curve": curve.label}
                parameters = parameters_of(curve.rack, curve.settings)
                drawing.points.extend(
                    _point_row(chart.title, p, chart.traffic) | parameters for p in own
                )
                drawn = tuple(t for t in curve.rack.traffic if chart.traffic in (None, t.name))
                knee = knee_load(own, _KNEE * idle_p99_us(replace(curve.rack, traffic=drawn)))
                drawing.knees.append(place | {"knee": knee} | parameters)
                if chart.traffic is None:
                    drawing.max_loads.append(place | _max_load_row(found) | parameters)
            drawing.panels.append(latency_panel(chart.title, points, x))
        return drawing


def _follow_curve(
    rack: Rack, settings: Settings, tell: Progress | None, module: Module | None
) -> tuple[list[Result], MaxLoad]:
    """Simulate rising loads until the curve has left the plot, and find its max load."""
    found = find_max_load(rack, settings, tell, module=module)
    results: list[Result] = []
    for load in LOADS:
        results.append(result := simulate(at_load(rack, load), settings, tell, module=module))
        if result.overloaded or (result.first_try_p99_us or 0) > _FAR_OFF * found.idle_p99_us:
            break
    return results, found


def knee_load(points: Sequence[Point], limit_us: float) -> float:
    """The load at which p99 crosses the limit, or else the last at which the rack was steady."""
    for below, above in pairwise([None, *points]):
        if above and (above.overloaded or (above.p99_us or 0) > limit_us):
            if not (below and below.p99_us and above.p99_us) or above.overloaded:
                return below.load if below else 0.0
            part = (limit_us - below.p99_us) / (above.p99_us - below.p99_us)
            return below.load + part * (above.load - below.load)
    return points[-1].load


def _point_row(panel: str, point: Point, traffic: str | None) -> Row:
    return {"panel": panel} | point.row(traffic or point.traffic)


def _max_load_row(found: MaxLoad) -> Row:
    return {
        "max_load": found.max_load,
        "offered_rps": found.max_rate_rps,
        "hand_backs_per_request": found.result.hand_backs_per_request,
    }


def _of(charts: Callable[[Settings], Iterable[Chart]]) -> Callable[[Studio, Progress], Drawing]:
    return lambda studio, tell: studio.charts(list(charts(studio.settings)), tell)


def _sized(servers: int, policy: str) -> Rack:
    return rack_of([7] * servers, one_queue(paper.MOSTLY_SHORT), policy=policy)


def _scaling(studio: Studio, tell: Progress) -> Drawing:
    curves = [
        Curve(f"{policy} ({servers})", _sized(servers, policy), studio.settings)
        for servers in _SIZES[:4]
        for policy in COMPARED[:2]
    ]
    drawing = studio.charts([Chart(paper.MOSTLY_SHORT, curves)], tell, "offered_rps")
    panel = drawing.panels[0]
    paired = [replace(each, look=n // 2, dashed=n % 2 == 0) for n, each in enumerate(panel.series)]
    return replace(drawing, panels=[replace(panel, series=paired)])


def _large_racks(studio: Studio, tell: Progress) -> Drawing:
    def longer(servers: int) -> Settings:
        """A large rack takes more requests to settle."""
        return replace(studio.settings, requests=studio.settings.requests * max(1, servers // 64))

    tasks = {
        (policy, servers): task(find_max_load, _sized(servers, policy), longer(servers))
        for policy in COMPARED
        for servers in _SIZES
    }
    found = studio.runner.run(tasks, tell)
    series = [Series(each, _SIZES, [found[each, n].max_load for n in _SIZES]) for each in COMPARED]
    x_label, y_label = "Servers of 7 workers", "Max load (fraction of capacity)"
    panel = Panel(paper.MOSTLY_SHORT, x_label, y_label, series, 1.05, doubling=True)
    rows = [
        {"panel": panel.title, "curve": policy}
        | _max_load_row(each)
        | {"servers": servers}
        | parameters_of(each.rack, longer(servers))
        for (policy, servers), each in found.items()
    ]
    return Drawing([panel], rows, [])


def _priority(studio: Studio, tell: Progress) -> Drawing:
    titles = {False: "Without priority", True: "With priority"}
    racks = {(on, x): paper.priority_rack(x, on) for on in titles for x in _HIGH_LOADS}
    tasks = {key: task(simulate, rack, studio.settings) for key, rack in racks.items()}
    results = studio.runner.run(tasks, tell)
    drawing = Drawing([], [], [])
    for enforced, title in titles.items():
        series = []
        for look, name in enumerate(("low", "high")):
            points = [point_of(name, results[enforced, load], name) for load in _HIGH_LOADS]
            for load, point in zip(_HIGH_LOADS, points, strict=True):
                parameters = parameters_of(racks[enforced, load], studio.settings)
                drawing.points.append(_point_row(title, point, name) | parameters)
            rates = [each.throughput_rps / 1000 for each in points]
            series.append(Series(f"{name} priority", _HIGH_LOADS, rates, look=look))
        top = 1.1 * results[enforced, _HIGH_LOADS[-1]].throughput_rps / 1000
        x_label = "High-priority load, on top of a low-priority load of 1"
        drawing.panels.append(Panel(title, x_label, "Thousand requests/s served", series, top))
    return drawing


# Each figure's title, and the function that draws it.
FIGURES: dict[str, tuple[str, Callable[[Studio, Progress], Drawing]]] = {
    "motivation": ("8 servers of 8 workers, no link delay", _of(paper.motivation)),
    "equal": ("8 servers of 7 workers", _of(paper.equal)),
    "unequal": ("4 servers of 4 workers and 4 of 7", _of(paper.unequal)),
    "scaling": ("1 to 8 servers of 7 workers", _scaling),
    "large-racks": ("1 to 256 servers", _large_racks),
    "rocksdb": ("RocksDB's request mixes", _of(paper.rocksdb)),
    "solutions": ("Other solutions", _of(paper.solutions)),
    "types": ("Each type of request", _of(paper.types)),
    "later": ("Later systems", _of(paper.later)),
    "policies": ("Policies of the switch", _of(paper.policies)),
    "tracking": ("Ways to track load, under power-of-k", _of(paper.tracking)),
    "locality": (f"Locality, {paper.MOSTLY_SHORT}", _of(paper.locality)),
    "priority": (f"Strict priority, {paper.MOSTLY_SHORT}", _priority),
    "applications": ("Two applications", _of(paper.applications)),
}
