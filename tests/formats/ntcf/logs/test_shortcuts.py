"""Clean stretches, read as columns on several threads, give what the careful reader gives on one."""

import json
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats.ntcf import parallel
from formats.ntcf.logs import LogError, cells, common_times, lines
from formats.ntcf.logs.fields import Parser
from formats.ntcf.logs.kinds import detection
from formats.ntcf.logs.kinds.access import AccessParser
from formats.ntcf.logs.kinds.delimited import DelimitedParser
from formats.ntcf.logs.kinds.json_lines import JsonParser
from tests.formats.ntcf.logs.reading import LOGS, read


def outcome(log, **options):
    try:
        result = read(log, **options)
    except LogError as error:
        return str(error)
    return list(result.types.items()), result


def assert_both_ways_agree(log, block_size, skip_bad):
    with mock.patch.object(lines, "BLOCK_SIZE", block_size):
        quick = outcome(log, skip_bad=skip_bad)
        with (
            mock.patch.object(Parser, "has_shortcuts", False),
            mock.patch.object(parallel, "THREADS", 1),
            mock.patch.object(cells, "compact", lambda text: text),
            mock.patch.multiple(
                common_times,
                **dict.fromkeys(["with_offset", "without_offset", "whole_and_fraction"], lambda _: None),
            ),
        ):
            assert quick == outcome(log, skip_bad=skip_bad)


@st.composite
def logs_of(draw, line, header=""):
    """A few lines, repeated, and some of them mangled."""
    pool = draw(st.lists(line, min_size=1, max_size=4))
    found = draw(st.lists(st.sampled_from(pool), min_size=2, max_size=10))
    for _ in range(draw(st.integers(0, 2))):
        row = draw(st.integers(0, len(found) - 1))
        place = draw(st.integers(0, len(found[row])))
        piece = draw(st.sampled_from([*'"\\{}[]:, 0-\t\r\n', "", '\\"', "\\u"]))
        found[row] = found[row][:place] + piece + found[row][place + draw(st.integers(0, 1)) :]
    return header + "\n".join(found), draw(st.sampled_from([200, 1 << 20])), draw(st.booleans())


TIMES = st.sampled_from(
    [
        "2024-06-13T14:00:09.5Z",
        "2024-06-13 14:00",
        "2024-06-13T14",
        "2024-02-30",
        "1718287209.25",
        "1718287209",
    ]
)
WORDS = st.sampled_from(["7", "07", "65536", "-1.5e3", "10.0.0.1", "::1", "true", "N/A", "-", "", " 7", "é"])
SCALARS = st.one_of(WORDS, st.sampled_from([0, 22, 1 << 64, -1, 0.5, True, None, 'a"\\', "\\"]))
VALUES = st.one_of(SCALARS, st.lists(SCALARS | st.just({"k": [1]}), max_size=2), st.just({}))
MEMBERS = {
    "port": VALUES,
    "a": VALUES | st.dictionaries(st.sampled_from(["b", "", 'q"']), VALUES),
    "a.b": VALUES,
}
JSON_LINES = st.builds(
    json.dumps,
    st.fixed_dictionaries({"ts": TIMES}, optional=MEMBERS),
    separators=st.sampled_from([(",", ":"), (", ", ": ")]),
    ensure_ascii=st.booleans(),
)
CELLS = WORDS | st.sampled_from(['"a,b"', '""', '"a""b"', '"a\nb"', '"a\\"b"', 'a"b'])
CSV_LINES = st.builds("{},{},{}".format, TIMES, CELLS, CELLS) | st.sampled_from(
    ["ts,port,x", ",,", " , ,", ""]
)
ACCESS_LINES = st.builds(
    '{} [{}] "{}" {}{}'.format,
    st.sampled_from(["10.0.0.1 - -", "a.example ::1 - ann", "10.0.0.1, ::1 - -", "::1 ::2 - -", 'host - ""']),
    st.sampled_from(["13/Jun/2024:14:00:09 +0200", "31/Feb/2024:14:00:09 +0000", "13/Jun/2024 14:00:09"]),
    st.sampled_from(
        ["GET / HTTP/1.1", "OPTIONS /a b\\x22 HTTP/2.0", "GET  HTTP/1.0", "-", 'GET /\\" HTTP/1.1']
    ),
    st.sampled_from(["200 512", "304 -", "- 0"]),
    st.sampled_from(["", ' "-" "curl/8"', ' "" "a \\"b\\""', ' "r" "u" "::1" 0.5', " 7", ' "-" "\\\\" x ']),
)


@pytest.mark.slow
@settings(max_examples=120)
@given(logs_of(JSON_LINES))
def test_json_lines_are_the_same_either_way(log):
    assert_both_ways_agree(*log)


@pytest.mark.slow
@pytest.mark.parametrize(
    "value",
    [
        "01",
        "",
        "-",
        "1.",
        "+1",
        "tru",
        "NaN",
        " 1",
        "{}",
        "[1,]",
        "[1],[2]",
        '["x"],"b":["y"]',
        '"\\q"',
        '"\\u12"',
    ],
)
@pytest.mark.parametrize("first", ["1", '["x","y","z"]', '"x"'])
def test_a_line_that_only_looks_like_the_others_is_the_same_either_way(first, value):
    assert_both_ways_agree(f'{{"a":{first}}}\n{{"a":{value}}}\n', 1 << 20, skip_bad=True)


@pytest.mark.slow
@settings(max_examples=100)
@given(logs_of(CSV_LINES, "ts,port,x\n"))
def test_csv_is_the_same_either_way(log):
    assert_both_ways_agree(*log)


@pytest.mark.slow
@settings(max_examples=60)
@given(logs_of(ACCESS_LINES))
def test_access_logs_are_the_same_either_way(log):
    assert_both_ways_agree(*log)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "header", "parser", "careful"),
    [
        ("eve.json", 0, JsonParser, "parse"),
        ("flows.csv", 1, DelimitedParser, "parse"),
        ("access.log", 0, AccessParser, "_cut_with_care"),
    ],
)
def test_the_careful_reader_sees_only_the_start_of_a_clean_log(monkeypatch, name, header, parser, careful):
    start = (LOGS / name).read_text().splitlines(keepends=True)[: header + (1 if name == "access.log" else 4)]
    seen, original = [0], getattr(parser, careful)

    def watched(self, lines):
        seen.extend(lines.numbers)
        return original(self, lines)

    monkeypatch.setattr(parser, careful, watched)
    monkeypatch.setattr(lines, "BLOCK_SIZE", 1 << 16)
    rows = len(next(iter(read("".join(start[:header] + start[header:] * 4000)).columns.values())))
    assert rows == 4000 * (len(start) - header)
    assert max(seen) < rows / 2


def test_a_bad_line_costs_only_its_own_stretch(monkeypatch):
    seen, original = [], JsonParser.parse
    monkeypatch.setattr(
        JsonParser, "parse", lambda self, lines: seen.append(len(lines)) or original(self, lines)
    )
    monkeypatch.setattr(lines, "STRETCH_SIZE", 1000)
    monkeypatch.setattr(detection, "SAMPLE_SIZE", 1000)
    rows = [f'{{"n":{n}}}' for n in range(5000)]
    result = read("\n".join([*rows[:3000], '{"n":}', *rows[3000:]]), skip_bad=True)
    assert (result.columns["n"], result.skipped) == (list(range(5000)), 1)
    assert "skipped line 3001" in result.notes[0]
    assert sum(seen) < 500
