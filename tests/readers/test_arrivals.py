"""Files of arrivals, as people and programs write them."""

import pickle
import random
import tracemalloc

import pytest

from racksched import InputError
from racksched.readers import table
from racksched.readers.arrivals import ArrivalHints, open_arrivals, spool

TIMES = [0, 250, 1000, 2500]
SERVICE = [40, 50, 60, 250]


@pytest.fixture
def read(tmp_path):
    def opened(text, encoding="utf-8", **hints):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        path.write_bytes(text.replace("|", "\n").encode(encoding))
        return open_arrivals(path, ArrivalHints(**hints))

    return opened


def column(file, name):
    return [round(each, 6) for chunk in file.chunks() for each in getattr(chunk, name) or ()]


@pytest.mark.parametrize(
    "text",
    [
        "0|250|1000|2500",
        "time_ms|5|5.25|6|7.5",
        "# times in ms|5|5.25|6|7.5",
        "Ankunft [ms]|5|5,25|6|7,5",
        "t|1ms|1250us|0.002s|3.5 ms",
        "timestamp|1709294400|1709294400.00025|1709294400.001|1709294400.0025",
        "1709294400000.5|1709294400000.75|1709294400001.5|1709294400003",
        "ts|1709294400000000001|1709294400000250001|1709294400001000001|1709294400002500001",
        "interarrival_us|7|250|750|1500",
        "id,arrival_us,size|1,0,9|2,250,9|3,1000,9|4,2500,9",
        ",arrival_us|0,0|1,250|2,1000|3,2500",
        "arrival_us|2500|1000|250|0",
        "arrival_us|-1000|-750|0|1500",
        "arrival_us|0|250|arrival_us|1000|2500|Total: 3750",
        "Run of 2024-03-01 12:00:00||arrival_us|0|250||1000|2500",
        "arrival (us);x|10.000;a|10.250;a|11.000;a|12.500,0;a",
        "2024-03-01T12:00:00Z|2024-03-01T12:00:00.00025Z|2024-03-01T13:00:00.001+01:00|"
        "2024-03-01T12:00:00.002500000Z",
        "when|2024-02-29 23:59:59.999|2024-02-29 23:59:59.99925|2024-03-01 00:00|"
        "2024-03-01 00:00:00.0015",
        "time|23:59:59.999|23:59:59.99925|00:00:00|00:00:00.0015",
        "time|59:59.999|59:59.99925|00:00.0|00:00.0015",
        "Dec 31 23:59:59.999|Dec 31 23:59:59.99925|Jan  1 00:00:00|Jan  1 00:00:00.0015",
        "Feb 28 23:59:59.999|Feb 28 23:59:59.99925|Mar  1 00:00:00|Mar  1 00:00:00.0015",
        "Feb 29 23:59:59.999|Feb 29 23:59:59.99925|Mar  1 00:00:00|Mar  1 00:00:00.0015",
        "time|12:00:00,000000|12:00:00,000250|12:00:00,001000|12:00:00,002500",
        "date,time|01.03.2024,23:59:59.999|01.03.2024,23:59:59.99925|02.03.2024,00:00:00|"
        "02.03.2024,00:00:00.0015",
        "3/31/24 11:59:59.999 PM|3/31/24 11:59:59.99925 PM|4/1/24 12:00:00 AM|"
        "4/1/24 12:00:00.0015 AM",
        "[01/Mar/2024:12:00:00 +0000]|[01/Mar/2024:12:00:00.00025 +0000]|"
        "[01/Mar/2024:12:00:00.001 +0000]|[01/Mar/2024:12:00:00.0025 +0000]",
    ],
)
def test_arrival_times_are_read_to_the_nanosecond(read, text):
    file = read(text)
    assert column(file, "times_us") == TIMES
    assert (file.count, file.span_us, file.has_service_times) == (4, pytest.approx(2500), False)


@pytest.mark.parametrize("batch_rows", [1, 2048])
@pytest.mark.parametrize(
    "text",
    [
        "0,40,get|250,50,GET|1000,60,get|2500,250,scan",
        "0 40 get|250 50 get|1000 60 get|2500 250 scan",
        "op;Dauer [ms];Zeitstempel [s]|get;0,04;0|get;0,05;0,00025|get;0,06;0,001|scan;0,25;0,0025",
        "type,time_us,duration_us|get,0,40|get,250,50|get,1000,60|scan,2500,250|Mean,937,100",
        "start_us,end_us,latency_us,service_us,class,server,outcome|"
        "260.000,320.000,60.000,50.000,get,s1,completed|10.000,400.000,,40.000,get,s2,lost|"
        "1010.000,1080.000,70.000,60.000,get,s1,completed|2510.000,2770.000,,250.000,scan,,refused",
        "time,service_us,class|12:00:00,40,get|12:00:00.00025,50,get|12:00:00.001,60,get|"
        "12:00:00.0025,250,scan",
    ],
)
def test_service_times_and_classes_stay_with_their_arrivals(read, monkeypatch, text, batch_rows):
    monkeypatch.setattr(table, "_BATCH_ROWS", batch_rows)
    file = read(text, "utf-16")
    assert (column(file, "times_us"), column(file, "service_us")) == (TIMES, SERVICE)
    assert (file.classes, column(file, "classes")) == (("get", "scan"), [0, 0, 0, 1])
    scans = file.only("SCAN")
    assert (column(scans, "times_us"), column(scans, "service_us")) == ([2500], [250])
    assert scans.rate_rps == pytest.approx(file.rate_rps / 4) == pytest.approx(300)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "holds no arrival times"),
        ("arrival_us|5", 2, "fewer than two"),
        ("arrival_us|5|5|5", 2, "at the same time"),
        ("arrival_us|0|10|soon|30", 4, "'soon' is not an arrival time"),
        ("arrival_us|0|10|nan|30", 4, "'nan' is not an arrival time"),
        ("arrival_us|0|10|1e999|30", 4, "is not an arrival time"),
        ("when|2024-03-01 10:00:00|2024-03-01 10:00:01|2024-02-30 10:00:00", 4, "2024-02-30"),
        ("gap_us|5|-1|5", 3, "'-1' is not a gap"),
        ("arrival_us,service_us|0,5|9,-5|20,5", 3, "is not a service time"),
        ("arrival_us,service_us|0,5|9,|20,5", 3, "'service_us' is empty"),
        ("arrival_us,service_us|0,5|9,5,5|20,5", 3, "as if a number held a comma"),
        ("arrival_us,class|0,a|9,|20,a", 3, "'class' is empty"),
        ("sent_us,received_us|0,5|10,15", 1, "could each be the arrival time"),
        ("t_us,rtt_us,latency_us|0,5,6|10,4,5|25,5,6", 1, "could each be the service time"),
        ("latency_us|50|20|70", 1, "no column is headed as an arrival time"),
        ("50|20|70|10", 1, "form: gaps"),
        ("time_s,rps|0,100|1,200|2,150", 1, "may count many"),
        ("timestamp|45352.5|45352.50001|45353.5", 1, "a spreadsheet's dates"),
        ("arrival_cycles|0|10|20", 1, "no plain unit"),
        ("1000,40|2000,50|3000,60", 1, "under `arrivals`"),
    ],
)
def test_a_faulty_or_ambiguous_file_gets_its_line_and_cause(read, text, line, cause):
    with pytest.raises(InputError, match=rf"\.csv:{line}: .*{cause}"):
        read(text)


def test_hints_settle_what_the_file_does_not_say(read):
    file = read("a,b,c|7,0.04,1|250,0.05,1|750,0.06,1|1500,0.25,2", **{
        "column": "a", "unit": "us", "form": "gaps", "service_column": "2", "service_unit": "ms",
        "class_column": "c",
    })  # fmt: skip
    assert (column(file, "times_us"), column(file, "service_us")) == (TIMES, SERVICE)
    assert (file.class_counts, file.reading.warnings) == ((3, 1), ())
    bare = read("arrival_us,service_us,class|0,5,a|9,,", service_column="none", class_column="none")
    assert (bare.count, bare.has_service_times, bare.classes) == (2, False, ())


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("time|0.1|0.2|0.35", "read as microseconds, which makes 8e+06 requests a second"),
        ("arrival_time_us,cost|1000,40|2000,50", "if 'cost' holds them"),
        ("arrival_us,service_us|0,0|9,0", "is 0 in every row"),
        ("arrival_s|" + "1|" * 9 + "2|" * 9, "about 9 requests share each"),
        ("when|01/02/2024 23:59:59|02/02/2024 00:00:01", "day, month, year"),
    ],
)
def test_a_reading_that_may_be_wrong_comes_with_a_warning(read, text, doubt):
    (warning,) = read(text).reading.warnings
    assert doubt in warning


def test_rows_in_any_order_are_replayed_in_time_order(read, monkeypatch):
    monkeypatch.setattr(spool, "RUN_ROWS", 500)
    monkeypatch.setattr(table, "_BATCH_ROWS", 100)
    times = random.Random(1).sample(range(3000), 3000)
    file = read("arrival_us,service_us|" + "|".join(f"{time},{time + 1}" for time in times))
    assert column(file, "times_us") == list(range(3000)) and file.reading.reordered
    assert column(file, "service_us") == list(range(1, 3001))


def test_a_file_travels_to_a_machine_that_does_not_have_it(read):
    file = read("0,40,get|250,50,get|1000,60,get|2500,250,scan").only("get")
    sent = pickle.dumps(file)
    file.path.unlink()
    copy = pickle.loads(sent)
    assert (copy, hash(copy), column(copy, "times_us")) == (file, hash(file), TIMES[:3])


@pytest.mark.full
def test_a_file_four_times_as_long_takes_no_more_memory(tmp_path):
    def peak(rows):
        path = tmp_path / f"{rows}.csv"
        with path.open("w") as file:
            file.write("arrival_us,service_us\n")
            file.writelines(f"{n ^ 5},50\n" for n in range(rows))
        tracemalloc.start()
        try:
            assert sum(len(each.times_us) for each in open_arrivals(path).chunks()) == rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2_400_000) < 1.2 * peak(600_000)
