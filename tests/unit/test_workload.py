import random
import statistics

import pytest
from hypothesis import given
from hypothesis import strategies as st

from racksched import InputError
from racksched.model.workload import parse_workload


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("exp(50)", 50),
        (" Fixed( 0.05 ms ) ", 50),
        ("bimodal(90%-50, 10%-500)", 95),
        ("trimodal(33.3%-50,33.3%-500,33.3%-5000)", 1850),
        ("lognormal(50, 0.8)", 50),
        ("pareto(0.05ms,3)", 50),
    ],
)
def test_draws_have_the_stated_mean(text, mean):
    workload, rng = parse_workload(text), random.Random(1)
    assert workload.mean_us == pytest.approx(mean)
    assert statistics.mean(workload.draw_us(rng) for _ in range(20_000)) == pytest.approx(
        mean, rel=0.03
    )


@pytest.mark.parametrize("text", ["exp(50)", "lognormal(50,1.5)", "pareto(50,1.5)"])
def test_a_quantile_has_its_share_of_the_draws_below_it(text):
    workload, rng = parse_workload(text), random.Random(1)
    p90 = workload.quantile_us(0.9)
    assert workload.share_within(p90) == pytest.approx(0.9)
    below = sum(workload.draw_us(rng) <= p90 for _ in range(10_000))
    assert below == pytest.approx(9000, abs=100)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("expo(50)", "did you mean 'exp'"),
        ("exp(0)", "out of range"),
        ("exp(nan)", "not a duration"),
        ("bimodal(90%-50)", "takes 2 modes"),
        ("bimodal(90%-50,20%-500)", "add up to 110"),
        ("lognormal(50)", "takes its mean and its sigma"),
        ("pareto(50,1)", "a shape of 1 is out of range"),
        ("missing.csv", "no distribution or file"),
    ],
)
def test_a_bad_workload_says_why(text, remedy):
    with pytest.raises(InputError, match=remedy):
        parse_workload(text)


@given(st.text() | st.from_regex(r"(exp|fixed|bimodal|pareto)\([0-9%,.e\-mus ]*\)", fullmatch=True))
def test_garbage_is_a_workload_or_a_clear_error(text):
    try:
        assert 0 < parse_workload(text).mean_us < float("inf")
    except InputError as error:
        assert str(error)


TABLES = {
    "bare": "49.5\n500\n1200\n",
    "decimal commas": "49,5\n500\n1200,0\n",
    "units in cells": "49.5 µs\n0.5ms\n1200us\n",
    "a unit in the heading": "Service time (ms)\n0.0495\n0.5\n1.2\n",
    "columns": "id,service_time_us,note\n1,49.5,a\n2,500,b\n3,1200,c\n",
    "semicolons": "id;Service_Time_US\n1;49,5\n2;500\n3;1200\n",
    "tabs and quotes": '"id"\t"duration"\n"1"\t"49.5"\n"2"\t"500"\n"3"\t"1200"\n',
    "a title and gaps": "Measured on Monday,\n,\nid,service\n1, 49.5 \n,\n2,500\n\n3,1200\n",
    "a row of units": "id,service time\n,ms\n1,0.0495\n2,0.5\n3,1.2\n",
    "a total": "id,service\n1,49.5\n2,500\n3,1200\nTotal,1749.5\n",
    "thousands with decimals": "id;service\n1;49,5\n2;500\n3;1.200,00\n",
    "a note of two lines": 'service,note\n49.5,"one\ntwo"\n500,\n1200,x\n',
    "a declared separator": "sep=;\nid;service\n1;49,5\n2;500\n3;1200\n",
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("how", TABLES)
def test_a_table_of_times_means_the_same_however_it_was_saved(tmp_path, how, encoding):
    (tmp_path / "times.csv").write_bytes(TABLES[how].replace("\n", "\r\n").encode(encoding))
    assert parse_workload("times.csv", tmp_path).times_us == (49.5, 500, 1200)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("50\n1,200\n", "csv:2: .*thousands or decimals"),
        ("a,b\n1,50\n", "csv:2: 2 columns hold numbers"),
        ("50\nslow\n", "csv:2: 'slow' is not a duration"),
        ("id,service\n1,NaN\n2,50\n", "csv:2: 'NaN' is not a duration"),
        ("n/a\n50\n", "csv:1: 'n/a' is not a duration"),
        ("50\n0\n", "csv:2: .*above 0"),
        ("service\n", "holds no service times"),
    ],
)
def test_an_ambiguous_table_names_the_line_and_the_cause(tmp_path, text, message):
    (tmp_path / "times.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        parse_workload("times.csv", tmp_path)
