import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats.ntcf.logs import LogError, load_schema
from tests.formats.ntcf.logs.reading import LOGS, read, utc

CLEAN = (LOGS / "flows.csv").read_text("utf-8")
ROWS = list(csv.reader(io.StringIO(CLEAN)))


def saved(rows=ROWS, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def test_the_sample_is_read_with_its_types():
    result = read(CLEAN)
    assert result.row(0) == {
        "timestamp": utc(2024, 6, 1, 0, 0, 7),
        "src_ip": "203.0.113.5",
        "dst_port": 22,
        "protocol": "tcp",
        "bytes": 296,
        "score": "0.5",
        "city": "München",
        "note": 'said "hi", twice',
    }
    assert result.columns["note"][1:] == [None, "plain", "C:\\temp"]
    assert list(result.types.values())[:6] == ["timestamp", "ip", "port", "enum", "uint", "string"]
    assert result.notes == []


FORMS = {
    "semicolons": saved(delimiter=";"),
    "tabs": saved(delimiter="\t"),
    "bars": saved(delimiter="|"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "backslashes before quotes": CLEAN.replace('""', '\\"'),
    "a line for Excel": "sep=;\n" + saved(delimiter=";"),
    "a header in capitals": saved([[name.upper() for name in ROWS[0]], *ROWS[1:]]),
    "a header of words": saved([[name.replace("_", " ").title() + " " for name in ROWS[0]], *ROWS[1:]]),
    "spaces after commas": CLEAN.replace(",", ", ").replace(",  ", ", "),
    "an empty last column": saved([[*row, ""] for row in ROWS]),
    "rows of separators": CLEAN + ",,,,,,,\n" * 2,
    "offsets without a colon": CLEAN.replace("Z,", "+0000,"),
    "whole numbers with a point": CLEAN.replace(",tcp", ".0,tcp").replace(",296,", ",296.0,"),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_another_dialect_gives_the_same_table_without_a_word(form):
    assert read(FORMS[form]) == read(CLEAN)


@pytest.mark.parametrize(
    "title", ["Flows, June\n\n", "Flows,,,,,,,\n,,,,,,,\n", "# export\nDate:,2024-06-14\n"]
)
def test_a_title_is_left_out_and_told(title):
    result = read(title + CLEAN)
    assert result.table == read(CLEAN).table
    assert result.notes == ["the log: the header is line 3; what is above it was left out"]


@pytest.mark.parametrize("header", ["user,pass", '"user", "pass"'])
def test_a_repeated_header_is_left_out_and_told(header):
    result = read(f"{header}\nroot,x\n{header}\nann,y\n")
    assert result.columns["user"] == ["root", "ann"]
    assert result.notes == ["the log: lines that repeat the header were left out"]


def test_a_cell_may_span_lines_and_blocks_and_later_lines_keep_their_numbers(small_blocks):
    cell = "first\n\nn,text\n" + "more\n" * 40
    log = f'n,text\n1,"{cell}"\n2,b\n'
    assert read(log).columns == {"n": [1, 2], "text": [cell, "b"]}
    with pytest.raises(LogError, match="line 47:"):
        read(log + "3\n")


def test_a_name_may_span_lines():
    assert read('n,"Bytes\nsent"\n1,2\n').columns == {"n": [1], "bytes_sent": [2]}


def test_quotes_tell_an_empty_string_from_a_null():
    assert read('n,s\n1,""\n2,\n').columns["s"] == ["", None]


def test_a_quote_in_tsv_may_be_just_a_character():
    assert read('n\ts\n1\t"open\n2\t5" disk\n').columns["s"] == ['"open', '5" disk']


def test_columns_without_a_name_or_with_the_same_name_are_kept():
    assert read(",a,A\n1,2,3\n").columns == {"column1": [1], "a": [2], "a_2": [3]}


def test_names_can_be_given_for_a_table_with_no_header():
    assert read("10.0.0.1;22\n", columns=["ip", "port"]).columns == {"ip": ["10.0.0.1"], "port": [22]}


@pytest.mark.parametrize(
    "first",
    [
        "2001:db8::a\tann\tok",
        "00-16-3e-5e-6c-00\tann\tok",
        "unknown\troot\tfailed",
        "\tann@example.org\tok",
        "-\troot\tx",
        "www.example.org\tGET\t/a",
    ],
)
def test_a_row_is_not_taken_for_the_header(first):
    with pytest.raises(LogError, match=r"line 1: .* is no header.*--columns"):
        read(f"{first}\n203.0.113.6\troot\tfailed\n203.0.113.7\tadmin\tfailed\n")


def test_a_name_may_be_a_value_too_and_a_header_in_doubt_is_told():
    assert read("username,password\nroot,password\nann,x\n").notes == []
    assert read("ann,berlin\nbob,paris\n").notes == [
        "the log: line 1 was taken for the header; if it is a row, give --columns"
    ]


@pytest.mark.parametrize("rows", [0, 1, 3])
def test_the_summary_of_nfdump_is_left_out_and_told(rows, small_blocks):
    log = "ts,sa,da,sp,dp,pr,ibyt\n" + "2024-06-13 14:00:09,203.0.113.5,192.0.2.7,40112,22,TCP,296\n" * rows
    log += "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n2,592,8,4736,8,74\n"
    result = read(log, schema=load_schema("generic-flow"))
    assert (result.columns["dstport"], result.columns["srcip"]) == ([22] * rows, ["203.0.113.5"] * rows)
    assert "the log: nfdump's summary was left out" in result.notes


def test_one_column_is_a_table_too():
    assert read("ip\n10.0.0.1\n::1\n").table == ({"ip": "ip"}, {"ip": ["10.0.0.1", "::1"]})


@pytest.mark.slow
@settings(max_examples=150)
@given(st.lists(st.text('ab ,;|\t"\\\né', min_size=1), min_size=1, max_size=5), st.sampled_from(",;\t|"))
def test_whatever_the_csv_module_writes_is_read_back(cells, separator):
    log = saved([["n", "a", "b"], *([1, cell, cell] for cell in cells)], delimiter=separator)
    columns = read(log, schema={"n": "uint", "a": "string", "b": "string"}).columns
    assert columns["a"] == columns["b"] == cells
