"""The controller among stock servers, against the real program in virtual time."""

from collections import Counter
from itertools import count

import pytest
from prometheus_client import CollectorRegistry

from racksched import load_rack
from racksched.controller.controller import Controller
from racksched.controller.metrics import StatusCollector
from racksched.tables.ports import software_ports
from tests.support.dataplane import BuiltinHarness
from tests.support.stock import HOST, Stock

DNS, WEB = {"name": "dns", "speaks": "dns"}, {"name": "web", "speaks": "tcp", "l4_port": 80}


class StockRack:
    """A rack whose probes' outcomes are given. `failing` holds (server, service) pairs."""

    def __init__(self, services=(DNS, WEB), **keys):
        self.keys = {"servers": 3, "req_table": {"slots": 1024}, "services": list(services)} | keys
        self.switch = BuiltinHarness(load_rack(**self.keys))
        self.controller, self.failing, self._ids = self.switch.controller, set(), count()
        self.dns, self.web = Stock(self.switch, 0), Stock(self.switch, len(services) - 1)

    def poll(self, times=1, seconds=0.1):
        for _ in range(times):
            self.switch.clock.now += seconds
            for target in self.controller.probe_targets():
                pair = self.controller.membership.at(target.address).name, target.service.name
                self.controller.report_probe(target, "no answer" if pair in self.failing else None)
            self.controller.check_health()
            self.controller.finish_departures()

    def restart_controller(self):
        switch = self.switch
        self.controller = Controller(switch.rack, switch.device, clock=switch.clock)
        switch.controller = self.controller

    def queried(self, times=12, answers=lambda server: True):
        """How many of that many queries each server got."""
        arrivals = [self.dns.query(next(self._ids)) for _ in range(times)]
        for arrival in filter(None, arrivals):
            if answers(arrival.server):
                self.dns.answer(arrival)
        return Counter(arrival.server for arrival in arrivals if arrival)

    def status(self, key):
        return {each["name"]: each[key] for each in self.controller.status()["servers"]}


def dead(*names):
    return {(name, service) for name in names for service in ("dns", "web")}


def test_stock_servers_send_no_heartbeats_and_are_not_missed_for_it():
    rack = StockRack([{"speaks": "udp", "l4_port": 123}])
    rack.poll(20)
    assert set(rack.status("reason").values()) == {None}
    assert not rack.controller.status()["failing_open"]


def test_a_server_is_out_after_three_failed_probes_in_a_row_and_back_after_one_pass():
    rack = StockRack()
    for rack.failing in (dead("s2"), set(), dead("s2")):
        rack.poll(2)
    assert "s2" in rack.queried()
    rack.poll()
    assert "s2" not in rack.queried()
    assert (rack.status("state")["s2"], rack.status("reason")["s2"]) == ("down", "probe")
    rack.poll(5)  # by when the controller has seen that the rack has traffic
    rack.failing = set()
    rack.poll()
    assert (rack.status("state")["s2"], rack.status("reason")["s2"]) == ("active", "warming")


def test_a_server_keeps_its_other_services_even_under_a_new_controller():
    rack = StockRack()
    rack.failing = {("s2", "dns")}
    rack.poll(3)
    for _ in range(2):
        assert "s2" not in rack.queried() and rack.status("down_for")["s2"] == ["dns"]
        assert "s2" in {rack.web.connect(port).server for port in range(5000, 5003)}
        rack.restart_controller()
        rack.poll()
    rack.failing = set()
    rack.poll()
    assert "s2" in rack.queried()


def test_a_silent_agent_does_not_take_out_the_stock_service_beside_it():
    rack = StockRack([{"name": "own"}, WEB])
    for _ in range(10):
        for name in ("s1", "s3"):
            rack.switch.report(name, 0)
        rack.poll()
    assert rack.status("down_for") == {"s1": [], "s2": ["own"], "s3": []}
    assert "s2" not in {rack.switch.request(number) for number in range(12)}
    assert "s2" in {rack.web.connect(port).server for port in range(5000, 5003)}


@pytest.mark.parametrize(("fail_open", "used"), [(True, {"s1", "s2"}), (False, set())])
def test_a_service_fails_open_when_every_server_in_use_fails_its_probe(fail_open, used):
    rack = StockRack(health={"fail_open": fail_open})
    rack.controller.drain("s3")
    rack.failing = dead("s1", "s2")
    rack.poll(4)
    assert set(rack.queried()) == used and rack.controller.status()["failing_open"] == fail_open
    rack.failing = dead("s2")
    rack.poll()
    assert set(rack.queried()) == {"s1"} and not rack.controller.status()["failing_open"]


def test_a_server_that_dies_while_drained_stays_drained_and_gets_nothing_when_added():
    rack = StockRack()
    rack.controller.drain("s2")
    rack.failing = dead("s2")
    rack.poll(3)
    rack.restart_controller()
    rack.poll(3)
    assert rack.status("state")["s2"] == "draining"
    rack.controller.add("s2")
    assert "s2" not in rack.queried()


def test_a_new_server_gets_nothing_until_it_has_passed_a_probe():
    rack = StockRack()
    rack.switch.rack = larger = load_rack(**rack.keys | {"servers": 4})
    rack.controller.apply(larger, dry_run=False)
    rack.controller.check_health()
    assert rack.status("state")["s4"] == "down"
    rack.poll()
    assert rack.status("state")["s4"] == "active"


@pytest.mark.parametrize(("loses", "reason"), [({"s2"}, "unanswered"), ({"s1", "s2", "s3"}, None)])
def test_a_server_that_passes_probes_but_drops_most_queries_is_ejected(loses, reason):
    rack = StockRack(policy="round-robin", timing={"deadline": "1s"})
    turns = {name: count() for name in loses}
    for _ in range(16):
        rack.queried(9, lambda server: server not in loses or next(turns[server]) % 5 == 0)
        rack.poll()
    assert rack.status("reason") == {"s1": None, "s2": reason, "s3": None}


def test_a_joiner_is_eased_in_though_it_has_more_connections_than_workers():
    rack = StockRack(workers=1, policy="round-robin")
    rack.controller.drain("s3")
    rack.queried()
    rack.poll(5)
    rack.controller.add("s3")
    assert rack.status("share")["s3"] == 0.01
    rack.poll(5, seconds=0.8)
    assert rack.queried(9, answers=lambda server: False)["s3"] >= 2
    rack.poll(1, seconds=1.1)
    assert rack.status("share")["s3"] == 1


@pytest.fixture(params=[{}, HOST], ids=["rack", "host"])
def rack(request):
    return StockRack([DNS, WEB | {"idle_timeout": "100s"}], **request.param)


def test_a_connection_outlives_max_age_and_goes_only_once_idle_for_its_timeout(rack):
    rack.web.connect()
    rack.web.segment("S", port=5000)
    rack.dns.query(1)
    rack.web.sweep_for(90)
    assert (rack.web.total(), rack.dns.total()) == (1, 0)
    rack.web.segment("A")
    rack.controller.status(read_table=True)  # which must not hide that packet from the sweep
    rack.web.sweep_for(90)
    assert rack.web.total() == 1
    rack.web.sweep_for(20)
    assert (rack.web.total(), rack.switch.slots()) == (0, [])


@pytest.mark.parametrize("fate", ["drain", "remove", "fail its probes"])
def test_a_connection_keeps_its_server_whatever_becomes_of_that(rack, fate):
    syn = rack.web.connect()
    if fate == "fail its probes":
        rack.failing = dead(syn.server)
    else:
        getattr(rack.controller, fate)(syn.server)
    rack.poll(4, seconds=5)
    rack.web.sweep_for(40)
    assert syn.server not in rack.queried()
    assert rack.web.segment("A").server == syn.server and rack.web.segment_back(syn, "A")
    assert rack.controller.unfinished(syn.server) == 1
    rack.web.segment("R")
    assert rack.controller.unfinished(syn.server) == 0
    rack.poll()
    assert (syn.server in rack.status("state")) == (fate != "remove")


def test_a_removed_server_is_handed_on_to_a_new_program_while_it_has_connections(rack):
    home = rack.web.connect().server
    rack.controller.remove(home)
    rack.poll(2, seconds=5)
    old = rack.controller.membership
    ports = software_ports(rack.switch.rack).numbers
    new = rack.controller.saved_state().membership(rack.switch.rack, old.capacity, ports)
    assert new.members == old.members and old.routable() <= new.routable()


def test_the_metrics_have_each_servers_requests_counts_and_probes():
    rack = StockRack()
    rack.failing = {("s2", "dns")}
    home = rack.web.connect().server
    rack.poll(3)
    (registry := CollectorRegistry()).register(StatusCollector(rack.controller.status))

    def value(name, **labels):
        return registry.get_sample_value(f"racksched_server_{name}", labels)

    assert value("requests_total", server=home) == 1
    assert [value("outstanding", server=home, service=s) for s in ("web", "dns")] == [1, 0]
    assert [value("probe_passing", server="s2", service=s) for s in ("web", "dns")] == [1, 0]
    assert value("probes_total", server="s2", service="dns", result="failed") == 3


def test_a_server_that_leaves_the_file_keeps_its_own_port_for_its_connections():
    servers = [{"address": f"10.0.1.{number}", "l4_port": 8080} for number in (1, 2)]
    rack = StockRack([WEB], servers=servers)
    syn = rack.web.connect()
    staying = [each for each in servers if each["address"] != syn.packet["IP"].dst]
    edited = load_rack(**rack.keys | {"servers": staying})
    assert rack.controller.apply(edited, dry_run=False)["applied"]
    assert rack.web.segment("A").packet.dport == 8080
    assert rack.web.segment_back(syn, "A").sport == 80
    successor = Controller(edited, rack.switch.device)
    assert [member.l4_port for member in successor.membership.members.values()] == [8080, 8080]


@pytest.mark.parametrize("edit", [{"l4_port": 5353}, {"workers": 21}, {"interface": "eth7"}])
def test_an_edit_to_one_server_is_reported_as_a_change(edit):
    rack = StockRack([DNS], servers=[{}, {}])
    result = rack.controller.apply(load_rack(**rack.keys | {"servers": [{}, edit]}), dry_run=True)
    assert result["changes"] == [f"~ server s2: {key}" for key in edit]


def test_a_name_means_the_server_that_has_it_now_and_not_one_that_is_leaving():
    old, new = {"address": "192.0.2.11"}, {"address": "192.0.2.13"}
    rack = StockRack([DNS], **HOST | {"servers": [old]})
    for servers in ([new, old], [old]):
        rack.controller.apply(load_rack(**rack.keys | {"servers": servers}), dry_run=False)
    rack.controller.drain("s1")
    assert rack.status("state") == {"s1": "draining", "192.0.2.13": "leaving"}
