"""Each example shows its effect, and loses it when its feature is turned off."""

from collections import defaultdict
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP, in4_chksum
from scapy.utils import rdpcap

from racksched import load_rack
from racksched.layers import PacketType, RackSched
from racksched.model.rack import Queue
from racksched.server_agent.journal import Happened
from racksched.testbed.pacing import choose_time_scale
from racksched.testbed.run import RunOptions, run_rack
from tests.support.tools import BMV2_IN_FULL, BUILTIN, ROOT, XDP_IN_FULL, faults, racksched_json

pytestmark = pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_FULL, BMV2_IN_FULL])
NAMES = "multi-queue locality dependency priority fair-share multi-app rocksdb tcp one-armed"


def example(name, **overrides):
    return load_rack(ROOT / f"examples/{name}.yaml", **overrides)


def with_traffic(rack, **changes):
    return replace(rack, traffic=tuple(replace(each, **changes) for each in rack.traffic))


def report(rack, switch, duration=3, broken=False, slowdown=2, **options):
    """Below the usual packet rate, so that a busy machine keeps up."""
    chosen = RunOptions(switch, duration, time_scale=slowdown * choose_time_scale(rack), **options)
    made = run_rack(rack, replace(chosen, keep_requests=True))
    assert broken or faults(made.figures) == []
    assert list(made.figures["classes"]) == [traffic.name for traffic in rack.traffic]
    return made


def run(*arguments, **options):
    return report(*arguments, **options).figures


def choices(made):
    """For each request that a server started: its class, and those of the others that waited.

    The others come in two lists: the earlier arrivals, and the later ones.
    """
    traced = ((o.traffic, made.traces[o.client_id, o.request_id]) for o in made.offered.outcomes)
    ran = [
        (trace.server, trace.lines[0][1].time, trace.where(Happened.STARTED)[0][1].time, kind)
        for kind, trace in traced
        if trace.server
    ]
    for server, arrived, started, kind in ran:
        waiting = [(a, k) for s, a, began, k in ran if s == server and a < started < began]
        yield kind, [k for a, k in waiting if a < arrived], [k for a, k in waiting if a > arrived]


def on_first_four(figures, name):
    counts = list(figures["classes"][name]["per_server"].values())
    return sum(counts[:4]) / sum(counts)


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES.split())
def test_the_example_runs_as_it_is(switch, name):
    result = racksched_json("run", ROOT / f"examples/{name}.yaml", "--switch", switch)
    assert (result["affinity_violations"], result["lost"], result["failed"]) == (0, 0, 0)


@pytest.mark.full
def test_with_their_own_queue_short_requests_pass_long_ones(switch):
    def passed(rack):
        """Times that a short request, and that a long one, was started before the other kind."""
        made = list(choices(report(rack, switch)))
        return [sum(kind == n and 1 - n in earlier for kind, earlier, _ in made) for n in (0, 1)]

    # Few workers make queues build within a short run.
    rack = example("multi-queue", servers=2, workers=4)
    short, long = passed(rack)
    assert short > 10 and short > 2 * long
    assert passed(with_traffic(rack, queue=0)) == [0, 0]


@pytest.mark.full
def test_held_traffic_never_leaves_its_servers_and_the_rest_makes_way(switch):
    figures = run(example("locality"), switch, 4)
    assert on_first_four(figures, "held") == 1 and on_first_four(figures, "free") < 0.4
    loose = run(with_traffic(example("locality"), locality=0), switch, 2)
    assert on_first_four(loose, "held") < 0.6 and on_first_four(loose, "free") > 0.4


def test_dependent_requests_share_a_server_and_leave_no_entry(switch):
    figures = run(example("dependency"), switch, 2)
    assert figures["completed"] > 100 and figures["entries_left"] == 0
    freeing = "TYPE_REPLY_KEEP: set_role(TABLE_NONE", "TYPE_REPLY_KEEP: set_role(TABLE_RELEASE"
    assert run(example("dependency"), switch, 1, True, sabotage=freeing)["affinity_violations"] > 0


def share(figures, name):
    return figures["classes"][name]["worker_share"] / figures["worker_share"]


@pytest.mark.full
def test_the_high_priority_gets_the_workers(switch):
    rack = example("priority", servers=4)
    assert share(run(rack, switch, 6), "high") >= 0.9
    assert share(run(replace(rack, queues=(Queue("high"), Queue("low"))), switch), "high") < 0.65


@pytest.mark.full
def test_weights_divide_the_turns_while_both_clients_wait(switch):
    def golds_share(rack):
        made = choices(report(rack, switch, 4))
        contested = [kind for kind, earlier, later in made if 1 - kind in earlier + later]
        return contested.count(0) / len(contested)

    rack = example("fair-share", servers=2)
    assert golds_share(rack) == pytest.approx(0.75, abs=0.08)
    equal = Queue("gold", weight=1), Queue("bronze", weight=1)
    assert golds_share(replace(rack, queues=equal)) == pytest.approx(0.5, abs=0.08)


@pytest.mark.full
def test_each_application_stays_on_its_own_servers(switch):
    figures = run(example("multi-app"), switch)
    assert on_first_four(figures, "search") == 1 and 0 < on_first_four(figures, "cache") < 0.4
    assert (
        on_first_four(run(with_traffic(example("multi-app"), service=0), switch, 1), "search") < 0.7
    )


@pytest.mark.full
def test_rocksdb_gives_the_right_values_for_nine_gets_to_a_scan(switch):
    pytest.importorskip("rocksdict", reason='rocksdict is missing: pip install ".[rocksdb]"')
    rack = example("rocksdb")
    figures = run(rack, switch)
    assert figures["completed"] == figures["sent"]
    assert figures["classes"]["get"]["sent"] / figures["sent"] == pytest.approx(0.9, abs=0.04)
    no_database = replace(rack, services=(replace(rack.services[0], handler=None),))
    # As synthetic requests these payloads ask for a minute's work, so only a lost one ends soon.
    hasty = replace(no_database, timing=replace(rack.timing, deadline=0.5))
    assert run(hasty, switch, 0.3, True)["completed"] == 0


@pytest.mark.full
def test_whole_connections_stay_on_one_server_with_valid_checksums(switch, tmp_path):
    figures = run(example("tcp"), switch, 4, pcap=tmp_path / "tcp.pcap")
    connections = defaultdict(list)
    for packet in rdpcap(str(tmp_path / "tcp.pcap")):
        # Once the client has gone, its kernel may answer a last, extra ACK with a reset.
        if TCP not in packet or packet[TCP].flags == "R":
            continue
        if packet[RackSched].type != PacketType.REPORT:
            assert in4_chksum(6, packet[IP], packet[TCP].original) == 0
            if "10.0.0.1" not in (packet[IP].src, packet[IP].dst):  # on the servers' side
                connections[packet[RackSched].request_id].append(packet)
    assert len(connections) == figures["completed"] > 10 and figures["entries_left"] == 0
    first_to_close = set()
    for segments in connections.values():
        assert len({each[IP].src for each in segments} | {each[IP].dst for each in segments}) == 2
        assert (segments[0][TCP].flags, segments[-1][TCP].flags) == ("S", "A")
        closers = [each[IP].src == "10.0.4.1" for each in segments if "F" in each[TCP].flags]
        assert set(closers) == {True, False}
        first_to_close.add(closers[0])
    assert first_to_close == {True, False}

    freeing = "TYPE_REPLY_KEEP: set_role(TABLE_NONE", "TYPE_REPLY_KEEP: set_role(TABLE_RELEASE"
    assert (
        run(example("tcp", workers=1), switch, 1, True, sabotage=freeing)["affinity_violations"] > 0
    )


@pytest.mark.full
def test_loads_and_entries_are_kept_right_through_the_detour(switch):
    rack = example("one-armed", workers="1,1,1,1,7,7,7,7")
    figures = run(with_traffic(rack, load=0.4), switch)
    # Only reported loads can steer requests away from the small servers.
    assert figures["entries_left"] == 0 and on_first_four(figures, "all") < 0.4
    deaf = (
        "TYPE_REPLY: set_role(TABLE_RELEASE, LOAD_REPORT",
        "TYPE_REPLY: set_role(TABLE_NONE, LOAD_NONE",
    )
    assert run(example("one-armed"), switch, 1, sabotage=deaf)["entries_left"] > 100
