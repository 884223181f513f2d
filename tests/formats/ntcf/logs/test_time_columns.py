"""Which numbers are times, which time a table goes by, and dates that have their times beside them."""

import json

import pytest

from formats import InvalidInput
from formats.ntcf.logs import load_schema
from tests.formats.ntcf.logs.reading import read, utc

NOW = 1718287209
MOMENT = utc(2024, 6, 13, 14, 0, 9)


def log_of(**columns):
    return "\n".join(
        json.dumps(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)
    )


@pytest.mark.parametrize(
    ("name", "values", "alone", "beside_a_time"),
    [
        ("upstream_time_ns", [400000000, 1250000000], False, False),
        ("query_time_us", [NOW, NOW + 1], False, False),
        ("db_time", [400000000, 1250000000], False, False),
        ("db_time", [900000000, 1250000000], True, False),
        ("__MONOTONIC_TIMESTAMP", [1200000000000, 1200000000500], False, False),
        ("range_end", [400000000, 500000000], False, False),
        ("lastLoginTime", [1250000000, NOW], True, True),
        ("created", [1250000000, 0], True, True),
        ("time_unix_nano", [NOW * 10**9, NOW * 10**9], True, True),
        ("requestTimeEpoch", [NOW * 1000, NOW * 1000], True, True),
        ("timeMillis", [NOW * 1000, NOW * 1000], True, True),
        ("t", [NOW + 0.5, NOW + 0.5], True, True),
        ("zeitpunkt", [NOW, NOW + 60], True, True),
        ("x", [NOW - 10**8, NOW - 10**8 + 60], True, False),
        ("x", [1000000000, NOW], False, False),
        ("flow_id", [NOW, NOW + 60], False, False),
        ("rx_bytes", [NOW, NOW + 60], False, False),
    ],
)
def test_a_number_is_a_time_only_if_its_name_its_size_and_the_other_times_agree(
    name, values, alone, beside_a_time
):
    assert (read(log_of(**{name: values})).types[name] == "timestamp") == alone
    assert (read(log_of(ts=[NOW, NOW + 9], **{name: values})).types[name] == "timestamp") == beside_a_time


def test_a_guess_at_numbers_is_told_either_way_and_can_be_overruled():
    assert read(log_of(x=[NOW, NOW + 1])).notes == [
        "x: its numbers look like times since 1970, and were read as times"
    ]
    assert read(log_of(x=[NOW])).notes == [
        "x: its numbers were not read as times; if they are, give --time x"
    ]
    assert read(log_of(x=[NOW]), time_column="X").columns == {"x": [MOMENT]}


def test_a_unit_that_is_given_makes_small_numbers_times_under_a_times_name():
    result = read(log_of(start=[5], n=[5], wait_time_ns=[400000000]), epoch_unit="s")
    assert result.row(0) == {"start": 5 * 10**9, "n": 5, "wait_time_ns": 400000000}


DAY = ["2024-06-13T00:00:00Z"] * 3


@pytest.mark.parametrize(
    ("columns", "option", "order"),
    [
        (
            {"n": [1] * 3, "not_before": DAY, "s": ["x"] * 3, "@timestamp": DAY},
            None,
            "n @timestamp not_before s",
        ),
        ({"expires": DAY, "seen": DAY, "end": DAY}, None, "seen expires end"),
        ({"time": [DAY[0], None, None], "start": DAY}, None, "start time"),
        ({"ts": DAY, "end": DAY}, "end", "end ts"),
    ],
)
def test_the_time_of_the_row_becomes_the_first_timestamp(columns, option, order):
    assert list(read(log_of(**columns), time_column=option).types) == order.split()


@pytest.mark.parametrize(
    ("name", "schema", "cause"),
    [
        ("nope", None, "no such field; those with times are ts, end"),
        ("s", None, "line 1: s 'x' is not a date"),
        ("end", {"ts": "timestamp", "end": "timestamp", "s": "string"}, "that is ts"),
    ],
)
def test_a_time_column_that_cannot_be_is_refused(name, schema, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(log_of(ts=DAY, end=DAY, s=["x"] * 3), time_column=name, schema=schema)


def test_any_field_can_fill_the_time_column_of_a_schema():
    result = read(
        log_of(ts=DAY[:1], te=[NOW]), schema=load_schema("honeypot"), time_column="te", drop_unknown=True
    )
    assert result.columns["timestamp"] == [MOMENT]


@pytest.mark.parametrize(
    "log",
    [
        "date,time,n\n2024-06-13,14:00:09,1\n",
        "Uhrzeit;n;Datum\n14:00:09;1;13.06.2024\n",
        "Event Date,Event Time\n6/13/2024,2:00:09 PM\n",
        "Date,Time (UTC)\n13-Jun-2024,14:00:09\n",
        "date=2024-06-13 time=14:00:09 n=1\n",
        '{"day":"2024/06/13","time":"16:00:09+02:00"}',
    ],
)
def test_a_date_and_a_time_of_day_are_joined(log):
    assert next(iter(read(log).columns.items())) == ("timestamp", [MOMENT])


def test_each_time_finds_its_own_date_and_a_duration_none():
    log = "start_date,end_date,start_time,end_time,elapsed_time\n"
    log += "2024-06-13,2024-06-14,14:00:09,00:00,09:59:51\n"
    row = read(log).row(0)
    assert (row["start_timestamp"], row["end_timestamp"], len(row)) == (MOMENT, utc(2024, 6, 14), 7)


def test_a_logs_own_timestamp_stays_its_time_column():
    assert next(iter(read("date,time,ts\n2024-06-13,14:00:09,1718287209\n").types)) == "ts"


def test_a_schema_needs_a_column_either_for_the_timestamp_or_for_its_parts():
    log = "date,time\n2024-06-13,14:00:09\n"
    assert read(log, schema={"timestamp": "timestamp"}).row(0) == {"timestamp": MOMENT}
    assert read(log, schema={"date": "timestamp", "time": "string"}).row(0)["time"] == "14:00:09"
