"""What `generate` refuses in a user's policy, and the line that it names."""

import pytest

from racksched import InputError, load_rack
from racksched.codegen.custom import unchecked
from racksched.codegen.generate import generate
from tests.support.tools import ROOT

DECLARATIONS, BODY = 5, 7
POLICY = """control Policy(in headers_t hdr, in metadata_t meta, inout server_t choice) {
    {% set r = register("r", size=4) %}{{ r }}
    {% call r.action("take", 0, into="choice") %}result = cell;{% endcall %}
    {% call r.action("note", 1) %}cell = {{ sender }};{% endcall %}
    DECLARATIONS
    apply {
        BODY
    }
}
"""


@pytest.fixture
def rack_with(tmp_path):
    def make(body, declarations="", **keys):
        text = POLICY.replace("DECLARATIONS", declarations).replace("BODY", body)
        (path := tmp_path / "mine.p4.j2").write_text(text)
        return load_rack(servers=2, policy=str(path), **keys)

    return make


def action(index, lines):
    return f'{{% call r.action("own", {index}) %}}{lines}{{% endcall %}}'


@pytest.mark.parametrize("target", ["v1model", "tofino"])
@pytest.mark.parametrize(
    ("body", "declarations", "line", "words"),
    [
        ("taek();", "", BODY, "unknown name 'taek' .did you mean 'take'"),
        ("choice = missing;", "", BODY, "unknown name 'missing'"),
        ("thing_t thing;", "", BODY, "unknown name 'thing_t'"),
        ("own();", action(0, "\n\ncell = missing;\n"), DECLARATIONS + 2, "unknown name"),
        ("own();", action(4, "cell = 1;"), DECLARATIONS, "index 4 is past the end"),
        ("own();", action('"2 + 7"', "\ncell = 1;\n"), DECLARATIONS, "index 9 is past"),
        ("own();", "bit<32> at = 5;" + action('"at"', "cell = 1;"), DECLARATIONS, "index 5 is"),
    ],
)
def test_a_wrong_policy_is_refused_at_its_line(rack_with, target, body, declarations, line, words):
    with pytest.raises(InputError, match=rf"mine\.p4\.j2:{line}: {words}"):
        generate(rack_with(body, declarations), target)


@pytest.mark.parametrize(
    ("body", "declarations", "line", "words"),
    [
        ("note(); take();", "", 3, "here and at mine.p4.j2:4"),
        ("if ({{ is_first }}) { take(); } if ({{ is_reply }}) { note(); }", "", 4, "one use"),
        ("if ({{ load }} < {{ sender }}) { take(); }", "", BODY, "on two fields"),
        ("if ({{ is_first }}) { }\nelse if ({{ load }} > 5) { take(); }", "", BODY + 1, "12 bits"),
        ("if (hdr.ethernet.src == hdr.ethernet.dst) { take(); }", "", BODY, "4 bytes"),
        (
            "own();",
            action(0, "if (cell < {{ load }}) { cell = {{ sender }}; } else { cell = choice; }"),
            DECLARATIONS,
            "reads 3 of the packet's fields",
        ),
        (
            "mix();",
            "action mix() { server_t a = choice + {{ load }}; choice = a ^ {{ sender }}; }",
            DECLARATIONS,
            "just computed",
        ),
    ],
)
def test_what_a_tofino_forbids_is_refused_only_there(rack_with, body, declarations, line, words):
    rack = rack_with(body, declarations)
    generate(rack, "v1model")
    with pytest.raises(InputError, match=rf"mine\.p4\.j2:{line}: .*{words}"):
        generate(rack, "tofino")


@pytest.mark.parametrize(
    "body",
    [
        "if ({{ is_first }}) { take(); return; } note();",
        "if ({{ load }} < 8 || {{ load }} > 255 || {{ load }}[11:0] > 5) { take(); }",
    ],
)
def test_what_a_tofino_allows_is_accepted_but_called_unchecked(rack_with, body):
    rack = rack_with(body, switch={"target": "tofino"})
    generate(rack, "tofino")
    assert "only `racksched compile` can say" in unchecked(rack)
    assert unchecked(rack_with(body)) is None


@pytest.mark.parametrize("name", ["last-idle", "threshold"])
def test_the_examples_keep_a_tofinos_rules(name):
    generate(load_rack(servers=4, policy=str(ROOT / f"examples/{name}.p4.j2")), "tofino2")


def test_sound_p4_that_only_p4c_takes_is_written_with_a_warning(rack_with, caplog):
    assert "log_msg" in generate(rack_with("log_msg();")).files["pick.p4"]
    assert f"mine.p4.j2:{BODY}: " in caplog.text and "unchecked" in caplog.text


@pytest.mark.parametrize("target", ["v1model", "tofino"])
def test_an_index_past_the_end_is_allowed_where_it_is_never_used(rack_with, target):
    assert generate(rack_with("if (4 < 4) { own(); }", action(4, "cell = 1;")), target).files


@pytest.mark.parametrize(("target", "wrong"), [("v1model", "BMV2"), ("tofino", "TOFINO")])
def test_a_policy_can_tell_its_target_by_p4cs_macros(rack_with, target, wrong):
    body = "\n".join(f"#ifdef __TARGET_{n}__\non_{n}();\n#endif" for n in ("BMV2", "TOFINO"))
    with pytest.raises(InputError, match=f"unknown name 'on_{wrong}'"):
        generate(rack_with(body), target)


def test_a_policy_may_be_atomic_as_a_whole(rack_with):
    rack = rack_with("take();")
    rack.policy_file.write_text("@atomic " + rack.policy_file.read_text())
    assert generate(rack).plan.user_policy
