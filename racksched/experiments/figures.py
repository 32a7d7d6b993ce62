"""Redraws the paper's evaluation. Each figure is a picture, its points and its max loads."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise

from racksched.base.parallel import Progress
from racksched.compiler.back.llvm import Module
from racksched.experiments import paper as experiments
from racksched.experiments.paper import COMPARED, Chart, Curve, one_queue, rack_of
from racksched.experiments.plot import Panel, Series, latency_panel, render
from racksched.experiments.runners import Runner, task
from racksched.experiments.sweep import LOADS, Point, point_of, to_csv
from racksched.model.rack import Rack
from racksched.simulator.results import Result
from racksched.simulator.run import MaxLoad, find_max_load, simulate
from racksched.simulator.settings import Settings
from racksched.simulator.traffic import at_load, idle_p99_us

Row = dict[str, object]
Case = tuple[Rack, Settings]

_SIZES = (1, 2, 4, 8, 16, 32, 64, 128, 256)
_HIGH_LOADS = tuple(tenths / 10 for tenths in range(1, 11))
# A curve ends once its p99 is this many times its first, far above the top of any plot.
_FAR_OFF = 6
# The paper judges a curve by where it turns upwards, which we take to be this many times idle.
_KNEE = 3


@dataclass(frozen=True)
class Drawing:
    panels: list[Panel]
    points: list[Row]
    max_loads: list[Row]
    knees: list[Row] = field(default_factory=list)

    def files(self, name: str, kind: str) -> dict[str, str | bytes]:
        files: dict[str, str | bytes] = {
            f"{name}.{kind}": render(f"{FIGURES[name][0]} (simulated)", self.panels, kind),
            f"{name}.csv": to_csv(self.points),
        }
        if self.max_loads:
            files[f"{name}-max-load.csv"] = to_csv(self.max_loads)
        if self.knees:
            files[f"{name}-knees.csv"] = to_csv(self.knees)
        return files


class Studio:
    """Makes drawings, and simulates only once a curve that several of them show."""

    def __init__(self, settings: Settings, runner: Runner) -> None:
        self.settings = settings
        self.runner = runner
        self._curves: dict[Case, tuple[list[Result], MaxLoad]] = {}

    def draw(self, name: str, tell: Progress) -> Drawing:
        return FIGURES[name][1](self, tell)

    def charts(self, charts: Sequence[Chart], tell: Progress, by_rate: bool = False) -> Drawing:
        cases = [(curve.rack, curve.settings) for chart in charts for curve in chart.curves]
        tasks = {case: task(_trace, *case) for case in cases if case not in self._curves}
        self._curves |= self.runner.run(tasks, tell)
        drawing = Drawing([], [], [])
        for chart in charts:
            points: list[Point] = []
            for curve in chart.curves:
                results, found = self._curves[curve.rack, curve.settings]
                own = [point_of(curve.label, each, chart.traffic) for each in results]
                points += own
                drawn = tuple(t for t in curve.rack.traffic if chart.traffic in (None, t.name))
                knee = knee_load(own, _KNEE * idle_p99_us(replace(curve.rack, traffic=drawn)))
                drawing.knees.append({"panel": chart.title, "curve": curve.label, "knee": knee})
                if chart.traffic is None:
                    drawing.max_loads.append(_max_load_row(chart.title, curve.label, found))
            drawing.panels.append(latency_panel(chart.title, points, by_rate))
            drawing.points.extend({"panel": chart.title, **asdict(each)} for each in points)
        return drawing


def _trace(
    rack: Rack, settings: Settings, tell: Progress | None, module: Module | None
) -> tuple[list[Result], MaxLoad]:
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


def _max_load_row(panel: str, curve: str, found: MaxLoad) -> Row:
    return {
        "panel": panel,
        "curve": curve,
        "max_load": found.max_load,
        "offered_rps": found.result.offered_rps if found.max_load else 0.0,
        "hand_backs_per_request": found.result.hand_backs_per_request,
    }


def _of(charts: Callable[[Settings], Iterable[Chart]]) -> Callable[[Studio, Progress], Drawing]:
    return lambda studio, tell: studio.charts(list(charts(studio.settings)), tell)


def _sized(servers: int, policy: str) -> Rack:
    return rack_of([7] * servers, one_queue(experiments.MOSTLY_SHORT), policy=policy)


def _scaling(studio: Studio, tell: Progress) -> Drawing:
    curves = [
        Curve(f"{policy} ({servers})", _sized(servers, policy), studio.settings)
        for servers in _SIZES[:4]
        for policy in COMPARED[:2]
    ]
    drawing = studio.charts([Chart(experiments.MOSTLY_SHORT, curves)], tell, by_rate=True)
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
    panel = Panel(experiments.MOSTLY_SHORT, x_label, y_label, series, 1.05, doubling=True)
    rows = [
        _max_load_row(panel.title, policy, each) | {"servers": servers}
        for (policy, servers), each in found.items()
    ]
    return Drawing([panel], rows, [])


def _priority(studio: Studio, tell: Progress) -> Drawing:
    titles = {False: "Without priority", True: "With priority"}
    racks = {(on, x): experiments.priority_rack(x, on) for on in titles for x in _HIGH_LOADS}
    tasks = {key: task(simulate, rack, studio.settings) for key, rack in racks.items()}
    results = studio.runner.run(tasks, tell)
    drawing = Drawing([], [], [])
    for enforced, title in titles.items():
        series = []
        for look, name in enumerate(("low", "high")):
            points = [point_of(name, results[enforced, load], name) for load in _HIGH_LOADS]
            drawing.points.extend({"panel": title, **asdict(each)} for each in points)
            rates = [each.throughput_rps / 1000 for each in points]
            series.append(Series(f"{name} priority", _HIGH_LOADS, rates, look=look))
        top = 1.1 * results[enforced, _HIGH_LOADS[-1]].throughput_rps / 1000
        x_label = "High-priority load, on top of a low-priority load of 1"
        drawing.panels.append(Panel(title, x_label, "Thousand requests/s served", series, top))
    return drawing


FIGURES: dict[str, tuple[str, Callable[[Studio, Progress], Drawing]]] = {
    "motivation": ("8 servers of 8 workers, no link delay", _of(experiments.motivation)),
    "equal": ("8 servers of 7 workers", _of(experiments.equal)),
    "unequal": ("4 servers of 4 workers and 4 of 7", _of(experiments.unequal)),
    "scaling": ("1 to 8 servers of 7 workers", _scaling),
    "large-racks": ("1 to 256 servers", _large_racks),
    "rocksdb": ("RocksDB's request mixes", _of(experiments.rocksdb)),
    "solutions": ("Other solutions", _of(experiments.solutions)),
    "types": ("Each type of request", _of(experiments.types)),
    "later": ("Later systems", _of(experiments.later)),
    "policies": ("Policies of the switch", _of(experiments.policies)),
    "tracking": ("Ways to track load, under power-of-k", _of(experiments.tracking)),
    "locality": (f"Locality, {experiments.MOSTLY_SHORT}", _of(experiments.locality)),
    "priority": (f"Strict priority, {experiments.MOSTLY_SHORT}", _priority),
    "applications": ("Two applications", _of(experiments.applications)),
}
