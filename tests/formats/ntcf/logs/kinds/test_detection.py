"""Zeek logs, access logs, and telling the kinds apart."""

import bz2
import gzip
import io
import random
import tarfile

import pytest

from formats.ntcf.logs import LogError, Logs, load_schema
from tests.formats.ntcf.logs.reading import LOGS, read, utc
from tests.formats.ntcf.writing.tables import schema_of

COMMON = '10.0.0.1 - - [01/Jun/2024:00:00:07 +0000] "GET / HTTP/1.0" 200 5'


def test_a_zeek_log_keeps_its_types_and_tells_unset_from_empty():
    result = read(LOGS / "conn.log")
    assert result.row(0) == {
        "ts": utc(2024, 6, 1, 0, 0, 7, ns=924395000),
        "uid": "CHhAvVGS1DHFjwGM9",
        "id.orig_h": "203.0.113.5",
        "id.orig_p": 40112,
        "id.resp_h": "10.0.0.7",
        "id.resp_p": 22,
        "proto": "tcp",
        "service": "ssh",
        "duration": "0.250000",
        "orig_bytes": 296,
        "local_orig": False,
        "tunnel_parents": "",
    }
    assert (result.columns["service"][1], result.columns["tunnel_parents"][1]) == (None, "a\tb,-")
    assert [result.types[name] for name in ("id.orig_h", "id.resp_p", "proto")] == ["ip", "port", "enum"]


def test_zeek_json_gives_the_values_of_zeek_tsv():
    tsv = read(LOGS / "conn.log").columns
    del tsv["tunnel_parents"]
    assert read(LOGS / "conn.json").columns == tsv


def test_joined_zeek_logs_may_change_their_fields():
    log = (
        "#fields\tts\ta\n#types\ttime\tcount\n5.5\t1\n#close\tx\n#fields\tb\tts\n#types\tstring\ttime\n7\t6\n"
    )
    assert read(log).columns == {"ts": [5_500_000_000, 6 * 10**9], "a": [1, None], "b": [None, "7"]}


def test_a_zeek_log_with_no_rows_gives_a_table_with_its_columns():
    log = "#separator \\x09\n#fields\tts\tuid\n#types\ttime\tstring\n#close\t2024-06-13-15-00-00\n"
    assert read(log).table == ({"ts": "timestamp", "uid": "string"}, {"ts": [], "uid": []})


def test_an_access_log_is_unescaped_and_keeps_requests_that_are_not_http():
    result = read(LOGS / "access.log")
    assert result.row(1) == {
        "timestamp": utc(2024, 6, 1, 0, 0, 8),
        "srcip": "2001:db8::66",
        "user": "ann lee",
        "method": "POST",
        "path": '/café?q="a b"',
        "httpversion": "HTTP/2.0",
        "status": 302,
        "useragent": 'say "hi" \\o/',
    }
    assert result.columns["timestamp"][::2] == [utc(2024, 6, 1, 0, 0, 7), utc(2024, 6, 13, 7, 0, 9)]
    assert result.columns["path"][2:] == ["\x16\x03\x01", None]


def test_a_virtual_host_a_host_name_and_extra_fields_are_kept():
    row = read("example.org:443 " + COMMON.replace("10.0.0.1", "crawler.example") + ' "-" "curl" 0.25\n').row(
        0
    )
    assert [row[name] for name in ("vhost", "srcip", "useragent", "extra")] == [
        "example.org:443",
        "crawler.example",
        "curl",
        "0.25",
    ]


def test_the_common_format_fits_the_built_in_schema_and_says_what_has_no_column():
    result = read(COMMON, schema=load_schema("web-access"))
    assert list(result.row(0).values()) == [utc(2024, 6, 1, 0, 0, 7), "10.0.0.1", "GET", "/", 200, 5]
    assert result.notes == ["left out, for want of a column: httpversion"]


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (f"{COMMON}\n\n{COMMON[:40]}\n{COMMON}\n", "line 3: is not in the Common or Combined"),
        ("#fields\ta\tb\n1\t2\n3\n4\t5\n", "line 3: does not have the 2 fields"),
        ('{"a":1}\n{"a":}\n{"a":2}\n', "line 2: is not JSON"),
        ('{"a":1}\n{"a":1}{"a":1}\n{"a":2}\n', "line 2: is not JSON"),
        ('{"a":"x"}\n{"a":"x"y\\"}\n{"a":"z"}\n', "line 2: is not JSON"),
        ('{"a":1}\n{"a":2}\n{"a":"cut', "line 3: is not one whole JSON object"),
        ("a,b\n1,2\n3\n4,5\n", "line 3: has 1 fields, but there are 2 columns"),
        ("a,b\n1,2\n3,4,5\n4,5\n", "line 3: has 3 fields, but there are 2 columns"),
        pytest.param(f"a,b\n1,2\n{',' * 1_000_000}x\n4,5\n", "line 3: has more fields than", id="endless"),
        ('a,b\n1,2\n3,"open\n4,5\n', "line 3: has a quote that is not closed"),
    ],
)
def test_a_bad_line_stops_the_work_or_is_skipped_and_counted(log, cause):
    with pytest.raises(LogError, match=cause):
        read(log)
    result = read(log, skip_bad=True)
    assert ({len(values) for values in result.columns.values()}, result.skipped) == ({2}, 1)
    assert f"skipped {cause}" in result.notes[0]


@pytest.mark.parametrize(
    ("log", "remedy"),
    [
        (b"", "--schema"),
        (b"10.0.0.1,22,tcp\n10.0.0.2,23,tcp\n", "--columns"),
        (b"It was a dark night\nand the rain fell hard\n", "starts no kind of log"),
        (b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(16), "is a packet capture"),
        (gzip.compress(b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a", mtime=0), "is a packet capture"),
        (tarfile.TarInfo("a.log").tobuf() + b"a,b\n1,2\n", "is a tar archive"),
        (bz2.compress(tarfile.TarInfo("a.log").tobuf(tarfile.GNU_FORMAT)), "is a tar archive"),
        (random.Random(1).randbytes(5000), "is binary data"),
        (b"PK\x03\x04" + bytes(30), "save it as CSV"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_log_is_refused_with_a_remedy(log, remedy):
    with pytest.raises(LogError, match=remedy):
        read(log, skip_bad=True)


@pytest.mark.parametrize("seconds", [None, 60])
def test_the_first_bad_line_is_the_one_named_and_the_rows_before_it_are_given(seconds):
    log = b'{"n":1}\n{"n":2}\n{"n":}\n{"n":4}\n{"n":"\xff\xff\xff\xff"}\n'
    numbers = []
    with Logs(io.BytesIO(log)) as logs, pytest.raises(LogError, match="line 3: is not JSON"):
        for batch in logs.batches(logs.infer_schema(seconds=seconds) if seconds else schema_of(n="uint")):
            numbers += batch["n"].to_pylist()
    assert numbers == [1, 2]
