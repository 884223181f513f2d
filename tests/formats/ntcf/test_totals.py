"""Sums and timelines, against Python's own arithmetic and against DuckDB."""

from collections import Counter, defaultdict
from decimal import Decimal
from fractions import Fraction

import duckdb
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import BytesSource, InvalidInput, LimitExceeded, ntcf
from formats.ntcf.query import groups, timeline, totals
from tests.formats.ntcf import forging
from tests.formats.ntcf.samples import FLOWS, HONEYPOT, SAMPLES, shown

LARGEST = (1 << 64) - 1
HOUR = 3600 * 10**9
SQL = {"sum": "coalesce(sum({}), 0)", "avg": "avg({})", "min": "min({})", "max": "max({})"}
SQL["distinct"] = "count(distinct {})"


def table(types, *segments):
    return ntcf.open(BytesSource(forging.table(types, *segments)))


def text(values):
    return forging.chunk(values, forging.DICT_BYTES)


def pairs(reader):
    answer = reader.read_all()
    columns = (one.cast(pa.int64()) if pa.types.is_timestamp(one.type) else one for one in answer.columns)
    return list(zip(*(one.to_pylist() for one in columns), strict=True))


@pytest.mark.parametrize("function", SQL)
@pytest.mark.parametrize(
    ("sample", "by", "column"),
    [(FLOWS, "srcip", "bytes"), (FLOWS, "country", "packets"), (HONEYPOT, "username", "dstport")],
)
def test_a_total_is_what_duckdb_makes_of_the_reference_programs_rows(sample, by, column, function):
    rows = pa.table({"k": [shown(sample.types[by], row[by]) for row in sample.rows]})
    rows = rows.append_column("v", pa.array([row[column] for row in sample.rows]))
    expected = duckdb.sql(f"select k, {SQL[function].format('v')} from rows group by k").fetchall()
    found = pairs(ntcf.open(sample.path).totals(function, column, by=by))
    assert {key: total for total, key in found} == pytest.approx(dict(expected), rel=1e-15)
    assert [total for total, _ in found] == sorted((total for total, _ in found), reverse=True)


def test_a_sum_is_exact_past_64_bits():
    big = table({"k": "enum", "v": "uint"}, [[b"a", b"b", b"a"], [LARGEST, 1, LARGEST]], [[b"a"], [3]])
    assert pairs(big.totals("sum", "v", by="k")) == [(2 * LARGEST + 3, "a"), (1, "b")]
    assert pairs(big.totals("sum", "v")) == [(2 * LARGEST + 4,)]
    assert pairs(big.totals("avg", "v")) == [((2 * LARGEST + 4) / 4,)]


def test_a_sum_of_small_numbers_does_not_wrap_at_63_bits():
    segments = [[[(1 << 61) - 1] * 2]] * 5
    assert pairs(table({"v": "uint"}, *segments).totals("sum", "v")) == [(10 * ((1 << 61) - 1),)]


NUMBERS = st.one_of(
    st.integers(-(1 << 70), 1 << 70).map(str),
    st.decimals(-1000, 1000, places=3).map(str),
    st.sampled_from(
        ["0.1", "0.2", "-.5", "+7", " 12 ", "5.", "1e3", "2.5E-4", "007", "-0", "999999999999999999"]
    ),
)
ROWS = st.lists(
    st.tuples(st.sampled_from([None, b"a", b"b", b""]), st.none() | NUMBERS), min_size=1, max_size=6
)


@settings(max_examples=60)
@given(st.lists(ROWS, min_size=1, max_size=4))
def test_numbers_in_text_are_totalled_exactly(segments):
    columns = [[text([k for k, _ in rows]), text([v and v.encode() for _, v in rows])] for rows in segments]
    view, values = table({"k": "string", "v": "string"}, *columns), defaultdict(list)
    for key, value in (row for rows in segments for row in rows):
        values[shown("string", key)] += [Fraction(Decimal(value))] if value else []
    expected = {
        "sum": {key: sum(some) for key, some in values.items()},
        "avg": {
            key: Fraction(float(sum(some) / len(some))) if some else None for key, some in values.items()
        },
        "min": {key: min(some, default=None) for key, some in values.items()},
        "max": {key: max(some, default=None) for key, some in values.items()},
    }
    for function, wanted in expected.items():
        order = sorted(wanted, key=lambda k: (wanted[k] is None, -(wanted[k] or 0), k is not None, k))
        found = [
            (None if n is None else Fraction(n), k) for n, k in pairs(view.totals(function, "v", by="k"))
        ]
        assert found == [(wanted[key], key) for key in order]


def test_text_that_is_no_number_is_an_error_and_a_filter_gets_past_it():
    view = table({"v": "string"}, [[b"1.5", b"n/a", b"2"]])
    with pytest.raises(InvalidInput, match=r"v holds 'n/a', which is not a number; the filter v>=0"):
        view.totals("sum", "v")
    assert pairs(view.where("v>=0").totals("sum", "v")) == [(Decimal("3.5"),)]


def test_extremes_go_by_the_columns_own_order():
    addresses = list(map(forging.address, ["9.0.0.0", "10.0.0.0"]))
    view = table({"t": "timestamp", "a": "ip", "w": "string"}, [[-5, 3], addresses, [b"9", b"10x"]])
    assert [pairs(view.totals("min", column))[0][0] for column in "taw"] == [-5, "9.0.0.0", "10x"]
    assert [pairs(view.totals("max", column))[0][0] for column in "taw"] == [3, "10.0.0.0", "9"]


@pytest.mark.parametrize(("function", "total"), [("sum", 0), ("distinct", 0), ("avg", None), ("max", None)])
def test_the_total_of_no_rows(function, total):
    for view in (ntcf.open(SAMPLES["empty"].path), ntcf.open(FLOWS.path).where("asn=1")):
        assert pairs(view.totals(function, "bytes")) == [(total,)]
        assert pairs(view.totals(function, "bytes", by="srcip")) == pairs(view.timeline("day")) == []


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (("sum", "srcip"), "sum needs numbers"),
        (("median", "bytes"), "one of sum"),
        (("sum", "bites"), "bytes"),
    ],
)
def test_a_total_that_cannot_be_made_says_why(question, message):
    with pytest.raises(InvalidInput, match=message):
        ntcf.open(FLOWS.path).totals(*question)


@pytest.mark.parametrize("function", SQL)
def test_totals_are_the_same_however_often_they_are_merged(monkeypatch, function):
    expected = pairs(ntcf.open(FLOWS.path).totals(function, "dstport", by="srcip"))
    monkeypatch.setattr(groups, "MERGED_EVERY", 1)
    monkeypatch.setattr(totals, "PAGE_ROWS", 7)
    assert pairs(ntcf.open(FLOWS.path).totals(function, "dstport", by="srcip")) == expected


def test_too_many_groups_are_an_error_that_names_the_limit(monkeypatch):
    monkeypatch.setattr(groups, "MAX_SIZE", 1000)
    with pytest.raises(LimitExceeded, match="groups are over the limit of"):
        ntcf.open(FLOWS.path).totals("sum", "bytes", by="timestamp")


@pytest.mark.parametrize(("period", "step"), [("minute", HOUR // 60), ("hour", HOUR), ("day", 24 * HOUR)])
def test_a_timeline_has_every_step_from_the_first_row_to_the_last(monkeypatch, period, step):
    monkeypatch.setattr(timeline, "PAGE_ROWS", 100)
    counts = Counter(row["timestamp"] // step for row in FLOWS.rows if row["dstport"] == 22)
    expected = [(counts[number], number * step) for number in range(min(counts), max(counts) + 1)]
    assert pairs(ntcf.open(FLOWS.path).where("dstport=22").timeline(period)) == expected


def test_a_timeline_takes_any_total_and_times_before_1970():
    times = [HOUR + 1, None, -1, HOUR]
    view = table(
        {"t": "timestamp", "v": "string"}, [times, [b"0.25", b"9", b"-1", b"1"]], [[-2], text([None])]
    )
    assert pairs(view.timeline("hour")) == [(2, -HOUR), (0, 0), (2, HOUR)]
    assert [n for n, _ in pairs(view.timeline("hour", "sum", "v"))] == [-1, 0, Decimal("1.25")]
    assert [n for n, _ in pairs(view.timeline("hour", "avg", "v"))] == [-1, None, 0.625]
    assert [n for n, _ in pairs(view.timeline("hour", "max", "t"))] == [-1, None, HOUR + 1]


def test_one_wrong_time_does_not_make_a_timeline_endless():
    view = table({"t": "timestamp"}, [[0, 1717243200 * 10**9]])
    with pytest.raises(LimitExceeded, match="from 1970-01-01T00:00 to 2024-06-01T12:00 are 28,620,721 steps"):
        view.timeline("minute")
    with pytest.raises(InvalidInput, match="needs a column of type timestamp"):
        table({"v": "uint"}, [[1]]).timeline("day")
