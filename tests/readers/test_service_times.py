"""Files of measured service times mean what their makers meant, or are refused with the cause."""

import csv
import io
import json
import math
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from racksched import InputError, load_rack
from racksched.cli.main import main
from racksched.model.workload import parse_workload
from racksched.readers import forms, source, table
from racksched.readers.layout import Hints

# Rows are parted by " / ". Histograms and their kin all hold 80% of 20, 15% of 200 and 5% of 3000.
WEIGHED = {20: 0.8, 200: 0.15, 3000: 0.05}
SAMPLES = (30, 70, 1500, 400)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", name="t.csv", **hints):
        (tmp_path / name).write_bytes((text.replace(" / ", "\n") + "\n").encode(encoding))
        return parse_workload(name, tmp_path, Hints(**hints))

    return read


def shares(workload):
    return pytest.approx(dict(zip(workload.times_us, workload.shares, strict=True)))


SPECTRUM = """
       Value     Percentile TotalCount 1/(1-Percentile)

       0.020 0.000000000000          1           1.00
       0.020 0.500000000000        160           2.00
       0.200 0.900000000000        190          10.00
       3.000 0.975000000000        200          40.00
       3.000 1.000000000000        200{}
#[Mean    =        0.196, StdDeviation   =        0.646]
#[Max     =        3.000, Total count    =          200]
#[Buckets =           27, SubBuckets     =         2048]
"""
WRK2_SECTION = """
  Latency Distribution (HdrHistogram - {} Latency)
 50.000%   20.00us
 90.000%  200.00us
100.000%    3.00ms

  Detailed Percentile spectrum:{}----------------------------------------------------------
"""
WRK2 = (
    "Running 10s test @ http://127.0.0.1:80/\n  2 threads and 10 connections\n"
    "  Thread Stats   Avg      Stdev     Max   +/- Stdev\n"
    "    Latency   196.00us  646.00us   3.00ms   95.00%"
    + WRK2_SECTION.format("Recorded", SPECTRUM.format("          inf"))
    + "  200 requests in 10.00s, 0.17MB read\nRequests/sec:     20.00"
)
TWO_SECTIONS = WRK2 + WRK2_SECTION.format("Uncorrected", SPECTRUM.format("").replace(" 3.", " 1."))

WEIGHED_TABLES = [
    ("histogram", "latency_us,count / 20,160 / 200,30 / 3000,10"),
    ("histogram", "Number of requests,Service time (ms) / 10,3 / 160,0.02 / 30,0.2"),
    ("histogram", "n,duration / 160,20 / 30,200 / 10,3000"),
    ("histogram", "op,latency_us,freq / get,20,100 / put,200,30 / put,20,60 / scan,3000,10"),
    ("histogram", "Bin,Frequency / 20,160 / 100,0 / 200,30 / 3000,10 / More,0"),
    ("histogram", "latency_us,count / 20,160 / 200,30 / 3000,10 / Total,200"),
    (
        "histogram",
        "lat_us,count,percent,cumulative % / 20,16,80,80 / 200,3,15,95 / 3000,1,5,100",
    ),
    ("histogram", "latency_us,probability / 20,0.8 / 200,0.15 / 3000,0.05"),
    ("histogram", "share,time_us / 80%,20 / 15%,200 / 5%,3000"),
    ("histogram", "latency_us,weight / 20,1.6 / 200,0.3 / 3000,0.1"),
    ("histogram", "bucket (us),count / 0-40,16 / 100-300,3 / 2000-4000,1"),
    ("histogram", "bin_start_us,bin_end_us,count / 0,40,16 / 100,300,3 / 2000,4000,1"),
    ("histogram", ",latency_us,count / 0,20,16 / 1,200,3 / 2,3000,1"),
    ("histogram", "Dauer (µs),Häufigkeit / 20,16 / 200,3 / 3000,1"),
    ("histogram", "durée (ms),effectif / 0.02,16 / 0.2,3 / 3,1"),
    ("histogram", "задержка (мс),количество / 0.02,16 / 0.2,3 / 3,1"),
    ("histogram", "延迟(毫秒),次数 / 0.02,16 / 0.2,3 / 3,1"),
    ("cdf", "service_time_us,cdf / 0,0 / 20,0.8 / 200,0.95 / 3000,1"),
    ("cdf", "Cumulative (%),Latency / 100,3ms / 95,0.2ms / 80,20us"),
    ("cdf", "latency_us,probability / 20,0.8 / 200,0.95 / 3000,1.0"),
    ("cdf", "latency_us,cumulative_count / 20,160 / 200,190 / 3000,200"),
    ("cdf", "latency_us,ccdf / 20,0.2 / 200,0.05 / 3000,0"),
    ("cdf", "le (seconds),count / 0.00002,16 / 0.0002,19 / 0.003,20 / +Inf,20"),
    ("cdf", "20,0.8 / 200,0.95 / 3000,1.0"),
    ("cdf", "196.0 / 20,0.8 / 200,0.95 / 3000,1.0"),
    ("cdf", "20,1,0 / 20,1,0.8 / 200,1,0.95 / 3000,1,1"),
    ("percentiles", "percentile,latency_us / 50,20 / 80,20 / 95,200 / 99.9,3000 / 100,3000"),
    ("percentiles", "latency_ms,quantile / 0.02,0.8 / 0.2,0.95 / 3,1"),
    ("percentiles", "stat,us / min,5 / p80,20 / p95,200 / p999,3000 / max,3000 / mean,196"),
    ("percentiles", "80th,20us / 95th,200us / 100th,3ms"),
    ("percentiles", ",lat_us / count,200 / mean,196 / std,9 / min,5 / 80%,20 / 95%,200 / max,3000"),
    ("percentiles", "run,p80_ms,p95_ms,p99.9_ms,max_ms / a,0.02,0.2,3,3"),
]
SAMPLE_TABLES = [
    "30 / 70 / 1500 / 400",
    "latency_ms / 0.03 / 0.07 / 1.5 / 0.4",
    "3.000000000000000000e+01 / 7.0e+01 / 1.5E3 / 4e2",
    ",latency_us / 0,30 / 1,70 / 2,1500 / 3,400",
    ",0 / 0,30 / 1,70 / 2,1500 / 3,400",
    "n,latency / 1,30 / 2,70 / 3,1500 / 4,400",
    "arrival_time_us,elapsed_ms,bytes / 1000,0.03,9 / 2000,0.07,9 / 3000,1.5,9 / 4000,0.4,9",
    "time,rt_ms / 1.5,0.03 / 2.5,0.07 / 4.5,1.5 / 7.5,0.4",
    "service_id,service_start,latency / 4,1,30 / 9,5,70 / 2,7,1500 / 1,9,400",
    "latency_us,retry_count,cpu / 30,1,45% / 70,0,99% / 1500,2,12% / 400,0,100%",
    "priority,latency_us / p1,30 / p2,70 / p1,1500 / p2,400 / Total,2000",
    "op,latency,unit / a,30000,ns / b,70,µs / c,1.5,ms / d,0.0004,seconds",
    "op,latency_us / a,30 / b,70 / c,1500 / d,400 / Average,500 / Std. Dev.,687 / p99,1500 / N,4",
    "op,t / a,30 / b,70 / c,1500 / d,400 / Mean,5 / Min,3 / p50,7 / p95,9 / p99,9 / Max,9 / SD,1",
    "op,latency_us / Count,4 / Max,1500 / a,30 / b,70 / c,1500 / d,400",
    "op,Zeit / a,30 / b,70 / c,1500 / d,400 / Mittelwert,500 / Max,1500 / Anzahl,4 / Summe,2000",
    "latency_us,,, / 30,,Average,500 / 70,,Max,1500 / 1500,,, / 400,,,",
    "Threads,4 / Unit,ms / op,latency / a,0.03 / b,0.07 / c,1.5 / d,0.4",
    "op,latency,note / ,ms,wall clock / a,0.03,x / b,0.07,x / c,1.5,x / d,0.4,x",
    "id,latency_us / 1,30 / 2,70 / id,latency_us / 1,1500 / 2,400",
]


def saved(text, separator=",", commas=False, title=None, gaps=False, reverse=False, quote=False):
    rows = [row.split(",") for row in text.split(" / ")]
    width = max(map(len, rows))
    if commas:
        rows = [[c.replace(".", ",") if c[:1].isdigit() else c for c in row] for row in rows]
    if reverse:
        rows = [row[::-1] for row in rows]
    if gaps:
        rows = [each for row in rows for each in (row, [], [""] * width)]
    if title:
        rows = [[title] + [""] * (width - 1), [], *rows]
    out = io.StringIO()
    quoting = csv.QUOTE_ALL if quote else csv.QUOTE_MINIMAL
    csv.writer(out, delimiter=separator, quoting=quoting, lineterminator="\r\n").writerows(rows)
    return out.getvalue()


WAYS = [
    {},
    {"separator": ";"},
    {"separator": "\t", "gaps": True},
    {"separator": "|"},
    {"separator": ";", "commas": True},
    {"commas": True},
    {"quote": True},
    {"title": "Report of 3 May"},
    {"title": "Latency measurements", "separator": ";"},
    {"gaps": True},
    {"reverse": True},
]


@pytest.mark.parametrize(("form", "text"), WEIGHED_TABLES)
def test_a_weighed_table_means_the_same_however_it_was_saved(read, form, text):
    for way in WAYS:
        workload = read(saved(text, **way), "utf-16")
        assert (workload.reading.form, WEIGHED) == (form, shares(workload)), way
        assert workload.reading.warnings == (), way


@pytest.mark.parametrize("text", SAMPLE_TABLES)
def test_samples_mean_the_same_however_they_were_saved(read, text):
    sideways = text.startswith(("Threads", ",0"))
    for way in WAYS[: -1 if sideways else None]:
        workload = read(saved(text, **way))
        assert (workload.times_us, workload.reading.warnings) == (SAMPLES, ()), way


@pytest.mark.parametrize(
    ("form", "text"),
    [
        ("cdf", "196.0 / 20   0.8 / 200  0.95 / 3000 1.0"),
        ("cdf", "196,0 / 20 0,8 / 200 0,95 / 3000 1,0"),
        ("cdf", "Web search workload / 20 1 0.8 / 200 1 0.95 / 3000 1 1"),
        ("cdf", "Service times / 20 80 / 200 95 / 3000 100"),
        ("histogram", "# time_ms count / 0.02 16 / 0.2 3 / 3 1"),
        ("histogram", "Service time (ms)   Count /  0.02   16 /  0.2   3 /  3   1"),
        ("histogram", "latency count / 20 us 16 / 200 us 3 / 3 ms 1"),
        ("histogram", "| latency | count | / |---|--:| / | 20 | 16 | / | 200 | 3 | / | 3000 | 1 |"),
        ("histogram", 'latency,count / "(0, 40]",16 / "(100, 300]",3 / "(2000, 4000]",1'),
        ("histogram", 'latency,count / 20,"16,000" / 200,"3,000" / 3000,"1,000"'),
        ("histogram", "Dauer;Anzahl / 20;1.600 / 200;300 / 3000;100"),
        ("percentiles", "p80: 20us / p95: 200us / max: 3ms"),
        ("percentiles", "p80=20 / p95=200 / p100=3000"),
        ("percentiles", "  Latency Distribution /  80% 20.00us /  95% 200.00us /  100% 3.00ms"),
        ("hdrhistogram", "# values in milliseconds" + SPECTRUM.format("")),
        ("wrk2", WRK2),
        ("wrk2", WRK2.replace(".", ",")),
        ("wrk2", WRK2.replace("\n", "\r\r")),
    ],
)
def test_text_that_tools_print_is_read(read, form, text):
    workload = read(text)
    assert (workload.reading.form, WEIGHED) == (form, shares(workload))
    assert workload.reading.warnings == ()


@pytest.mark.parametrize(
    "text",
    [
        "   id  latency_us / 0   7   30 / 1   3   70 / 2   9   1500 / 3   1   400",
        '"latency" / "1" 30 / "2" 70 / "3" 1500 / "4" 400',
        "30 / 70 / 1500 / 400 / Mean: 500 / Total 2000",
        "30,0 / 70,0 / 1 500,0 / 400,0",
        "30,0 / 70 / 1.500 / 400",
        "30.0 / 70 / 1,500 / 400",
        "0,03ms / 0,07ms / 1,5ms / 0,4ms",
        "op;t / a;30 / b;70 / c;1'500 / d;400",
        "Latency, ms / 0,03 / 0,07 / 1,5 / 0,4",
    ],
)
def test_samples_that_people_type_are_read(read, text):
    assert read(text).times_us == SAMPLES


@pytest.mark.parametrize(
    ("unit", "above"),
    [
        *(("ms", each) for each in ("latencyMs", "LATENCYMS", "t[ms]", "dur/msec")),
        ("ms", "Millisekunden"),
        *(("ms", each) for each in ("elapsed millis", "Время, мс", "処理時間（ミリ秒）")),  # noqa: RUF001
        *(("ms", each) for each in ("# unit: ms", "# times in ms, 30 s run", "# (ms)")),
        *(("ms", each) for each in ("Latency in ms /  / value", "// milliseconds", "#ms")),
        *(("ns", each) for each in ("durationNanos", "latency_nsec", "# timestamps in s / t_ns")),
        *(("s", each) for each in ("time (s)", "duration_seconds", "Dauer in Sekunden", "# in s")),
        *(("us", each) for each in ("Zeit (µs)", "time_uS", "latency (Âµs)", "latency (?s)")),
        *((None, each) for each in ("# a 30 s run", "# 5000 requests per second", "secondary")),
        *((None, each) for each in ("# the second run", "# Bob's times", "times", "latency_min")),
    ],
)
def test_a_unit_is_found_in_any_spelling_and_only_where_it_is_meant(read, unit, above):
    reading = read(f"{above} / 30 / 70").reading
    assert (reading.unit, reading.unit_assumed) == (unit or "us", unit is None)


@pytest.mark.parametrize(
    ("encoding", "heading"),
    [
        ("cp1251", "задержка (мс);частота"),
        ("cp932", "処理時間(ミリ秒);件数"),
        ("gbk", "延迟(毫秒);次数"),
        ("cp850", "Dauer (ms);Häufigkeit"),
        ("mac_roman", "durée (ms);fréquence"),
        ("utf-16-be", "latency (ms);count"),
    ],
)
def test_headings_are_understood_in_their_own_code_page(read, encoding, heading):
    assert shares(read(f"{heading} / 0,02;16 / 0,2;3 / 3;1", encoding)) == WEIGHED


@pytest.mark.parametrize(
    ("text", "message", "hints", "mean"),
    [
        ("1,30 / 2,70 / 3,500", ":1: .*two columns, or .*decimal comma", {"column": "2"}, 200),
        ("20,16 / 200,3 / 3000,1", "two columns, or", {"form": "histogram"}, 196),
        ("16 20 / 3 200 / 1 3000", "none has a heading", {"column": "2,1"}, 196),
        ("arrival_us,cost / 5,30 / 9,70", "'arrival_us' or 'cost'", {"column": "Cost"}, 50),
        ("time,cost / 5,30 / 9,70 / 13,50", "'time' and 'cost' could each", {"column": "cost"}, 50),
        ("op,timestamp / a,5 / b,9", "no column is headed as a dur", {"column": "timestamp"}, 7),
        ("get_latency,put_latency / 5,30", "could each be", {"column": "put latency"}, 30),
        ("lat,zork / 20,16 / 200,3 / 3000,1", "'zork' may count", {"form": "histogram"}, 196),
        ("lat,zork / 20,0.8 / 200,0.95 / 3000,1", "look like a cdf", {"form": "cdf"}, 196),
        ("lat,requests / 90,4 / 20,1 / 40,3", "'requests' may count", {"form": "samples"}, 50),
        ("lat,count,hits / 20,1,3 / 60,1,1", "each weigh", {"column": "lat,hits"}, 30),
        ("# in ms / # in ns / 30 / 70", ":2: .*units ms and ns", {"unit": "us"}, 50),
        ("1700000000000 / 1700000000002", "readings of a clock", {"unit": "ns"}, 1700000000.001),
        (TWO_SECTIONS, "recorded .line 11., uncorrected", {"column": "uncorrected"}, 96),
    ],
)
def test_what_is_ambiguous_is_refused_until_the_user_says(read, text, message, hints, mean):
    with pytest.raises(InputError, match=message):
        read(text)
    assert read(text, **hints).mean_us == pytest.approx(mean)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("op;t / a;400 / b;1.500", ":3: the point in '1.500' may mark thousands"),
        ("op,latency / a,49,5 / b,50", ":2: has 3 cells under 2 headings"),
        ("latency,count / 20,5 / 200,-1", ":3: '-1' is not a count"),
        ("latency,count / 0,5 / 200,1", ":2: a service time must be above 0"),
        ("latency,count / 20,5 / >200,1", ":3: '>200' is not a duration"),
        ("latency,count / 20,0 / 200,0", "holds no requests"),
        ("latency,probability / 20,0.5 / 200,0.2", "add up to 0.7"),
        ("latency,cdf / 20,0.9 / 200,0.8 / 300,1", ":3: the cumulative share falls"),
        ("185.0 / 1 0.1 / 2 0.47", ":3: the table stops at 47%"),
        ("op,latency,unit / a,3,ms / b,4,kg", ":3: 'kg' is no unit"),
        ("op,latency / a,3 / b, / c,4", ":3: 'latency' is empty"),
        ("op,latency / a, / b,3", ":2: 'latency' is empty"),
        ("latency / about 40 / 50", ":2: 'about 40' is not a duration"),
        ("latency,cdf / 20, / 200,0.95 / 3000,1", ":2: '' is not a count or share"),
        ("latency,count / 20, / 200,", "'count' is empty"),
        ("n,latency / 1, / 2,", "'latency' is empty"),
        ("30 / 70 / Average / 50", ":4: this may be the 'Average' of other rows"),
        ("~40 / 50", ":1: '~40' is not a duration"),
        ("latency (cycles) / 300", "no plain unit"),
        ("latency (100 ns) / 300", "no plain unit"),
        ("p50,p99 / 1,2 / 3,4", ":3: each row is a set of percentiles"),
        ('latency,note / 30,"one / 70,two', ":2: a quote opens here"),
        ('{"latency": [30, 70]}', "this is JSON"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("Mean,30 / Max,70", "only summary rows"),
        (SPECTRUM.partition("       3.000")[0], "stops short of its tail"),
    ],
)
def test_a_faulty_table_names_the_line_and_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "mean", "warning"),
    [
        ("0.00003 / 0.00007", 0.00005, "if they are seconds"),
        ("0.03 / 0.07", 0.05, "if they are milliseconds"),
        ("30000 / 70000", 50_000, "if they are nanoseconds"),
        ("time_us,tenant / 30,4 / 70,2", 50, "'time_us' only rises, as a clock does"),
        ("p50,20 / p99,200", 110, "stops at 99%"),
        ("100 / 20 0.5 / 300 1", 160, "gives a mean of 100 µs"),
        ("op,latency / get,30 / count,90 / get,30 / count,50", 50, "'count' is read as a request"),
        ("op,latency / a,30 / a Total,30 / b,70", 50, "'a Total' is left out"),
        ("30 / 70 / 20 / 120", 60, ":4: this is the sum of the times above"),
        ("lat,zork / 20,3 / 30,9 / 40,1", 30, "'zork' may count"),
        (SPECTRUM.format("").replace("0.020", "2.000").replace("0.200", "2.000"), 2.05, "in any"),
    ],
)
def test_what_is_doubtful_is_read_with_a_warning(read, text, mean, warning):
    workload = read(text)
    assert workload.mean_us == pytest.approx(mean) and warning in workload.reading.warnings[0]


def test_a_billion_requests_stay_three_points(read):
    workload = read("latency_us,count / 20,800000000 / 200,150000000 / 3000,50000000")
    assert (workload.reading.count, shares(workload)) == (10**9, WEIGHED)
    assert [workload.quantile_us(each) for each in (0.8, 0.95, 0.951)] == [20, 200, 3000]


def test_a_long_file_is_condensed_and_keeps_its_mean_and_tail(read, monkeypatch):
    monkeypatch.setattr(forms, "KEPT_BYTES", 1000)
    rng = random.Random(1)
    times = [round(rng.uniform(100, 400), 4) for _ in range(40_000)]
    workload = read("id,latency\n" + "\n".join(f"{n},{time}" for n, time in enumerate(times)))
    assert len(workload.times_us) < 2100 and workload.reading.count == 40_000
    assert workload.mean_us == pytest.approx(math.fsum(times) / 40_000, rel=1e-9)
    assert workload.quantile_us(0.99) == pytest.approx(sorted(times)[39_599], rel=0.001)


def test_what_comes_late_in_a_file_counts_as_much_as_what_comes_early(read, monkeypatch):
    monkeypatch.setattr(table, "_BATCH_ROWS", 3)
    start = 'op;t;note / a;1.500;x / a;1.500;x / a;1.500;"two / lines" / '
    assert read(start + "a;1.500;x / " * 4 + "b;0,5;x / Max;9;").times_us == (1500,) * 7 + (0.5,)
    with pytest.raises(InputError, match=":8: '0x' is not"):
        read(start + "a;2;x /  / b;0x;x")


def test_a_file_past_the_limit_is_refused_before_it_is_read(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_LINES", 10)
    with pytest.raises(InputError, match="limit of 10 lines"):
        read("junk / " * 11)


_NUMBERS = ("0", "1", "1.0", "0,5", "1.500", "100", "-3", "1e9", "5ms", "9%", "1-2")
_WORDS = ("", "p99", "p50", "max", "Total", "latency", "count", "cdf", "unit", "ms", "x", '"', "#")
_CELLS = st.sampled_from(_NUMBERS + _WORDS)


@settings(max_examples=150)
@given(st.lists(st.lists(_CELLS, max_size=3), max_size=5), st.sampled_from(",; \t"))
def test_any_table_is_a_workload_or_a_clear_error(tmp_path_factory, rows, separator):
    folder = tmp_path_factory.getbasetemp()
    (folder / "any.csv").write_text("\n".join(map(separator.join, rows)))
    try:
        workload = parse_workload("any.csv", folder)
    except InputError as error:
        assert str(error).partition("any.csv:")[2][0].isdigit()
    else:
        assert min(workload.times_us) > 0 and sum(workload.shares) == pytest.approx(1)


def test_hints_come_from_the_rack_file_and_flags_win(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    (tmp_path / "t.csv").write_text("a,b\n30,3\n70,7\n")
    rack = tmp_path / "rack.yaml"
    rack.write_text(
        "servers: 1\ntraffic:\n- {name: x, workload: t.csv, column: b, unit: ms, form: samples}\n"
        "- {name: y, workload: exp(50)}\n"
    )
    assert load_rack(rack).traffic[0].workload.times_us == (3000, 7000)
    words = f"simulate {rack} --requests 1000 --workload-column a --workload-unit usec".split()
    assert main([*words, "--json"]) == 0
    read = json.loads(capsys.readouterr().out)["workloads"]
    keys = ("form", "column", "unit", "count", "mean_us", "p50_us", "p99_us")
    assert [read["x"][key] for key in keys] == ["samples", "a", "us", 2, 50, 30, 70]
    assert (read["y"]["form"], read["y"]["mean_us"]) == ("exp", 50)
    assert main(words) == 0
    assert capsys.readouterr().out.startswith(
        "Workload of x: t.csv read as samples, column 'a', in us, 2 requests; mean 50 µs, p50 30 µs"
    )
    assert main(["simulate", "--servers", "1", "--workload-unit", "ms"]) == 2
    assert "describes a file" in capsys.readouterr().err


def test_a_class_that_most_rows_share_is_no_summary_even_if_it_is_called_all(read):
    rows = "".join(f"{time},all\n" for time in (40, 50, 60, 250))
    assert read(f"service_us,class\n{rows}100,mean\n").times_us == (40, 50, 60, 250)
