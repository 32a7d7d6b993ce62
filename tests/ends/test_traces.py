"""The Python and the C ends do the same on seeded traces, and a small change to either shows."""

import inspect
from collections import Counter
from importlib import import_module

import pytest

from racksched.native.binding import loader
from racksched.protocol import wire
from racksched.protocol.counts import COUNTS
from racksched.protocol.wire import PacketType, Status
from tests.ends.loopback import IN_CI, needs_compiler
from tests.ends.traces import first_difference, replay
from tests.ends.traces.in_c import CClient, CServer, engines
from tests.ends.traces.in_python import PythonClient, PythonServer
from tests.ends.traces.making import client_trace, server_trace

pytestmark = needs_compiler
ALL_TRACES = 10_000
ENDS = {
    "server": (server_trace, PythonServer, CServer),
    "client": (client_trace, PythonClient, CClient),
}


def first_disagreement(end, count, library):
    """The seed, and what Python and C did at the first event where they differed; or None."""
    make_trace, in_python, in_c = ENDS[end]
    for seed in range(count):
        trace = make_trace(seed)
        replays = replay(in_python(trace), trace.events), replay(in_c(trace, library), trace.events)
        if difference := first_difference(*replays):
            return seed, *difference
    return None


@pytest.mark.parametrize("count", [150, pytest.param(ALL_TRACES, marks=IN_CI)])
@pytest.mark.parametrize("end", ENDS)
def test_python_and_c_send_the_same_packets(end, count):
    assert first_disagreement(end, count, engines()) is None


def test_the_traces_bring_out_every_kind_of_packet_and_ending():
    counts, sent = Counter(), set()
    for trace in map(server_trace, range(100)):
        *steps, totals = replay(PythonServer(trace), trace.events)
        counts.update(totals)
        headers = (wire.decode(data)[0] for _, _, packets, _ in steps for _, data in packets)
        sent |= {(header.type, header.status) for header in headers}
    assert all(counts[name] for name in COUNTS), counts
    assert {status for _, status in sent} == set(Status)
    assert {kind for kind, _ in sent} == {each for each in PacketType if each >= PacketType.REPLY}


# Each is a file, some text on one of its lines, and what to put there instead.
CHANGES = {
    "server": {
        "the mean's memory": [
            ("engine/forecast.c", "/ mean->samples;", "/ RS_COST_MEMORY;"),
            ("server_agent.forecast", "/ self._samples[queue]", "/ tuning.COST_MEMORY"),
        ],
        "the wait with no history": [
            ("engine/forecast.c", ": ages.most;", ": ages.least;"),
            ("server_agent.forecast", "else max(ages)", "else min(ages)"),
        ],
        "learning from a preempted request": [
            ("engine/agent.c", "rs_forecast_learn(agent, job, true);", ";"),
            ("server_agent.engine", "self._forecast.learn(job, cut_short=True)", "pass"),
        ],
        "handing back while behind": [
            ("engine/agent.c", " && !packet->crowded", ""),
            ("server_agent.engine", "(crowded or record.pieces)", "record.pieces"),
        ],
        "which queue goes first": [
            ("engine/workers.c", "now) > claim(", "now) >= claim("),
            ("server_agent.queues", "max(ready,", "max(reversed(ready),"),
        ],
        "an idle queue's credit": [
            ("engine/workers.c", "fmax(state->served, state->now_serving)", "state->served"),
            ("server_agent.queues", "max(self._served[queue], floor)", "self._served[queue]"),
        ],
        "time-slicing under strain": [
            ("engine/forecast.c", "now + fmin(needed, left)", "now + left"),
            ("server_agent.forecast", "now + min(needed, left)", "now + left"),
        ],
        "which request is refused": [
            ("engine/forecast.c", "2 * mean /", "mean /"),
            ("server_agent.forecast", "2 * mean /", "mean /"),
        ],
        "the queue's limit": [
            ("engine/agent.c", ">= settings->max_queue", "> settings->max_queue"),
            ("server_agent.engine", ">= rack.scheduler.max_queue", "> rack.scheduler.max_queue"),
        ],
        "the cache's size": [
            ("engine/cache.c", "count > cache->max_records", "count >= cache->max_records"),
            ("server_agent.cache", "> self._max_records", ">= self._max_records"),
        ],
    },
    "client": {
        "a refusal after part of a reply": [
            ("engine/answer.c", "&& answer->begun", "&& false"),
            ("client.answer", "_OVERLOADED and self._origin", "_OVERLOADED and False"),
        ],
        "when all is resent": [
            ("engine/caller.c", "<= RS_FEW_PACKETS", "< RS_FEW_PACKETS - 1"),
            ("client.caller", "<= tuning.FEW_PACKETS", "< tuning.FEW_PACKETS - 1"),
        ],
        "the retry budget": [
            ("engine/caller.c", "caller->budget--;", "caller->budget -= 2;"),
            ("client.retries", "self._left -= 1", "self._left -= 2"),
        ],
    },
}


def changed(text, old, new):
    assert text.count(old) == 1
    return text.replace(old, new)


def change_python(monkeypatch, name, old, new):
    """Gives the classes of a module the methods that its changed text defines."""
    module = import_module(f"racksched.{name}")
    namespace = {"__name__": module.__name__}
    exec(changed(inspect.getsource(module), old, new), namespace)
    for name, original in inspect.getmembers(module, inspect.isclass):
        if original.__module__ == module.__name__:
            for method, function in vars(namespace[name]).items():
                if inspect.isfunction(function) and not method.startswith("__"):
                    monkeypatch.setattr(original, method, function)


@pytest.mark.parametrize(
    ("end", "change"),
    [
        pytest.param(
            end, change, id=f"{what} in {change[0]}", marks=() if "memory" in what else IN_CI
        )
        for end, changes in CHANGES.items()
        for what, pair in changes.items()
        for change in pair
    ],
)
def test_a_change_to_one_line_of_either_engine_is_noticed(end, change, monkeypatch):
    file, old, new = change
    if file.endswith(".c"):
        library = engines(file, changed(loader.sources()[file], old, new))
    else:
        library = engines()
        change_python(monkeypatch, file, old, new)
    assert first_disagreement(end, ALL_TRACES, library)
