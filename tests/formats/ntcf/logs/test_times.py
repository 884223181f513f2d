import json

import pytest

from formats import InvalidInput
from formats.ntcf.logs import LogError
from tests.formats.ntcf.logs.reading import read, utc

MOMENT = utc(2024, 6, 13, 14, 0, 9)


def log_of(*times):
    return "\n".join(json.dumps({"ts": time}) for time in times)


def parsed(*times, **options):
    return read(log_of(*times), schema={"ts": "timestamp"}, **options).columns["ts"]


SPELLINGS = {
    "2024-06-13T14:00:09Z": MOMENT,
    "2024-06-13T14:00:09.123456789+0000": MOMENT + 123456789,
    "2024-06-13 19:30:09+05:30": MOMENT,
    "2024-06-13 10:00:09-04": MOMENT,
    "2024-06-13 14:00:09,5": MOMENT + 500_000_000,
    "2024-06-13 16:00:09 +0200 UTC": MOMENT,
    "2024/06/13 14:00:09 UTC": MOMENT,
    "20240613T140009Z": MOMENT,
    "2024-06-13": utc(2024, 6, 13),
    "13/Jun/2024:07:00:09 -0700": MOMENT,
    "Thu, 13 Jun 2024 14:00:09 GMT": MOMENT,
    "Thu Jun 13 14:00:09 2024": MOMENT,
    "Jun 13, 2024 @ 14:00:09.000": MOMENT,
    "13.06.2024 14:00:09": MOMENT,
    "13/06/2024 14:00:09": MOMENT,
    "6/13/2024 2:00:09 PM": MOMENT,
    "6/13/2024 12:00 AM": utc(2024, 6, 13),
    "1969-12-31T23:59:59.5Z": -500_000_000,
    "2016-12-31T23:59:60Z": utc(2017, 1, 1),
    "1718287209": MOMENT,
    "1718287209.000000001": MOMENT + 1,
    "1718287209000.5": MOMENT + 500_000,
    "1718287209000000.5": MOMENT + 500,
    "1718287209000000001": MOMENT + 1,
    "1.718287209e9": MOMENT,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_spelling_is_inferred_to_be_its_exact_time(spelling):
    assert read(log_of(spelling)).table == ({"ts": "timestamp"}, {"ts": [SPELLINGS[spelling]]})


def test_spellings_may_be_mixed():
    assert parsed(*SPELLINGS) == list(SPELLINGS.values())


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ("01/02/2024", "ambiguous date; give --date-order"),
        ("13/02/24", "ambiguous date"),
        ("12345", "give --epoch-unit"),
        ("20240613140009", "give --epoch-unit"),
        ("2023-02-29T00:00:00Z", "is not a date"),
        ("2024-06-13T24:30:00Z", "is not a date"),
        ("9999-12-31T00:00:00Z", "is not a date"),
        ("0001-01-01T00:00:00Z", "is not a date"),
        ("2024-06-13 14:00:09 CST", "is not a date"),
        ("Jun 13 14:00:09", "is not a date"),
    ],
)
def test_a_time_in_doubt_stops_the_work(time, cause):
    with pytest.raises(LogError, match=f"line 2: ts '{time}' .*{cause}"):
        parsed("2024-06-13T14:00:09Z", time)


def test_options_settle_the_doubt():
    assert parsed("01/02/03", date_order="dmy") == [utc(2003, 2, 1)]
    assert parsed("01/02/03", date_order="mdy") == [utc(2003, 1, 2)]
    assert parsed("01/02/03", date_order="ymd") == [utc(2001, 2, 3)]
    assert parsed("12345", "-1.5", epoch_unit="ms") == [12_345_000_000, -1_500_000]


def test_one_date_can_prove_the_order_of_its_column():
    result = read(log_of("01/02/2024", "13/02/2024"))
    assert result.columns["ts"] == [utc(2024, 2, 1), utc(2024, 2, 13)]
    assert "ts: some dates can only be dmy, so all were read that way" in result.notes


@pytest.mark.parametrize("others", [[], ["13/02/2024", "02/13/2024"]])
def test_inference_does_not_hide_an_ambiguous_date_as_text(others):
    with pytest.raises(LogError, match=r"line 1: .*ambiguous"):
        read(log_of("01/02/2024", *others))


def test_a_time_without_an_offset_is_utc_and_told_unless_a_zone_is_given():
    times = ("2024-01-01 12:00", "2024-07-01 12:00", "2024-07-01T12:00Z")
    assert read(log_of(*times)).notes == [
        "times without an offset were read as UTC; --timezone names another zone"
    ]
    expected = [utc(2024, 1, 1, 11), utc(2024, 7, 1, 10), utc(2024, 7, 1, 12)]
    assert parsed(*times, timezone="Europe/Berlin") == expected


@pytest.mark.parametrize("time", ["2024-03-31 02:30", "2024-10-27 02:30"])
def test_an_hour_that_the_clocks_skip_or_repeat_is_not_guessed(time):
    with pytest.raises(LogError, match="as the clocks change in Europe/Berlin"):
        parsed(time, timezone="Europe/Berlin")


@pytest.mark.parametrize("option", ["timezone", "date_order", "epoch_unit"])
def test_an_unknown_setting_is_refused(option):
    with pytest.raises(InvalidInput, match=option.replace("_", " ").replace("timezone", "time zone")):
        parsed(**{option: "Mars"})


@pytest.mark.parametrize(
    ("time", "hour"),
    [
        ("Oct 27, 2024 02:30:00.000000000 CEST", 0),
        ("Oct 27, 2024 02:30:00.000000000 CET", 1),
        ("Sun Oct 27 05:30:00 CET 2024", 4),
        ("2024-10-27 05:30:00 -0500 CDT", 10),
    ],
)
def test_an_abbreviation_is_checked_against_the_zone_and_settles_the_repeated_hour(time, hour):
    assert parsed(time, timezone="Europe/Berlin") == [utc(2024, 10, 27, hour, 30)]


@pytest.mark.parametrize(
    ("zone", "cause"), [(None, "until --timezone names its zone"), ("Asia/Tokyo", "that of Asia/Tokyo")]
)
def test_an_abbreviation_that_is_not_the_zones_leaves_text_and_is_told(zone, cause):
    result = read("frame.time\tn\nJun 13, 2024 14:00:09.1 CEST\t1\n", timezone=zone)
    assert result.types["frame.time"] == "string"
    assert cause in result.notes[0]
