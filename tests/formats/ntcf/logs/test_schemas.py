"""Schemas that are given, and fitting fields to them."""

import json

import pytest

from formats import InvalidInput, ntcf
from formats.ntcf.logs import LogError, load_schema
from formats.ntcf.logs.schemas import parse_schema
from tests.formats.ntcf.logs.reading import LOGS, read
from tests.programs import DATA

SCHEMA_FILE = LOGS / "flows.schema.json"


@pytest.mark.parametrize(
    ("name", "sample"),
    [("generic-flow", "flow-zstd"), ("honeypot", "honeypot-cut"), ("web-access", "web-over-ratio")],
)
def test_a_built_in_schema_is_that_of_the_reference(name, sample):
    with ntcf.open(DATA / "ntcf" / f"{sample}.ntcf") as table:
        assert load_schema(name).schema == table.schema


def test_other_names_find_their_columns():
    log = '{"@timestamp":1718287209,"SRC_IP":"10.0.0.1"}\n{"ts":1718287209,"saddr":"10.0.0.2","dport":22}\n'
    result = read(log, schema=load_schema("generic-flow"))
    assert result.row(1) == {"timestamp": 1718287209 * 10**9, "srcip": "10.0.0.2", "dstport": 22}
    assert result.columns["srcip"][0] == "10.0.0.1"
    assert result.notes == [
        "no line has a value for dstip, srcport, protocol, asn, eventtype, bytes, packets"
    ]


@pytest.mark.parametrize("field", ["vlan", "saddr"])
def test_a_field_with_no_column_left_stops_the_work_unless_it_may_be_dropped(field):
    log = f'{{"srcip":"::1"}}\n{{"srcip":"::2","{field}":"::3"}}\n'
    with pytest.raises(LogError, match=f"line 2: the field '{field}' has no column"):
        read(log, schema=load_schema("generic-flow"))
    result = read(log, schema=load_schema("generic-flow"), drop_unknown=True)
    assert result.columns["srcip"] == ["::1", "::2"]
    assert result.notes[0] == f"left out, for want of a column: {field}"


@pytest.mark.parametrize(
    ("type", "value"),
    [("port", 65536), ("uint", -1), ("uint", 1.5), ("uint", 1 << 64), ("ip", "10.0.0"), ("bool", "maybe")],
)
def test_a_value_that_does_not_fit_stops_the_work_or_its_line_is_skipped(type, value):
    log = '{"n":1}\n' + json.dumps({"n": 2, "x": value})
    with pytest.raises(LogError, match=f"line 2: x '{value}' is"):
        read(log, schema={"n": "uint", "x": type})
    result = read(log, schema={"n": "uint", "x": type}, skip_bad=True)
    assert (result.columns["n"], result.skipped) == ([1], 1)


def test_a_line_with_two_faults_counts_once():
    assert read("a,b\n1,2\nx,y\n", schema={"a": "uint", "b": "uint"}, skip_bad=True).skipped == 1


def test_a_schema_file_names_and_types_the_columns():
    schema = load_schema(SCHEMA_FILE)
    result = read(LOGS / "flows.csv", schema=schema)
    assert (schema.schema.name, schema.schema.id) == ("branch-flows", 7)
    assert (result.types["time"], result.types["city"]) == ("timestamp", "enum")
    assert list(result.columns.values()) == list(read(LOGS / "flows.csv").columns.values())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_schema_file_may_be_saved_on_windows(encoding):
    text = SCHEMA_FILE.read_text().replace("\n", "\r\n").replace('"type": "ip"', '"Type": "IP"')
    assert parse_schema(text.encode(encoding)) == load_schema(SCHEMA_FILE)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"[\n{,", "line 2: is not JSON"),
        (b'["caf\xe9"]', "save it as UTF-8"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[]", "no columns"),
        (b"7", "must be a JSON object"),
        (b'[{"name":"a"}]', "column 1 needs the key 'type'"),
        (b'[{"name":"a","type":"float"}]', "the type 'float' is none of"),
        (b'[{"name":"a","type":"ip","index":true}]', "unknown key 'index'"),
        (b'[{"name":"a","type":"ip","indexed":"no"}]', "true or false"),
        (b'[{"name":"a","type":"ip","type":"uint"}]', "comes twice"),
        (b'[{"name":"a","type":"ip"},{"name":"a","type":"ip"}]', "already taken"),
        (b'[{"name":"a","type":"ip","aliases":[1]}]', "must be strings"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_schema_file_is_refused_with_the_cause(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_schema(text)
