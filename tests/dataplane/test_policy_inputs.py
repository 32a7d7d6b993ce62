"""What a policy file can read and count, on every switch."""

import time

import pytest

from racksched import InputError, load_rack
from racksched.codegen.generate import generate
from racksched.protocol.synthetic import encode_work
from tests.dataplane.test_policy_files import LAST_IDLE, policy
from tests.support.dataplane import BuiltinHarness
from tests.support.stock import WEB, Stock
from tests.support.tools import ROOT

COUNTERS = """{% set a = counter("a") %}{% set each = counter("each", size=4) %}{{ a }}{{ each }}"""


def counts(switch):
    found = switch.controller.status()["policy_counts"]
    return {name: count for name, count in found.items() if count}


def test_a_policy_reads_workers_parameters_and_a_random_number(make_switch, tmp_path):
    body = """
        if ({{ is_first }}) {
            if ({{ candidates[0].workers }} == {{ parameter("wanted") }}) {
                choice = {{ candidates[0].server }};
            } else if ({{ candidates[1].workers }} == {{ parameter("wanted") }}) {
                choice = {{ candidates[1].server }};
            }
            {{ each.count(random ~ "[15:14]") }}
        } else if ({{ sender_workers }} == {{ parameter("other", 3) }}) {
            {{ a.count() }}
        }"""
    own = policy(tmp_path, COUNTERS, body)
    switch = make_switch(policy=own, workers=[3, 5], parameters={"wanted": 5})
    switch.prefer("s1")
    assert {switch.request(number) for number in range(60)} == {"s2"}
    found = counts(switch)
    assert found.pop("a") == 1 and len(found) == 4 and sum(found.values()) == 60


def test_a_policy_reads_the_clock_and_a_replys_time_in_the_rack(make_switch, tmp_path):
    """Times are told by their highest bits, as a Tofino can: 2 ** 15 µs is 33 ms."""
    declarations = """{% set last = register("last", size=1, bits=32) %}{{ last }}
        bit<32> gap = 0;
        {% call last.action("since_last", 0, into="gap") %}
            result = {{ now }} - cell;
            cell = {{ now }};
        {% endcall %}"""
    body = """
        if ({{ is_reply }}) {
            since_last();
            if (gap[31:15] != 0) { {{ a.count() }} }
            if ({{ time_in_rack }} == 0) {
                {{ each.count(0) }}
            } else if ({{ time_in_rack }}[31:26] != 0) {
                {{ each.count(1) }}
            } else if ({{ time_in_rack }}[31:15] != 0) {
                {{ each.count(2) }}
            }
        }"""
    switch = make_switch(policy=policy(tmp_path, COUNTERS + declarations, body))
    switch.reply("s1", 99)
    before = counts(switch)
    server = switch.request(1)
    time.sleep(0.04)
    switch.reply(server, 1)
    assert counts(switch) == {"a": before.get("a", 0) + 1, "each[0]": 1, "each[2]": 1}


def test_a_policy_reads_the_size_that_a_request_states(make_switch, tmp_path, request):
    body = """if ({{ stated_size }} == 500) { choice = 2; }
        else if ({{ stated_size }} == 0) { choice = 1; }"""
    own = policy(tmp_path, body=body)
    if request.node.callspec.params["make_switch"] in ("tofino", "tofino2", "pipes"):
        with pytest.raises(InputError, match=r"mine\.p4\.j2:4: stated_size .* does not parse"):
            make_switch(policy=own)
        return
    switch = make_switch(policy=own)
    for number, (payload, server) in enumerate(
        [(encode_work(500) + b"more", "s2"), (b"short", "s1"), (b"some text", "s1"), (b"", "s1")]
    ):
        switch.prefer("s1" if server == "s2" else "s2")
        packet = switch.request_packet(number)
        packet.lastlayer().load = payload
        output = switch.send(packet, switch.rack.clients[0])
        assert switch.server_reached(output) == server
        assert bytes(output[1])[70:] == payload


def test_the_status_says_what_became_of_the_policys_choices(make_switch):
    switch = make_switch(policy=LAST_IDLE)
    for number, idle in enumerate(["s1", None, "s2", "s1"]):
        if idle:
            switch.report(idle, 0)
        if idle == "s2":
            switch.controller.drain("s2")
        switch.request(number)
    status = switch.controller.status()
    assert (status["choice_used"], status["choice_passed_over"]) == (0.5, 0.25)


def test_a_program_gets_only_what_its_policy_reads(tmp_path):
    def text(body):
        rack = load_rack(servers=2, policy=policy(tmp_path, body=body))
        return "".join(generate(rack).files.values())

    own_names = text("{% set now = 1 %}{% set random = 2 %}choice = {{ now + random }};")
    assert "PolicyInputs" not in own_names
    clocked = text("choice = (server_t) {{ now }};")
    assert "timestamp" in clocked and "arrivals" not in clocked and "workers_1" not in clocked


@pytest.mark.parametrize(
    ("body", "keys", "cause"),
    [
        ("choice = {{ parameter('x') }};", {}, "nothing sets the parameter x"),
        ("{{ counter('a b') }}", {}, "a counter's name"),
        ("{{ stated_size }}", {"services": [{"speaks": "dns"}]}, "states no size"),
    ],
)
def test_what_cannot_be_had_is_refused_at_its_line(tmp_path, body, keys, cause):
    with pytest.raises(InputError, match=rf"mine\.p4\.j2:4: .*{cause}"):
        generate(load_rack(servers=2, policy=policy(tmp_path, body=body), **keys))


@pytest.mark.full
@pytest.mark.ci
def test_peak_ewma_avoids_the_server_that_answered_slowly_and_is_refused_on_a_tofino():
    rack = load_rack(servers=2, policy=ROOT / "examples/peak-ewma.p4.j2")
    switch = BuiltinHarness(rack)
    slow = switch.request(1)
    time.sleep(0.01)
    switch.reply(slow, 1)
    switch.prefer(slow)
    assert slow not in {switch.request(number) for number in range(2, 12)}
    with pytest.raises(InputError, match=r"peak-ewma\.p4\.j2:\d+: .*Tofino"):
        generate(rack, "tofino")


def test_what_a_template_names_keeps_its_meaning_inside_a_longer_expression(tmp_path):
    body = """
        if ({{ parameter("on", true) }} && !{{ is_reply }} && !{{ is_report }}
                && !{{ from_server }} && !!{{ is_first }}) {
            choice = (server_t) ({{ min("16w1", "16w2") }} + 1);
        }"""
    switch = BuiltinHarness(load_rack(servers=2, policy=policy(tmp_path, body=body)))
    switch.prefer("s1")
    assert switch.request(1) == "s2"


def test_a_connection_whose_cell_was_taken_has_no_time_in_the_rack(tmp_path):
    body = "if ({{ is_reply }} && {{ time_in_rack }} == 0) { {{ a.count() }} }"
    keys = {"services": [WEB], "req_table": {"slots": 64, "stages": 8}}
    switch = BuiltinHarness(load_rack(servers=2, policy=policy(tmp_path, COUNTERS, body), **keys))
    web = Stock(switch)
    for syn in [web.connect(port) for port in range(40000, 40024)]:
        web.segment_back(syn, "RA")
    assert counts(switch)["a"] >= 24 - 8  # the first stage has 8 cells
