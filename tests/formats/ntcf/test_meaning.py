"""Numbers, addresses and lists in text columns."""

import io
import ipaddress
import json
import random

import duckdb
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats import BytesSource, ntcf
from formats.ntcf.addresses import parse_addresses
from formats.ntcf.facts import column_facts
from formats.ntcf.logs import Logs
from tests.formats.ntcf.writing.tables import schema_of, written


def table_of(values):
    """Two rows a segment, with every kind of index, so that a test that trusted those would go wrong."""
    columns = {"x": values, "row": list(range(len(values)))}
    return ntcf.open(
        BytesSource(written(schema_of(x="string", row="uint"), columns, segment_rows=2, inverted=True))
    )


def selected(values, filter):
    return table_of(values).where(filter).batches().read_all()["x"].to_pylist()


NUMBERS = [
    "9",
    "9.0",
    "9.000",
    "09",
    "10.5",
    "120.5",
    "-20",
    "4.1e-05",
    " +7 ",
    "n/a",
    "1,5",
    "0x10",
    "",
    None,
]
LONG = ["18446744073709551616", "18446744073709551617", "0.1", "0.10000000000000000001", "1e999"]
ADDRESSES = ["10.0.0.1", "10.0.0.20", "100.0.0.1", "2001:DB8::1", "10.0.0.0/8", "10.0.0.1,::1", "host", None]
LISTS = ['["a","b c"]', "a, b", "a", '["a,b","\\u00e9"]', "[1,2.0,30]", "[]", "['b']", '[["a"],true]', None]


@pytest.mark.parametrize(
    ("values", "filter", "expected"),
    [
        (NUMBERS, "x>10.5", ["120.5"]),
        (NUMBERS, "x>=10.5", ["10.5", "120.5"]),
        (NUMBERS, "x<1", ["-20", "4.1e-05"]),
        (NUMBERS, "not x>=-5", ["-20"]),
        (NUMBERS, "x=-20..7", ["-20", "4.1e-05", " +7 "]),
        (NUMBERS, "x not in (1e-9..100, 120.5)", ["-20"]),
        (NUMBERS, "x=9", ["9", "9.0", "9.000"]),
        (NUMBERS, "x='9'", ["9"]),
        (NUMBERS, "x=9.0", ["9.0"]),
        (NUMBERS, "x in (09, -20)", ["09", "-20"]),
        (NUMBERS[:5], "x!=9", ["09", "10.5"]),
        (NUMBERS, "x>'9'", ["9.0", "9.000", "n/a"]),
        (NUMBERS, "x='1'..'2'", ["10.5", "120.5", "1,5"]),
        (LONG, "x>18446744073709551616", ["18446744073709551617", "1e999"]),
        (LONG, "x<=0.1", ["0.1"]),
        (ADDRESSES, "x=10.0.0.0/8", ["10.0.0.1", "10.0.0.20", "10.0.0.0/8"]),
        (ADDRESSES, "x='10.0.0.0/8'", ["10.0.0.0/8"]),
        (ADDRESSES, "x!=10.0.0.0/8", ["100.0.0.1", "2001:DB8::1"]),
        (ADDRESSES, "x=10.0.0.3..11.0.0.0", ["10.0.0.20"]),
        (ADDRESSES, "x=2001:db8::/32", ["2001:DB8::1"]),
        (ADDRESSES, "x<10.0.0.3", ["10.0.0.1"]),
        (ADDRESSES, "x has ::/120", ["10.0.0.1,::1"]),
        (ADDRESSES, "x has 10.0.0.1", ["10.0.0.1", "10.0.0.1,::1"]),
        (LISTS, "x has a", ['["a","b c"]', "a, b", "a"]),
        (LISTS, "x has b", ["a, b", "['b']"]),
        (LISTS, "x has 'a, b'", ["a, b"]),
        (LISTS, "x has ('b c', é, true)", ['["a","b c"]', '["a,b","\\u00e9"]', '[["a"],true]']),
        (LISTS, "x has 2", ["[1,2.0,30]"]),
        (LISTS, "x has 3", []),
        (LISTS, "x has 4..40", ["[1,2.0,30]"]),
        (LISTS, "x has ''", []),
        (LISTS, "x not has (a, b, 1)", ['["a,b","\\u00e9"]', "[]", '[["a"],true]']),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_filter_on_text_means_what_was_typed(values, filter, expected):
    assert selected(values, filter) == expected


@pytest.mark.parametrize(
    ("filter", "notes"),
    [
        ("x>1", ["passed over 4 values of x that are not a number"]),
        ("x>1 and x<5 and row<10", ["passed over 1 value of x that is not a number"]),
        ("x>1 and row<9", []),
        ("x>1 or row>8", []),
        ("x=9", []),
        ("x has 1..5", ["passed over 3 values of x that hold an item that is not a number"]),
    ],
)
def test_the_values_passed_over_are_those_that_might_have_matched(filter, notes):
    assert table_of(NUMBERS).where(filter).notes() == notes


def test_any_address_tells_of_a_column_that_it_leaves_out():
    data = written(schema_of(src="string", dst="ip"), {"src": ["10.0.0.1", "host"], "dst": ["::1", "::2"]})
    (note,) = ntcf.open(BytesSource(data)).where("ip=10.0.0.0/8").notes()
    assert "the addresses in src are text" in note


@pytest.mark.parametrize(
    ("values", "extremes", "type", "typed"),
    [
        (["9.0", None, "3600.0", "4.1e-05"], ["4.1e-05", "3600.0"], pa.float64(), [9, None, 3600, 4.1e-05]),
        (["-1", "+5", "-20"], ["-20", "+5"], pa.int64(), [-1, 5, -20]),
        (["9", "10", "many"], ["10", "many"], pa.string(), None),
        (LONG[1::-1], LONG[:2], pa.string(), None),
        ([None], [None, None], pa.string(), None),
    ],
)
def test_a_column_of_numbers_has_extremes_by_value_and_can_be_exported_typed(values, extremes, type, typed):
    table = table_of(values)
    facts = column_facts(table._selection, 0)
    assert [facts["min"], facts["max"]] == extremes
    column = table.batches(typed=True).read_all()["x"]
    assert (column.type, column.to_pylist()) == (type, typed or values)
    assert table.batches().schema.field("x").type == pa.string()


def test_a_view_without_the_odd_values_is_typed_too():
    view = table_of(["1.5", "many", "-2"]).where("x<9")
    assert view.batches(typed=True).read_all()["x"].to_pylist() == [1.5, -2]


@pytest.mark.parametrize(
    ("filter", "rows"),
    {"t>now-15m": "34", "t>=now-1h": "234", "t<now": "0123", "t=today": "1234", "t=yesterday": "0"}.items(),
)
def test_a_time_can_be_relative(filter, rows):
    noon, minute = 1717243200 * 10**9, 60 * 10**9
    times = [noon + minutes * minute for minutes in (-721, -720, -15, -14, 0)]
    data = written(schema_of(t="timestamp", row="uint"), {"t": times, "row": list(range(5))})
    everything = ntcf.open(BytesSource(data))._selection
    view = ntcf.View(everything.filtered(everything.store.filter(filter, noon)))
    assert "".join(map(str, view.batches().read_all()["row"].to_pylist())) == rows


@given(st.lists(st.lists(st.sampled_from(["0", "1", "25", "255", "256", "01", "1000", "", "x"]), max_size=5)))
def test_addresses_are_read_as_the_standard_library_reads_them(octets):
    def expected(text):
        try:
            return ipaddress.IPv6Address(f"::ffff:{ipaddress.IPv4Address(text)}").packed
        except ValueError:
            return None

    texts = [".".join(some) for some in octets] + ["1.2.3.4", "1.2:3.4"]
    assert parse_addresses(pa.array(["9", *texts], pa.binary())[1:]).to_pylist() == list(map(expected, texts))


def random_address(chance):
    return f"{chance.choice([9, 10, 100])}.{chance.choice([0, 1, 20])}.0.{chance.randrange(0, 256, 17)}"


def random_number(chance):
    return chance.choice([chance.randint(-20, 130), round(chance.lognormvariate(1, 3), 6), 4.1e-05, 9.0])


def random_line(chance, row):
    return {
        "row": row,
        "duration": chance.choices([random_number(chance), None, "n/a"], [20, 2, 1])[0],
        "src": chance.choices([random_address(chance), None, "host", "10.0.0.0,9.0.0.0"], [20, 1, 1, 1])[0],
        "answers": [random_address(chance) for _ in range(chance.randrange(4))],
        "query": "".join(chance.choices("aAbÉé.", k=4)),
    }


def random_test(chance):
    """One of our tests, and the same in SQL."""
    low, high = sorted(random_number(chance) for _ in range(2))
    operator, whole = chance.choice(["<", "<=", ">", ">="]), chance.randint(8, 10)
    address, word = random_address(chance), "".join(chance.choices("aAbÉ", k=2))
    network = ipaddress.ip_network(f"{address}/{chance.choice([8, 12, 16, 25])}", strict=False)
    inside = f"between {int(network[0])} and {int(network[-1])}"
    return chance.choice(
        [
            (f"duration{operator}{low}", f"try_cast(duration as double) {operator} {low}"),
            (f"duration={low}..{high}", f"try_cast(duration as double) between {low} and {high}"),
            (f"duration={whole}", f"regexp_full_match(duration, '{whole}(\\.0+)?')"),
            (f"src={network}", f"ipv4(src) {inside}"),
            (f"src={network[0]}..{network[-1]}", f"ipv4(src) {inside}"),
            (f"answers has {address}", f"list_contains(answers, '{address}')"),
            (f"answers has {network}", f"len([a for a in answers if ipv4(a) {inside}]) > 0"),
            (f"query icontains {word}", f"query ilike '%{word}%'"),
            (f"query matches '^{word}|b.$'", f"regexp_matches(query, '^{word}|b.$')"),
            (f"row{operator}{high}", f"row {operator} {high}"),
        ]
    )


def random_filter(chance, depth):
    if not depth or chance.random() < 0.3:
        return random_test(chance)
    form = chance.choice(["({}) and ({})", "({}) or ({})", "not (({}) or ({}))", "not ({}) and ({})"])
    return [
        form.format(*pair) for pair in zip(*(random_filter(chance, depth - 1) for _ in "ab"), strict=True)
    ]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_random_filters_give_what_duckdb_finds_in_the_original_log(tmp_path, seed):
    chance, log, stream = random.Random(seed), tmp_path / "log.json", io.BytesIO()
    log.write_text("".join(json.dumps(random_line(chance, row)) + "\n" for row in range(600)))
    with (
        Logs(log) as logs,
        ntcf.create(stream, logs.infer_schema(), segment_rows=150, inverted=seed) as writer,
    ):
        writer.write(logs.batches(writer.schema))
    table, peer = ntcf.open(BytesSource(stream.getvalue())), duckdb.connect()
    peer.execute(
        r"""create macro ipv4(text) as case when regexp_full_match(text, '\d+(\.\d+){3}')
        then list_reduce(try_cast(string_split(text, '.') as bigint[]), lambda a, b: 256 * a + b) end"""
    )
    columns = "{row: int, duration: varchar, src: varchar, answers: 'varchar[]', query: varchar}"
    peer.execute(f"create table log as from read_json(?, columns={columns})", [str(log)])
    sizes = set()
    for _ in range(100):
        filter, sql = random_filter(chance, 2)
        expected = [row for (row,) in peer.sql(f"select row from log where {sql} order by row").fetchall()]
        assert table.where(filter).batches(["row"]).read_all()["row"].to_pylist() == expected, filter
        sizes.add(len(expected))
    assert len(sizes) > 50
