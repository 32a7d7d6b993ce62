import pytest

from racksched import InputError, load_rack
from racksched.codegen.generate import generate
from racksched.layers import PacketType
from tests.support.tools import ROOT

LAST_IDLE = str(ROOT / "examples/last-idle.p4.j2")


def policy(tmp_path, declarations="", body=""):
    (path := tmp_path / "mine.p4.j2").write_text(
        "control Policy(in headers_t hdr, in metadata_t meta, inout server_t choice) {\n"
        f"{declarations}\napply {{\n{body}\n}}\n}}\n"
    )
    return str(path)


def test_the_example_remembers_an_idle_server_and_uses_it_once(make_switch):
    switch = make_switch(policy=LAST_IDLE)
    switch.reply("s2", 90, load=0)
    switch.report("s2", 9)
    switch.report("s1", 5)
    assert [switch.request(number) for number in (1, 2)] == ["s2", "s1"]
    assert switch.request(1, PacketType.LATER) == "s2"
    assert switch.controller.status()["policy"] == "last-idle"


def test_a_policy_names_its_candidates_fields(make_switch, tmp_path):
    worst = """{% for each in candidates %}
        if ({{ is_first }} && {{ each.load }} == 9) { choice = {{ each.server }}; }
        {% endfor %}"""
    switch = make_switch(policy=policy(tmp_path, body=worst))
    switch.prefer("s1")
    assert {switch.request(number) for number in range(10)} == {"s2"}


@pytest.mark.parametrize("event", ["is_reply", "is_report"])
def test_a_policy_tells_replies_from_reports(make_switch, tmp_path, event):
    last = """{% set last = register("last", size=1) %}{{ last }}
        {% call last.action("note", 0) %}cell = {{ sender }};{% endcall %}
        {% call last.action("recall", 0, into="choice") %}result = cell;{% endcall %}"""
    body = "if ({{ is_first }}) { recall(); } else if ({{ EVENT }}) { note(); }"
    switch = make_switch(policy=policy(tmp_path, last, body.replace("EVENT", event)))
    switch.reply("s1", 90, load=5 * (event == "is_reply"))
    switch.report("s2", 3)
    assert switch.request(1) == {"is_reply": "s1", "is_report": "s2"}[event]


@pytest.mark.parametrize("choice", [2, 77])
def test_a_policy_cannot_send_to_a_server_that_is_out_or_unknown(make_switch, tmp_path, choice):
    switch = make_switch(policy=policy(tmp_path, body=f"choice = {choice};"))
    switch.controller.drain("s2")
    assert switch.request(1) == "s1"


@pytest.mark.parametrize("body", ["meta.server = 1;", "{{ register('r', size=4, bits=7) }}"])
def test_a_policy_that_oversteps_is_refused_at_its_own_line(tmp_path, body):
    with pytest.raises(InputError, match=r"mine\.p4\.j2:4: "):
        generate(load_rack(servers=2, policy=policy(tmp_path, body=body)))
