import os
import re
from collections import Counter

import pytest

from racksched import InputError, load_rack
from racksched.codegen.generate import generate
from racksched.model.rack import POLICIES, TARGETS
from tests.support.tools import ROOT, racksched


@pytest.mark.parametrize("target", TARGETS)
def test_p4src_is_current_whatever_the_hash_seed(tmp_path, target):
    """Run `make p4src` after changing a template."""
    environment = {**os.environ, "PYTHONHASHSEED": str(len(target))}
    racksched(
        "generate",
        ROOT / "examples/rack.yaml",
        "--target",
        target,
        "--out",
        tmp_path,
        env=environment,
    )
    fresh, kept = (
        {p.name: p.read_bytes() for p in d.iterdir()} for d in (tmp_path, ROOT / "p4src" / target)
    )
    assert fresh == kept and "racksched.p4" in fresh


def test_options_that_are_off_leave_nothing_behind():
    text = "".join(generate(load_rack(servers=8, policy="hash")).files.values()).lower()
    for word in ("hint", "stack", "resubmit", "tcp_h", "loadcopy", "table_move", "candidate_1"):
        assert word not in text


def test_the_program_depends_on_capacity_and_not_on_who_the_servers_are():
    named = load_rack(servers=[{"name": "apply", "port": 77}, "control"], spare_servers=14)
    assert generate(named).files == generate(load_rack(servers=8)).files


@pytest.mark.parametrize(
    ("target", "keys", "way_out"),
    [
        ("v1model", {"servers": 33, "policy": "shortest"}, "32 at most.*use power-of-k"),
        ("v1model", {"servers": 8, "policy": "global"}, "only in the simulator"),
        ("tofino", {"servers": 32, "policy": "shortest"}, "use power-of-k"),
        ("tofino", {"servers": 8, "req_table": {"stages": 8}}, "fewer req_table.stages"),
        ("tofino", {"servers": 8, "req_table": {"slots": 1 << 20}}, "fewer req_table.slots"),
        ("tofino2", {"servers": 8, "req_table": {"slots": 1 << 17}}, "32768 fit"),
        ("tofino2", {"servers": 9, "policy": "shortest"}, "8 fit"),
        (
            "tofino",
            {"servers": 256, "services": [*"abcdef"], "localities": [*"abcdefghijk"]},
            "rows",
        ),
    ],
)
def test_what_cannot_fit_is_refused_with_the_way_out(target, keys, way_out):
    with pytest.raises(InputError, match=way_out):
        generate(load_rack(**keys), target)


PICK = """\
{# A comment
   of two lines #}
control Pick(inout metadata_t meta) {
    apply {
        {% for i in range(3) %}
        meta.candidate_1 = meta.candidate_2;
        {% endfor %}
        LINE_8
    }
}"""


@pytest.mark.parametrize(
    "mistake", ["{{ nope }}", "{{ 1 / 0 }}", "{% if %}", "meta.nope = 3 +;", "meta.nope = 1;"]
)
def test_a_mistake_in_a_custom_policy_names_its_own_line(tmp_path, mistake):
    (path := tmp_path / "mine.j2").write_text(PICK.replace("LINE_8", mistake))
    with pytest.raises(InputError, match=f"^{path}:8: "):
        generate(load_rack(servers=4, custom_select=path))


def test_a_custom_policy_may_use_what_only_p4c_knows(tmp_path):
    meter = "meter(4, MeterType.packets) rates;\napply {"
    (path := tmp_path / "mine.j2").write_text(PICK.replace("LINE_8", "").replace("apply {", meter))
    assert "rates" in generate(load_rack(servers=4, custom_select=path)).files["pick.p4"]


@pytest.mark.parametrize("target", ["v1model", "tofino"])
@pytest.mark.parametrize("policy", POLICIES)
def test_every_constant_is_used_since_p4c_warns_of_any_other(policy, target):
    text = "".join(generate(load_rack(servers=4, policy=policy), target).files.values())
    uses = Counter(re.findall(r"\w+", text))
    assert [name for name in re.findall(r"const \S+ (\w+) =", text) if uses[name] < 2] == []


def test_an_option_changes_the_fingerprint_only_of_programs_that_have_it_on():
    def fingerprint(**keys):
        return generate(load_rack(servers=8, **keys)).fingerprint

    # This is what release 0.1.0 gave, so a controller can still adopt a switch that runs it.
    assert fingerprint() == "d492eb7f67dcdba3"
    ids = [{"speaks": "udp", "request_id": {"bytes": count}} for count in (2, 4)]
    assert fingerprint(services=ids[:1]) != fingerprint(services=ids[1:])
