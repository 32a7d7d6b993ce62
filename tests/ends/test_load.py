"""Both kinds of load generator, against both kinds of server."""

import asyncio
import random
from collections import Counter
from contextlib import ExitStack
from itertools import islice

import pytest

from racksched import InputError, load_rack
from racksched.client.load import Cutoff, LoadGenerator, LoadOptions, Observer, schedule
from racksched.client.native import NativeLoad
from racksched.client.retries import Budget, waits
from racksched.client.summary import Histogram, Summary, percentile_us
from racksched.native import problem
from racksched.protocol import tuning
from racksched.protocol.wire import PacketType
from racksched.server_agent.faults import PlantedFault
from racksched.server_agent.journal import Happened, read_journal
from tests.ends.loopback import KINDS, needs_compiler, offer, synthetic_server
from tests.ends.relay import Relay, serving

PATIENT = {"retry": "10ms", "deadline": "50s", "max_age": "100s"}
REQUESTS = PacketType.FIRST, PacketType.LATER, PacketType.RETRY


def traffic(**keys):
    return [{"workload": "fixed(1000)", "load": 0.3} | keys]


def first_copies(unlucky):
    """Drops the first copy of each packet that is `unlucky`."""
    dropped = set()

    def drops(header, payload):
        key = header.type in REQUESTS, header.request_id, header.step_index, header.packet_index
        if key in dropped or not unlucky(header):
            return False
        dropped.add(key)
        return True

    return drops


@pytest.mark.parametrize("server_kind", KINDS)
@pytest.mark.parametrize("kind", KINDS)
def test_any_mix_of_ends_runs_every_step_once_through_loss(kind, server_kind, tmp_path):
    drops = first_copies(lambda header: (header.request_id + header.packet_index) % 3 == 0)
    keys = {"servers": 2, "timing": PATIENT, "traffic": traffic(packets=6, steps=2)}
    with Relay(drops, **keys) as relay, ExitStack() as stack:
        for name in ("s1", "s2"):
            stack.enter_context(synthetic_server(server_kind, relay.rack, name, tmp_path))
        relay.wait_for_servers()
        offered = offer(kind, relay.rack, options := LoadOptions(0.1))
    plan = [due for due, *_ in schedule(relay.rack, options, ["c1"])]
    assert offered.planned == len(plan) > 10 and offered.retries
    assert [each.due for each in offered.outcomes] == plan[: len(offered.outcomes)]
    assert all(each.due - 0.001 <= each.sent < each.ended for each in offered.outcomes)
    started = Counter(
        (line.request_id, line.step, name)
        for name in (b"s1", b"s2")
        for line in read_journal(tmp_path / f"{name.decode()}.journal")
        if line.happened == Happened.STARTED
    )
    assert started == {
        (o.request_id, step, o.reply): 1 for o in offered.outcomes for step in (0, 1)
    }
    summary = Summary(relay.rack)
    summary.start(offered)
    summary.take(offered.outcomes)
    figures = summary.figures()
    assert sum(figures["per_server"].values()) == figures["sent"]
    assert figures["completed"] == figures["sent"] == len(plan) - figures["never_sent"]
    assert figures["p50_us"] <= figures["p90_us"] <= figures["p99_us"] <= figures["p999_us"]
    assert 0 <= figures["lateness_p50_us"] <= figures["lateness_p99_us"]


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_missing_packets_of_a_request_and_of_its_reply_are_resent(kind):
    async def long_reply(request):
        return bytes(1400 * 100)

    async def main():
        async with serving(relay, long_reply):
            options = LoadOptions(0.01, seed=seed)
            return await asyncio.to_thread(offer, kind, relay.rack, options)

    drops = first_copies(lambda header: header.packet_index in (5, 70))
    timing = PATIENT | {"retry": "0.15s"}
    with Relay(drops, timing=timing, traffic=traffic(packets=100, load=0.1)) as relay:
        plans = (list(schedule(relay.rack, LoadOptions(0.01, seed=n), ["c1"])) for n in range(99))
        seed = next(n for n, plan in enumerate(plans) if len(plan) == 1)
        offered = asyncio.run(main())
    assert [each.result for each in offered.outcomes] == ["completed"]
    resent = {each.packet_index for each in relay.packets(PacketType.RETRY)}
    replies = Counter(each.packet_index for each in relay.packets(4, 5) if each.status == 0)
    # Only a stall of a whole round makes an end take the other for an older one.
    assert offered.retries > 2 or (resent, replies.total()) == ({0, 5, 70}, 102)
    assert resent >= {0, 5, 70}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("overload_control", [True, False])
def test_retries_into_silence_keep_to_their_budget(kind, overload_control):
    timing = {"retry": "5ms", "deadline": "0.3s"}
    with Relay(timing=timing, traffic=traffic(load=1, workload="fixed(100)")) as relay:
        offered = offer(kind, relay.rack, LoadOptions(0.01, overload_control=overload_control))
    assert {each.result for each in offered.outcomes} == {"lost"}
    assert {bool(each.load) for each in relay.packets(*REQUESTS)} == {overload_control}
    sent, lasted = len(offered.outcomes), max(each.ended for each in offered.outcomes)
    budget = tuning.BUDGET + sent * tuning.EARNED_BY_CALL + lasted * tuning.EARNED_EACH_SECOND
    # With no back-off there would be 59 for each request.
    assert offered.retries <= (budget if overload_control else 29 * sent)


def test_waits_grow_to_a_limit_and_differ():
    first, *_, late, later = islice(waits(1.0, random.Random(1)), 20)
    assert 1.1 < first < 1.9 and 2.25 <= late <= 3.75 and late != later


@pytest.mark.parametrize(("mended", "retries"), [(True, 100), (False, 39)])
def test_a_spent_budget_comes_back_whole_only_if_retries_help(mended, retries):
    budget, allowed = Budget(), 0
    while budget.spend(0):
        pass
    for _ in range(100):
        if budget.spend(1):
            allowed += 1
            budget.answered(mended)
    assert allowed == retries


@pytest.mark.parametrize("kind", KINDS)
def test_a_handlers_error_is_a_failure_with_its_reason(kind, tmp_path):
    with (
        Relay(timing=PATIENT, traffic=traffic()) as relay,
        synthetic_server("python", relay.rack, "s1", tmp_path, PlantedFault(fails=True)),
    ):
        relay.wait_for_servers()
        offered = offer(kind, relay.rack, LoadOptions(0.02))
    assert {(each.result, each.reply) for each in offered.outcomes} == {
        ("failed", b"HandlerError('RuntimeError: this server was told to fail')")
    }


@pytest.mark.parametrize("kind", KINDS)
def test_an_observer_gets_each_outcome_once_and_the_generator_keeps_none(kind, tmp_path):
    class Numbers(Observer):
        def take(self, outcomes):
            taken.extend(each.number for each in outcomes)

    taken, options = [], LoadOptions(0.2)
    with (
        Relay(timing=PATIENT, traffic=traffic()) as relay,
        synthetic_server(kind, relay.rack, "s1", tmp_path),
    ):
        relay.wait_for_servers()
        if kind == "native":
            offered = NativeLoad(relay.rack, options).run(observer=Numbers())
        else:
            offered = asyncio.run(LoadGenerator(relay.rack, options).run(observer=Numbers()))
    assert offered.outcomes == [] and sorted(taken) == list(range(len(taken))) and len(taken) > 10


def test_a_histogram_gives_percentiles_to_within_a_part_in_two_thousand():
    rng = random.Random(1)
    times = sorted(rng.lognormvariate(-4, 2) for _ in range(5000))
    for share in (0.5, 0.9, 0.99, 0.999, 1):
        exact = percentile_us(times, share)
        assert Histogram(times).percentile_us(share) == pytest.approx(exact, rel=0.00051)
    assert (Histogram().percentile_us(0.5), Histogram([-1e-6]).percentile_us(0.5)) == (None, 0)


def test_the_schedule_follows_the_arrivals_and_the_time_scale():
    steady = traffic(load=0.5, arrivals="constant")
    rack = load_rack(servers=1, workers=1, traffic=steady)
    dues = [due for due, *_ in schedule(rack, LoadOptions(0.09, time_scale=10), ["c1"])]
    assert dues == pytest.approx([0.02, 0.04, 0.06, 0.08])


def test_a_closed_loop_keeps_no_more_requests_under_way_than_it_has_callers(tmp_path):
    closed = [{"workload": "fixed(2000)", "arrivals": {"kind": "closed", "callers": 3}}]
    with (
        Relay(timing=PATIENT, traffic=closed) as relay,
        synthetic_server("python", relay.rack, "s1", tmp_path),
    ):
        relay.wait_for_servers()
        outcomes = offer("python", relay.rack, LoadOptions(0.3)).outcomes
    under_way = [sum(o.sent <= each.sent < o.ended for o in outcomes) for each in outcomes]
    assert max(under_way) == 3 and {each.result for each in outcomes} == {"completed"}
    with pytest.raises(InputError, match=r"closed loop.*--endpoints python"):
        NativeLoad(relay.rack, LoadOptions(1))


def share_offered(seconds_each, stall=0.0):
    cutoff, elapsed, sent = Cutoff(2.0), 0.0, 0
    for number in range(2000):
        elapsed = max(elapsed + seconds_each, number / 1000) + (stall if number == 1700 else 0)
        sent += not cutoff.has_passed(number / 1000, elapsed)
    return sent / 2000


def test_one_stall_near_the_end_is_no_shortfall_but_a_slow_generator_is():
    assert share_offered(0.0005, stall=0.8) == 1
    assert share_offered(0.002) < 0.6


@needs_compiler
def test_progress_that_raises_ends_a_native_run():
    def give_up(elapsed):
        raise KeyError

    with Relay(traffic=traffic(load=0.01)) as relay, pytest.raises(KeyError):
        NativeLoad(relay.rack, LoadOptions(3600)).run(give_up)


def test_a_rack_that_needs_python_is_refused_with_the_remedy():
    rack = load_rack(servers=1, services=[{"name": "web", "protocol": "tcp"}])
    assert "web uses TCP" in problem(rack)
    with pytest.raises(InputError, match="--endpoints python"):
        NativeLoad(rack, LoadOptions(1, time_scale=1000))


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert "install gcc or clang" in problem(load_rack(servers=1))
