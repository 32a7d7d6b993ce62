import codecs

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from racksched import InputError, load_rack
from racksched.rackfile.schema import json_schema
from tests.support.tools import ROOT

PLAIN = """\
servers:
  - name: left
    workers: 4
    mac: "10:20:30:40:50:59"
  - name: right
policy: idle-first
scheduler:
  quantum: 50us
"""


@pytest.fixture
def load(tmp_path):
    def load(content, **overrides):
        path = tmp_path / "rack.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_rack(path, **overrides)

    return load


def test_the_size_alone_makes_a_whole_rack(load):
    rack = load("servers: 256")
    assert (rack.workers, rack.policy, rack.k) == (256 * 7, "power-of-k", 2)
    for part in ("address", "mac", "port", "name"):
        assert len({getattr(host, part) for host in rack.hosts}) == 257
    assert load("servers: 1").k == 1


def test_overrides_win_over_the_file(load):
    rack = load(PLAIN, workers="2,3,5", servers=3, policy="random")
    assert [(s.name, s.workers) for s in rack.servers] == [("left", 2), ("right", 3), ("s3", 5)]
    assert rack.policy == "random"


def test_growing_the_rack_moves_no_host(load):
    assert set(load("servers: 8").hosts) < set(load("servers: 9").hosts)


MICRO = PLAIN.replace("50us", "50 µs")
SAVED = {
    "a byte-order mark": codecs.BOM_UTF8 + PLAIN.encode(),
    "UTF-16": MICRO.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "Windows-1252": MICRO.encode("cp1252"),
    "code page 437": MICRO.encode("cp437"),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "upper case": PLAIN.replace("policy: idle-first", "POLICY: Idle_First"),
    "stray spaces": PLAIN.replace(": ", " :   ").replace("\n", "  \n"),
    "a quoted number": PLAIN.replace("workers: 4", "workers: ' 4'"),
    "a leading zero": PLAIN.replace("workers: 4", "workers: 04"),
    "a MAC that looks like base 60": PLAIN.replace('"', ""),
    "tabs": PLAIN.replace("    ", "\t\t").replace("  ", "\t"),
    "other units": PLAIN.replace("50us", "0.05ms"),
    "a Greek mu": PLAIN.replace("50us", "50μs"),
    "document marks": f"---\n{PLAIN}...\n",
    "a merge key": PLAIN.replace("    workers: 4", "    <<: {workers: 4, name: other}"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_means_the_same_however_it_was_saved(load, how):
    rack = load(SAVED[how])
    assert rack == load(PLAIN)
    assert (rack.servers[0].mac, rack.scheduler.quantum_us) == ("10:20:30:40:50:59", 50)


def test_yamls_guesses_do_not_apply(load):
    rack = load("servers: [no, on, null, 1e3]\nworkers: 010")
    assert [(s.name, s.workers) for s in rack.servers] == [
        (n, 10) for n in ("no", "on", "null", "1e3")
    ]


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join(['*' + old] * 9)}]\n"
    for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)
MISTAKES = [
    ("servers: 4\nk: 5", 2, "choose k <= 4"),
    ("servers: 4\npolcy: random", 2, "did you mean 'policy'"),
    ("servers: 4\npolicy: randm", 2, "did you mean 'random'"),
    ("servers: 257", 1, "use 1 to 256"),
    ("servers: 4\nServers: 5", 2, "already set at"),
    ("servers: 4\nworkers: [1, 2]", 2, "2 counts for 4 servers"),
    ("servers: 4\nworkers:", 2, "has no value"),
    ("servers: [a, A]", 1, "already belongs"),
    ("servers:\n  - {address: 10.0.0.1}", 2, "already belongs to the switch"),
    ("servers:\n  - {address: 10.0.01.1}", 2, "leading zeros"),
    ("servers: ['x; rm -rf /']", 1, "starting with a letter"),
    ("servers: ['=SUM(A1)']", 1, "starting with a letter"),
    ("servers: [{port: 1}]\nclients: [{port: 1}]", 1, "bypass the switch"),
    ("servers: 4\nreq_table: {slots: 1000}", 2, "use 512 or 1024"),
    ("servers: 4\ntiming: {deadline: 5}", 2, "write 5s or 5ms"),
    ("servers: 4\ntiming: {max_age: 1s}", 2, "above the deadline"),
    ("servers: 4\ntraffic:\n  - load: 0,8", 3, "decimal point"),
    ("servers: 4\nqueues: [a, b]\ntraffic: [{queue: c}]", 3, "choose from a, b"),
    ("servers: 4\nservices: [a, b]\ntraffic: [{service: c}]", 3, "choose from a, b"),
    ("servers: 4\nlocalities: [a]\ntraffic: [{locality: c}]", 3, "choose from a"),
    ("servers: 2\nlocalities: [{name: a, servers: [s3]}]", 2, "choose from s1, s2"),
    ("servers: 4\nscheduler:\n  quantum: 1\n\tmax_queue: 2", 4, "tabs and spaces"),
    ("servers: 4\nnew_key: 1\nversion: 2", 3, "upgrade"),
    ("servers: 4\n---\nservers: 5", 2, "second document"),
    ("servers: [a\nk: 2", 2, "not valid YAML"),
    ("", 1, "empty"),
    ("servers: " + "[" * 20 + "]" * 20, 1, "nested more than"),
    ("servers: &a [*a]", 1, "define it first"),
    (BOMB, 5, "once aliases expand"),
]


@pytest.mark.parametrize(("text", "line", "remedy"), MISTAKES, ids=[each[2] for each in MISTAKES])
def test_a_mistake_gets_one_line_with_its_place_and_remedy(load, text, line, remedy):
    with pytest.raises(InputError) as caught:
        load(text)
    message = str(caught.value)
    assert f"rack.yaml:{line}: " in message and remedy in message and "\n" not in message


def test_a_huge_file_is_refused_unread(load):
    with pytest.raises(InputError, match="limit of 256 KiB"):
        load("servers: 4\n" + "#" * 300_000)


@given(
    st.integers(0, len(PLAIN)),
    st.integers(0, 12),
    st.binary(max_size=12) | st.text(":-[]{}&*!|>'\"\n #?,", max_size=8).map(str.encode),
)
def test_a_damaged_file_loads_or_gets_a_clear_error(tmp_path_factory, start, length, noise):
    path = tmp_path_factory.getbasetemp() / "damaged.yaml"
    path.write_bytes(PLAIN.encode()[:start] + noise + PLAIN.encode()[start + length :])
    try:
        assert load_rack(path).servers
    except InputError as error:
        assert str(error).startswith(str(path))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.yaml")), ids=lambda path: path.name)
def test_each_example_loads_and_fits_the_json_schema(path):
    assert load_rack(path).servers
    jsonschema.validate(yaml.safe_load(path.read_text()), json_schema())


def test_the_json_schema_catches_a_misspelt_key():
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"servers": [{"wrokers": 4}]}, json_schema())


def test_hosts_that_share_an_interface_or_a_port_share_both():
    servers = [{"port": 7}, {"interface": "eth1"}, {"interface": "eth1"}, {"interface": "eth2"}]
    rack = load_rack(servers=[*servers, {"port": 7, "interface": "eth2"}])
    assert [(host.port, host.interface) for host in rack.hosts] == [
        *[("7", "eth2"), ("2", "eth1"), ("2", "eth1"), ("7", "eth2"), ("7", "eth2")],
        ("1", None),
    ]
    rack = load_rack(servers=[{"interface": "eth1"}], deployment="one-armed")
    assert {host.interface for host in rack.hosts} == {"eth1"}


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("{port: 4, interface: eth1}", "eth1 is already port 3"),
        ("{port: 3, interface: eth2}", "port 3 is already eth1"),
        ("{interface: eth1/2}", "interface: 'eth1/2' is not valid"),
    ],
)
def test_a_port_has_one_interface_and_an_interface_one_port(tmp_path, second, message):
    path = tmp_path / "rack.yaml"
    path.write_text(f"servers:\n- {{port: 3, interface: eth1}}\n- {second}\n")
    with pytest.raises(InputError, match=f"rack.yaml:3: {message}"):
        load_rack(path)


def test_health_takes_zero_for_off_and_keeps_its_back_offs_in_order():
    keys = {"slow_start": 0, "max_ejected": 0, "fail_open": False, "back_off": "5min"}
    health = load_rack(servers=2, health=keys).health
    assert (health.slow_start, health.max_ejected, health.fail_open) == (0, 0, False)
    assert (health.back_off, health.max_back_off) == (300, 300)
    with pytest.raises(InputError, match="max_back_off is below back_off"):
        load_rack(servers=2, health={"max_back_off": "1s"})
    with pytest.raises(InputError, match="neither true nor false"):
        load_rack(servers=2, health={"fail_open": "maybe"})


def test_ports_take_the_switchs_settings_unless_they_have_their_own():
    switch = {"lanes": 2, "autoneg": "off", "stages": 12, "relay_ports": "5, 6/1", "bridging": "no"}
    rack = load_rack(servers=[{"lanes": 4, "autoneg": True}], switch=switch, libraries="rocksdb")
    assert [(host.lanes, host.autoneg) for host in rack.hosts] == [(4, True), (2, False)]
    assert (rack.switch.stages, rack.switch.relay_ports) == (12, ("5", "6/1"))
    assert (rack.switch.bridging, rack.libraries) == (False, ("rocksdb",))
    with pytest.raises(InputError, match="share port 3 but not"):
        load_rack(servers=[{"port": 3, "lanes": 1}, {"port": 3}])


def test_a_policy_file_is_found_from_where_it_was_named(tmp_path, monkeypatch):
    (path := tmp_path / "racks/rack.yaml").parent.mkdir()
    path.write_text("servers: 2\npolicy: My.v2.p4.j2\n")
    monkeypatch.chdir(tmp_path)
    rack = load_rack(path)
    assert (rack.policy, rack.policy_file) == ("My.v2", path.parent / "My.v2.p4.j2")
    assert load_rack(path, policy="other.p4.j2").policy_file == tmp_path / "other.p4.j2"
    with pytest.raises(InputError, match="rename the file"):
        load_rack(path, policy="random.p4.j2")


def test_one_servers_workers_can_be_set_beside_those_of_all():
    rack = load_rack(servers=2, workers=4, **{"servers.s1.workers": 9})
    assert [server.workers for server in rack.servers] == [9, 4]


def test_callers_can_be_set_for_services_that_have_no_traffic_written():
    rack = load_rack(servers=2, services=["a", "b"], **{"arrivals.callers": 4})
    assert [each.arrivals.callers for each in rack.traffic] == [4, 4]


def test_a_comma_between_a_workloads_brackets_does_not_end_it():
    rack = load_rack(servers=2, traffic="lognormal(50,1.5)")
    assert [each.workload.mean_us for each in rack.traffic] == [pytest.approx(50)]
