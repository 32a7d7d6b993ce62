"""Each example shows its effect, and loses it when its feature is turned off."""

from collections import defaultdict
from dataclasses import replace

import pytest
from scapy.layers.inet import IP, TCP, in4_chksum
from scapy.utils import rdpcap

from racksched import load_rack
from racksched.layers import PacketType, RackSched
from racksched.model.rack import Queue
from racksched.testbed.pacing import choose_time_scale
from racksched.testbed.run import RunOptions, run_rack
from tests.support.tools import BMV2_IN_FULL, BUILTIN, ROOT, XDP_IN_FULL, faults, racksched_json

pytestmark = pytest.mark.parametrize("switch", [BUILTIN, XDP_IN_FULL, BMV2_IN_FULL])
NAMES = "multi-queue locality dependency priority fair-share multi-app rocksdb tcp one-armed"
# For effects measured in time: a busy machine stalls a process for up to 0.2 s.
LONG_AND_SLOW = {"duration": 30, "slowdown": 10}


def example(name, **overrides):
    return load_rack(ROOT / f"examples/{name}.yaml", **overrides)


def with_traffic(rack, **changes):
    return replace(rack, traffic=tuple(replace(each, **changes) for each in rack.traffic))


def run(rack, switch, duration=3, broken=False, slowdown=2, **options):
    """Below the usual packet rate, so that a busy machine keeps up."""
    chosen = RunOptions(switch, duration, time_scale=slowdown * choose_time_scale(rack), **options)
    figures = run_rack(rack, chosen).figures
    assert broken or faults(figures) == []
    assert list(figures["classes"]) == [traffic.name for traffic in rack.traffic]
    return figures


def on_first_four(figures, name):
    counts = list(figures["classes"][name]["per_server"].values())
    return sum(counts[:4]) / sum(counts)


@pytest.mark.full
@pytest.mark.parametrize("name", NAMES.split())
def test_the_example_runs_as_it_is(switch, name):
    result = racksched_json("run", ROOT / f"examples/{name}.yaml", "--switch", switch)
    assert (result["affinity_violations"], result["lost"], result["failed"]) == (0, 0, 0)


def test_with_their_own_queue_short_requests_have_a_lower_tail(switch):
    # Few workers make queues build within a short run.
    rack = example("multi-queue", servers=2, workers=4)
    apart, together = (
        run(each, switch, **LONG_AND_SLOW)["classes"]["short"]["p99_us"]
        for each in (rack, with_traffic(rack, queue=0))
    )
    assert apart < 0.8 * together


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


def test_the_high_priority_gets_the_workers(switch):
    rack = example("priority", servers=4)
    assert share(run(rack, switch, 6), "high") >= 0.9
    assert share(run(replace(rack, queues=(Queue("high"), Queue("low"))), switch), "high") < 0.65


def test_weights_divide_the_workers_time_and_a_lone_client_gets_it_all(switch):
    rack = example("fair-share", servers=4)
    gold = share(run(rack, switch, **LONG_AND_SLOW), "gold")
    assert gold / (1 - gold) == pytest.approx(3, rel=0.1)
    assert share(run(replace(rack, queues=(Queue("gold"), Queue("bronze"))), switch), "gold") < 0.6
    twice_the_capacity = with_traffic(replace(rack, traffic=rack.traffic[1:]), load=2)
    assert run(twice_the_capacity, switch, slowdown=4)["worker_share"] > 0.85


def test_each_application_stays_on_its_own_servers(switch):
    figures = run(example("multi-app"), switch)
    assert on_first_four(figures, "search") == 1 and 0 < on_first_four(figures, "cache") < 0.4
    assert (
        on_first_four(run(with_traffic(example("multi-app"), service=0), switch, 1), "search") < 0.7
    )


def test_rocksdb_gives_the_right_values_for_nine_gets_to_a_scan(switch):
    pytest.importorskip("rocksdict")
    rack = example("rocksdb")
    figures = run(rack, switch)
    assert figures["completed"] == figures["sent"]
    assert figures["classes"]["get"]["sent"] / figures["sent"] == pytest.approx(0.9, abs=0.04)
    no_database = replace(rack, services=(replace(rack.services[0], handler=None),))
    # As synthetic requests these payloads ask for a minute's work, so only a lost one ends soon.
    hasty = replace(no_database, timing=replace(rack.timing, deadline=0.5))
    assert run(hasty, switch, 0.3, True)["completed"] == 0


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
