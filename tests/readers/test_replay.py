"""Files of arrivals in a rack, and keys that are changed after it was written."""

from dataclasses import replace

import pytest

from racksched import InputError, load_rack
from racksched.experiments.scenario import as_keys, description_of, rack_with

LOG = "arrival_ms,service_us,class\n0,40,get\n1,50,get\n2,60,get\n3,250,GET /scan\n"


@pytest.fixture
def rack_of(tmp_path):
    def load(text, **keys):
        (tmp_path / "log.csv").write_text(LOG)
        (tmp_path / "rack.yaml").write_text(f"servers: 2\nworkers: 1\n{text}\n")
        return rack_with(description_of(tmp_path / "rack.yaml"), as_keys(keys))

    return load


def offered(rack):
    return {t.name: (round(rack.rate_rps(t)), round(t.workload.mean_us)) for t in rack.traffic}


@pytest.mark.parametrize(
    ("traffic", "expected"),
    [
        ("{arrivals: log.csv}", {"get": (750, 50), "GET-scan": (250, 250)}),
        ("{arrivals: log.csv, load: 0.5}", {"get": (7500, 50), "GET-scan": (2500, 250)}),
        ("{arrivals: log.csv, name: GET, workload: exp(9)}", {"GET": (750, 50)}),
        ("{arrivals: log.csv, name: web}", {"web": (1000, 100)}),
        ("{arrivals: {file: log.csv, class: get /scan}, name: slow}", {"slow": (250, 250)}),
        (
            "{arrivals: {file: log.csv, service_column: none, class_column: none}}",
            {"all": (1000, 50)},
        ),
    ],
)
def test_a_file_gives_its_classes_their_rates_and_service_times(rack_of, traffic, expected):
    assert offered(rack_of(f"traffic: [{traffic}]")) == expected


def test_keywords_win_over_the_file_and_their_paths_start_here(rack_of, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    rack = rack_of("traffic: [{name: a, load: 0.9}]", arrivals="../log.csv", workload="fixed(10)")
    assert offered(rack) == {"a": (1000, 10)}
    assert offered(rack_of("", arrivals="../log.csv", rate="2k"))["get"] == (1500, 50)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("traffic: [{arrivals: gone.csv}]", r"rack.yaml:3: .*gone.csv: no such file"),
        ("traffic: [{arrivals: burst}]", "did you mean 'bursts'"),
        ("traffic: [{arrivals: {unit: ms}}]", "no file is named"),
        ("traffic: [{arrivals: {file: log.csv, column: sent}}]", r"log.csv:1: unknown column"),
        (
            "traffic: [{name: get, arrivals: log.csv}, {name: put, arrivals: log.csv}]",
            "unknown class 'put'",
        ),
        ("parameters: {a: [1, 2]}", "rack.yaml:3: a takes one number"),
    ],
)
def test_a_bad_key_is_named_with_its_line(rack_of, text, cause):
    with pytest.raises(InputError, match=cause):
        rack_of(text)


def test_any_key_can_be_set_by_its_path(rack_of):
    keys = {"servers.s2.speed": 0.5, "traffic.b.arrivals.peak": 4, "parameters.wait": "2ms"}
    text = "traffic: [{name: a}, {name: b, arrivals: bursts}]\nparameters: {n: 3}"
    rack = rack_of(text, quantum=99, discipline="fcfs", packets=2, **keys)
    assert [each.relative_speed for each in rack.servers] == [1, 0.5]
    assert [(getattr(t.arrivals, "peak", 0), t.packets) for t in rack.traffic] == [(0, 2), (4, 2)]
    assert (rack.scheduler.quantum_us, rack.parameters) == (99, (("n", 3), ("wait", 2000)))
    with pytest.raises(InputError, match=r"argument servers.s9.speed: unknown item of servers"):
        rack_of("", **{"servers.s9.speed": 2})


def test_a_loaded_rack_is_built_again_with_its_defaults_and_the_edits_made_to_it():
    edited = replace(load_rack(servers=4), link_delay_us=9.0)
    rack = rack_with(description_of(edited), as_keys({"policy": "idle-first"}))
    assert (rack.hand_backs, rack.link_delay_us) == (8, 9)
    with pytest.raises(InputError, match="was changed after it was loaded"):
        rack_with(description_of(edited), as_keys({"link_delay": 1}))
