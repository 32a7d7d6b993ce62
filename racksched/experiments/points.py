"""One point of a curve: the figures of one run, as plots and tables take them."""

from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from racksched.codegen.policy_needs import POLICY_KEYS
from racksched.experiments import inputs, tables

if TYPE_CHECKING:
    from racksched.simulator.results import Result

# Scripts may count on the places of a point's first columns, so new ones come after them.
_RELEASED_COLUMNS = 10


@dataclass(frozen=True)
class Point:
    """One run's figures, for all its requests or for one class.

    `load` is always the whole rack's, since it is the place on the curve. Every other figure is
    the point's own. Latencies are at the rack's own scale, so the testbed's are divided by its time
    scale. `p99_low_us` and `p99_high_us` are the ends of p99's 95% interval.
    """

    curve: str
    source: str
    load: float
    offered_rps: float
    throughput_rps: float
    p50_us: float | None
    p99_us: float | None
    p99_low_us: float | None
    p99_high_us: float | None
    overloaded: bool
    p90_us: float | None = None
    p999_us: float | None = None
    mean_us: float | None = None
    meets_slo: bool | None = None  # None if no SLO was given
    # These tell of a policy file, and only the point of all requests has them.
    choice_used: float | None = None
    choice_passed_over: float | None = None
    policy_counts: dict[str, int] = field(default_factory=dict)
    parameters: inputs.Parameters = field(default_factory=dict)
    classes: dict[str, "Point"] = field(default_factory=dict)

    def figures(self) -> tables.Row:
        """Its own figures, by column."""
        return tables.flattened({each.name: getattr(self, each.name) for each in fields(self)})

    def row(self, traffic: str, panel: str | None = None) -> tables.Row:
        """Its row in a table, for the class called `traffic`."""
        figures = self.figures()
        released = {key: figures.pop(key) for key in list(figures)[:_RELEASED_COLUMNS]}
        placed = {"panel": panel} if panel else {}
        return released | placed | {"class": traffic} | figures | self.parameters

    def to_json(self) -> dict[str, Any]:
        """Its entry in `sweep --json`."""
        classes = {name: each.figures() for name, each in self.classes.items()}
        return (
            self.figures()
            | self.parameters
            | {"policy_counts": self.policy_counts, "classes": classes}
        )

    @property
    def traffic(self) -> str:
        """What the column `class` calls all its requests."""
        return next(iter(self.classes)) if len(self.classes) == 1 else tables.TOGETHER


def point_of(curve: str, result: "Result", traffic: str | None = None) -> Point:
    """The point of one class, or of all. Under loss, the p99 of all is that of first tries."""
    part = result.classes[traffic] if traffic else result
    p99 = part.p99_us if traffic else result.first_try_p99_us
    interval = part.p99_interval_us if traffic else result.first_try_p99_interval_us
    low, high = interval or (None, None)
    classes = {} if traffic else {name: point_of(curve, result, name) for name in result.classes}
    return Point(
        curve=curve,
        source="simulator",
        load=result.load,
        offered_rps=part.offered_rps,
        throughput_rps=part.throughput_rps,
        p50_us=part.p50_us,
        p99_us=p99,
        p99_low_us=low,
        p99_high_us=high,
        overloaded=part.overloaded,
        p90_us=part.p90_us,
        p999_us=part.p999_us,
        mean_us=part.mean_us,
        classes=classes,
        **({} if traffic else {key: getattr(result, key) for key in POLICY_KEYS}),
    )
