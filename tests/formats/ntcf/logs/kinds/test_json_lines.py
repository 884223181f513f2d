import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats.ntcf.logs import LogError
from tests.formats.ntcf.logs.reading import LOGS, read, utc


def test_suricata_events_are_flattened():
    result = read(LOGS / "eve.json")
    assert result.row(1) == {
        "timestamp": utc(2024, 6, 1, 0, 0, 8),
        "flow_id": 52373568,
        "event_type": "alert",
        "src_ip": "2001:db8::66",
        "src_port": 51000,
        "dest_ip": "10.0.0.8",
        "dest_port": 80,
        "proto": "TCP",
        "alert.signature": 'Scan for "admin", café',
        "alert.severity": 2,
        "alert.metadata.tag": '["scan","web"]',
        "http.url": "/admin?q={a:[1]}",
        "http.length": 0,
    }
    assert result.columns["flow.alerted"] == [False, None, None, True]


def test_cowrie_passwords_stay_text_and_an_empty_one_is_not_null():
    assert read(LOGS / "cowrie.json").columns["password"] == [None, "123456", "", None]


def test_numbers_keep_every_digit():
    log = '{"big":18446744073709551615,"float":0.10,"ts":1717200007.123456789}'
    expected = {"big": (1 << 64) - 1, "float": "0.10", "ts": 1717200007123456789}
    assert read(log).row(0) == expected


def test_a_key_may_change_its_type_or_come_twice():
    log = '{"a":1}\n{"a":{"b":"x"},"a.b":"y"}\n{"a":[1, 2],"a":null}\n'
    columns = read(log).columns
    assert (columns["a"], columns["a.b"][1], columns["a.b_2"][1]) == (["1", None, "[1,2]"], "x", "y")


def test_an_empty_key_gets_a_name_as_in_csv_and_can_be_appended():
    log = '{"a":1,"":2,"column2":3}'
    assert read(log).columns == {"a": [1], "column2_": [2], "column2": [3]}
    assert read(log, schema={"a": "uint", "column2_": "uint", "column2": "uint"}).table == read(log).table


def test_lone_surrogates_are_kept_as_bytes():
    assert read(r'{"a":"\udcff","b":"\ud800"}').row(0) == {"a": "\udcff", "b": "\udced\udca0\udc80"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"a":' * 40 + "1" + "}" * 40, "nested deeper"),
        ('{"a":' * 100_000 + "1" + "}" * 100_000, "nested"),
        ('{"a":' + "[" * 1_000_000 + "}", "not JSON|nested"),
        (json.dumps({str(n): 1 for n in range(5000)}), "more fields than the limit"),
        (json.dumps({"k" * 2000: 1}), "name is over the limit"),
    ],
    ids=["deep", "very deep", "unclosed arrays", "wide", "long name"],
)
def test_a_line_past_a_limit_is_named(line, cause):
    with pytest.raises(LogError, match=f"line 2: .*({cause})"):
        read('{"a":1}\n' + line)


TEXT = st.text('ab"\\{}[]:, \n\0é😀')
LEAVES = (
    TEXT.map("x{}".format) | st.none() | st.lists(TEXT | st.dictionaries(TEXT, TEXT, max_size=1), max_size=2)
)
KEYS = TEXT.map("k{}".format)
OBJECTS = st.dictionaries(
    KEYS, st.recursive(LEAVES, lambda inner: st.dictionaries(KEYS, inner), max_leaves=4)
)


def flattened(value, name):
    if isinstance(value, dict):
        return {k: v for key, inner in value.items() for k, v in flattened(inner, f"{name}.{key}").items()}
    return {} if value is None else {name[1:]: value}


@pytest.mark.slow
@settings(max_examples=50)
@given(st.lists(OBJECTS, min_size=1, max_size=3), st.booleans())
def test_whatever_the_json_module_writes_is_read_back(objects, ascii_only):
    objects = [{"time": "x", **one} for one in objects]
    result = read("\n".join(json.dumps(one, ensure_ascii=ascii_only) for one in objects))
    for index, one in enumerate(objects):
        row = {key: json.loads(text) if text[0] == "[" else text for key, text in result.row(index).items()}
        assert row == flattened(one, "")


PIECES = [*'"\\{}[]:, .-e0', "\\u12", "\\d", "nope", "tru", "null", "01", "\t", "}{", '"k":']


def is_an_object(line):
    try:
        return isinstance(json.loads(line, strict=False), dict)
    except ValueError:
        return False


def test_a_line_is_bad_exactly_if_it_is_no_json_wherever_its_fault_lies():
    chance = random.Random(1)
    sound = '{"n":1,"files":{"C:\\\\data":[1.5e3,{"a":"\\u00e9"}],"b":true},"c":-20}'
    lines = ['{"n":2,"files":{"C:\\data":1}}', '{"n":2,"files":nope}']
    for _ in range(150):
        at = chance.randrange(1, len(sound) - 1)
        lines.append(sound[:at] + chance.choice(PIECES) + sound[at + chance.randrange(2) :])
    for line in lines:  # one at a time, since a second fault would send both to the slower check
        assert read(f'{{"n":1}}\n{line}\n{{"n":3}}\n', skip_bad=True).skipped == (not is_an_object(line)), (
            line
        )
