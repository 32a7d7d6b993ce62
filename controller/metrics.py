"""The controller's status as Prometheus metrics."""

from collections.abc import Callable, Iterator
from typing import Any

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from racksched.controller.membership import State
from racksched.errors import InputError, RackSchedError

_TOTALS = (
    (GaugeMetricFamily, "slots", "Slots in the ReqTable."),
    (GaugeMetricFamily, "entries", "Slots that were taken at the last sweep."),
    (CounterMetricFamily, "overflows", "Requests that found every stage taken."),
    (CounterMetricFamily, "reclaimed", "Stale entries that were freed."),
    (CounterMetricFamily, "no_server", "Packets dropped because their group was empty."),
)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], dict[str, Any]]) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        try:
            status = self._status()
        except RackSchedError:
            status = {}
        yield GaugeMetricFamily("racksched_primary", "1 while in charge.", int(bool(status)))
        if not status:
            return
        for family, key, meaning in _TOTALS:
            yield family(f"racksched_{key}", meaning, status[key])
        packets = CounterMetricFamily("racksched_packets", "By outcome.", labels=["outcome"])
        for outcome, count in status["packets"].items():
            packets.add_metric([outcome], count)
        state = GaugeMetricFamily("racksched_server_state", "1 if so.", labels=["server", "state"])
        load = GaugeMetricFamily(
            "racksched_server_load", "As reported.", labels=["server", "queue"]
        )
        sent = CounterMetricFamily("racksched_server_packets", "Delivered.", labels=["server"])
        for server in status["servers"]:
            sent.add_metric([server["name"]], server["packets"])
            for each in State:
                state.add_metric([server["name"], each], int(each == server["state"]))
            for queue, value in server["load"].items():
                if value is not None:
                    load.add_metric([server["name"], queue], value)
        yield from (packets, state, load, sent)


def serve_metrics(listen: str, status: Callable[[], dict[str, Any]]) -> int:
    """`listen` is PORT, on loopback, or ADDRESS:PORT. Returns the port."""
    address, _, port = listen.rpartition(":")
    registry = CollectorRegistry()
    registry.register(_StatusCollector(status))
    try:
        server, _ = start_http_server(int(port), address or "127.0.0.1", registry)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"--metrics {listen}: {error}; give a free PORT or ADDRESS:PORT") from None
    return server.server_port
