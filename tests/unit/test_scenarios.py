"""Arrivals, unequal servers and events, from the rack file to the model."""

import random
from itertools import islice, takewhile

import pytest

from racksched import InputError, load_rack
from racksched.model.arrivals import ClosedLoop
from racksched.model.events import Change


def arrivals_until(end_us, arrivals, rate_rps=1e6):
    traffic = load_rack(servers=1, traffic=[{"arrivals": arrivals}]).traffic[0]
    times = (each.time_us for each in traffic.arrivals.draw(rate_rps, random.Random(1)))
    return list(takewhile(lambda time: time < end_us, times))


def counts_in_windows(times, width_us, windows):
    counts = [0] * windows
    for time in times:
        counts[int(time // width_us)] += 1
    return counts


def test_constant_arrivals_are_evenly_spaced():
    assert arrivals_until(7, "constant", 500_000) == [2, 4, 6]


def test_bursts_keep_the_mean_rate_and_reach_their_peak():
    times = arrivals_until(100_000, {"kind": "bursts", "peak": 4, "length": 50, "share": 0.2})
    assert len(times) == pytest.approx(100_000, rel=0.1)
    counts = sorted(counts_in_windows(times, 10, 10_000))
    assert counts[9000] == pytest.approx(40, rel=0.15)
    assert counts[4000] == pytest.approx(2.5, abs=1)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("steps", [1250, 1250, 5000, 5000, 0]), ("ramp", [2188, 4063, 3750, 1250, 0])],
)
def test_a_load_that_changes_brings_the_area_under_it(kind, expected):
    times = arrivals_until(25_000, {"kind": kind, "loads": {"0": 0.2, "10ms": 0.8, "20ms": 0}})
    assert counts_in_windows(times, 5000, 5) == pytest.approx(expected, rel=0.06)


def test_the_last_load_holds_and_the_highest_is_the_classes_own():
    steps = {"loads": {"0s": 0.9, "1ms": 0.3}}
    (traffic,) = load_rack(servers=1, traffic=[{"arrivals": steps}]).traffic
    *_, last = islice(traffic.arrivals.draw(3000, random.Random(1)), 5000)
    assert (traffic.load, last.time_us) == (0.9, pytest.approx(5e6, rel=0.05))


def test_a_closed_loop_estimates_its_load():
    closed = {"callers": 14, "think": 40}
    (traffic,) = load_rack(servers=2, traffic=[{"arrivals": closed}]).traffic
    assert (traffic.arrivals, traffic.load) == (ClosedLoop(14, 40), 0.5)


def test_the_unit_tells_a_servers_speed_from_its_ports():
    servers = [{"speed": 0.5, "link_delay": "20us"}, {"speed": "25G"}, {"speed": "2x"}]
    rack = load_rack(servers=servers, workers=2, traffic=[{"load": 1}])
    speeds = [(each.relative_speed, each.speed) for each in rack.servers]
    assert speeds == [(0.5, "100G"), (1, "25G"), (2, "100G")]
    assert [rack.link_delay_of(each) for each in rack.servers] == [20, 5, 5]
    assert rack.rate_rps(rack.traffic[0]) == 7 / 50e-6


def test_events_that_overlap_give_each_servers_whole_state():
    events = [
        {"at": "1ms", "slow": "S1", "speed": 0.5, "for": "4ms"},
        {"at": "2ms", "stall": "s1", "for": "1ms"},
        {"at": "4ms", "remove": "s1"},
        {"at": "4ms", "add": "s2"},
    ]
    assert load_rack(servers=2, events=events).changes() == [
        Change(0, "s2", 1, member=False),
        Change(1000, "s1", 0.5),
        Change(2000, "s1", 0.5, stalled=True),
        Change(3000, "s1", 0.5),
        Change(4000, "s2", 1),
        Change(4000, "s1", 0.5, member=False),
        Change(5000, "s1", 1, member=False),
    ]


@pytest.mark.parametrize(
    ("services", "loads"),
    [
        ({"a": ["s1"], "b": ["s2", "s3", "s4"]}, {"a": 0.2, "b": 0.6}),
        ({"a": ["s1", "s2"], "b": ["s1", "s2", "s3", "s4"]}, {"a": 0.2, "b": 0.6}),
        ({"a": ["s1", "s2"]}, {"all": 0.4}),
    ],
)
def test_with_no_traffic_each_service_is_loaded_by_its_own_servers(services, loads):
    listed = [{"name": name, "servers": servers} for name, servers in services.items()]
    traffic = load_rack(servers=4, services=listed).traffic
    assert {each.name: each.load for each in traffic} == pytest.approx(loads)
    assert [each.service for each in traffic] == list(range(len(services)))


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("traffic: [{arrivals: {kind: brusts}}]", "did you mean 'bursts'"),
        ("traffic: [{arrivals: {kind: constant, peak: 2}}]", "constant arrivals take no peak"),
        ("traffic: [{arrivals: {peak: 4, share: 0.5}}]", "lower share or peak"),
        ("traffic: [{arrivals: ramp}]", "no loads are given"),
        ("traffic: [{arrivals: {loads: {1s: 0.5}}}]", "add one at 0s"),
        ("traffic: [{arrivals: {loads: {0s: 0}}}]", "no load above 0"),
        ("traffic: [{arrivals: {loads: {0s: 1, 5: 1}}}]", "has no unit"),
        ("traffic: [{arrivals: closed}]", "needs its size"),
        ("traffic: [{load: 0.5, arrivals: {callers: 4}}]", "remove `load`"),
        ("events: [{at: 1s}]", "does one of slow, stall, remove, add"),
        ("events: [{remove: s1}]", "needs its time"),
        ("events: [{at: 1s, slow: s1}]", "needs the new speed"),
        ("events: [{at: 1s, stall: s1}]", "needs an end"),
        ("events: [{at: 1s, add: s3}]", "listed in `servers` too"),
        ("events: [{at: 1s, remove: s1}, {at: 2s, remove: s1}]", "already out of the rack"),
        ("events: [{at: 1s, remove: s1}, {at: 2s, add: s2}]", "at 1000ms no server is left"),
        ("clients: [{speed: 0.5}]", "unknown value"),
    ],
)
def test_a_bad_scenario_gets_its_line_and_cause(tmp_path, line, cause):
    (path := tmp_path / "rack.yaml").write_text(f"servers: 2\n{line}\n")
    with pytest.raises(InputError, match=f"rack.yaml:2: .*{cause}"):
        load_rack(path)
