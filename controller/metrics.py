"""Serves the controller's status as Prometheus metrics.

Each scrape reads the status afresh, so the metrics and `racksched status` never disagree.
docs/operations.md lists them.
"""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from racksched.errors import InputError, RackSchedError
from racksched.tables.membership import State

_TOTALS = (
    (GaugeMetricFamily, "slots", "Slots in the ReqTable."),
    (GaugeMetricFamily, "entries", "Slots that were taken at the last sweep."),
    (CounterMetricFamily, "overflows", "Requests that found every stage taken."),
    (CounterMetricFamily, "reclaimed", "Stale entries that were freed."),
    (CounterMetricFamily, "no_server", "Packets dropped because their group was empty."),
)
# Metrics for each server: the type, the status's key, the label of its parts, and the meaning.
_OF_SERVERS = (
    (GaugeMetricFamily, "state", "state", "1 for the state that it is in."),
    (GaugeMetricFamily, "reason", "reason", "1 for why it is out, held back or in doubt."),
    (GaugeMetricFamily, "share", None, "How much of its full share it gets."),
    (GaugeMetricFamily, "load", "queue", "Its load, as the switch has it."),
    (GaugeMetricFamily, "outstanding", "service", "Requests and connections under way."),
    (CounterMetricFamily, "packets", None, "Packets that were delivered to it."),
    (CounterMetricFamily, "requests", None, "Requests and connections that it was given."),
    (CounterMetricFamily, "results", "result", "Requests, by how they ended."),
    (CounterMetricFamily, "ejections", None, "Times taken out for its results."),
)


class StatusCollector(Collector):
    """Makes the metrics from `status`, which raises RackSchedError while we stand by."""

    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        """Yield every metric, for one scrape."""
        try:
            status = self._status()
        except RackSchedError:
            status = {}
        yield GaugeMetricFamily("racksched_primary", "1 while in charge.", int(bool(status)))
        if not status:
            return
        for family, key, meaning in _TOTALS:
            yield family(f"racksched_{key}", meaning, status[key])
        failing_open = int(status["failing_open"])
        yield GaugeMetricFamily(
            "racksched_failing_open", "1 if silent servers stay in.", failing_open
        )
        for key, label in (("packets", "outcome"), ("drops", "reason")):
            counts = CounterMetricFamily(f"racksched_{key}", f"By {label}.", labels=[label])
            for name, count in status[key].items():
                counts.add_metric([name], count)
            yield counts
        yield from _of_servers(status["servers"])
        yield from _of_probes(status["servers"])


def _of_servers(servers: list[dict[str, Any]]) -> Iterator[Metric]:
    for family, key, label, meaning in _OF_SERVERS:
        labels = ["server", label] if label else ["server"]
        metric = family(f"racksched_server_{key}", meaning, labels=labels)
        for server in servers:
            values = server[key]
            if key == "state":
                values = {str(state): int(state == values) for state in State}
            elif key == "reason":
                values = {values: 1} if values else {}
            if label is None:
                metric.add_metric([server["name"]], values)
                continue
            for part, value in values.items():
                if value is not None:
                    metric.add_metric([server["name"], part], value)
        yield metric


def _of_probes(servers: list[dict[str, Any]]) -> Iterator[Metric]:
    labels = ["server", "service"]
    passing = GaugeMetricFamily("racksched_server_probe_passing", "1 if it does.", labels=labels)
    counts = CounterMetricFamily(
        "racksched_server_probes", "Probes, by result.", labels=[*labels, "result"]
    )
    for server in servers:
        for service, probe in server["probes"].items():
            if probe["passing"] is not None:
                passing.add_metric([server["name"], service], int(probe["passing"]))
            for result in ("passed", "failed"):
                counts.add_metric([server["name"], service, result], probe[result])
    yield from (passing, counts)


def serve_metrics(listen: str, status: Callable[[], dict[str, Any]]) -> int:
    """Serve `status` over HTTP on a thread of its own, and return the port.

    `listen` is PORT, on loopback, or ADDRESS:PORT. Raises InputError if that cannot be had.
    """
    address, _, port = listen.rpartition(":")
    registry = CollectorRegistry()
    registry.register(StatusCollector(status))
    try:
        server, _ = start_http_server(int(port), address or "127.0.0.1", registry)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--metrics {listen}: {error}; give a free PORT or ADDRESS:PORT") from None
    return server.server_port
