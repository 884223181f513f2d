import bz2
import codecs
import functools
import gzip
import lzma

import pytest
import zstandard

from formats import InvalidInput
from formats.ntcf.logs import LogError, lines
from tests.formats.ntcf.logs.reading import LOGS, read

SAVED_AS = {
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \n\n"),
    "no last line end": str.rstrip,
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip in members": lambda text: b"".join(gzip.compress(line.encode()) for line in text.splitlines(True)),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "rotated by copytruncate": lambda text: "\0" * 1001 + text,
}
COMPRESSORS = {"gzip": gzip.compress, "zstd": zstandard.compress, "xz": lzma.compress, "bzip2": bz2.compress}


@functools.cache
def table_of(name, **options):
    return read(LOGS / name, **options).table


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eve.json", "flows.csv", "conn.log", "access.log"])
@pytest.mark.parametrize("form", SAVED_AS)
def test_however_a_log_is_saved_and_cut_into_blocks_it_gives_the_same_table(name, form, monkeypatch):
    expected = table_of(name)
    saved = SAVED_AS[form]((LOGS / name).read_text("utf-8"))
    assert read(saved).table == expected
    monkeypatch.setattr(lines, "BLOCK_SIZE", 97)
    assert read(saved).table == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["auth.log", "iis.log", "vpc.log", "app.logfmt", "cloudtrail.json", "compose.log"]
)
@pytest.mark.parametrize(
    "form", ["utf-8 with a mark", "utf-16", "cp1252", "blank lines", "rotated by copytruncate"]
)
def test_so_does_each_other_kind(name, form, small_blocks):
    saved = SAVED_AS[form]((LOGS / name).read_text("utf-8"))
    assert read(saved, year=2024).table == table_of(name, year=2024)


@pytest.mark.parametrize("name", COMPRESSORS)
def test_compressed_members_are_read_in_turn_and_a_cut_or_damaged_one_is_an_error(name, small_blocks):
    first, second = map(COMPRESSORS[name], (b"n\n" + b"1\n" * 200, b"2\n" * 200))
    assert read(first + second).columns == {"n": [1] * 200 + [2] * 200}
    with pytest.raises(LogError, match=f"the {name} data is cut short"):
        read(first + second[:-3])
    with pytest.raises(LogError, match=f"the {name} data is damaged"):
        read(first + b"?" * 50)


def test_a_hole_longer_than_any_line_is_left_out_and_told():
    result = read(gzip.compress(b'{"a":1}\n' + bytes(40 << 20) + b'{"a":2}\n' + bytes(9), compresslevel=1))
    assert result.columns == {"a": [1, 2]}
    assert result.notes == ["the log: NULs before a line, as log rotation leaves, were left out"]


def test_half_a_line_before_a_hole_is_bad_and_a_lone_nul_is_a_value():
    log = b"name,bytes\na\0b,1\nsecond,12" + bytes(500) + b"third,3\n"
    with pytest.raises(LogError, match="line 3: 'second,12' breaks off in NULs"):
        read(log)
    assert read(log, skip_bad=True).columns == {"name": ["a\0b", "third"], "bytes": [1, 3]}


def test_joined_files_may_each_have_a_mark():
    assert read((codecs.BOM_UTF8 + b'{"a":1}\n') * 2).columns == {"a": [1, 1]}


def test_a_guess_at_the_code_page_is_told():
    assert "read as cp1252" in read('{"a":"café"}'.encode("cp1252")).notes[0]


@pytest.mark.parametrize(("text", "encoding"), [("Москва", "cp1251"), ("東京表", "cp932"), ("北京", "gbk")])
def test_another_code_page_must_be_named(text, encoding):
    log = f"n,city\n1,x\n2,{text}\n".encode(encoding)
    with pytest.raises(LogError, match=r"line 3: .* is not UTF-8 text; name the encoding with --encoding"):
        read(log)
    assert read(log, encoding=encoding).columns["city"] == ["x", text]


def test_a_guess_does_not_garble_utf8_that_comes_later(small_blocks):
    log = b'{"a":"caf\xe9"}\n' + b'{"a":"x"}\n' * 30 + '{"a":"café"}\n'.encode()
    assert read(log).columns["a"][::31] == ["café", "café"]


def test_a_stray_byte_in_utf8_is_refused_or_kept_as_it_is():
    log = '{"a":"é"}\n'.encode() + b'{"a":"\xff"}\n'
    with pytest.raises(LogError, match="line 2"):
        read(log)
    assert read(log, encoding="bytes").columns == {"a": ["é", "\udcff"]}


@pytest.mark.parametrize("encoding", ["klingon", "zip", "rot13", "idna"])
def test_an_encoding_that_is_not_for_text_is_refused(encoding):
    with pytest.raises(InvalidInput, match="is not an encoding"):
        read("a,b\n", encoding=encoding)


def test_half_a_line_at_the_end_of_a_cut_gzip_file_is_never_a_row():
    log = gzip.compress(b"name,bytes\nfirst,1\nsecond,1250000\n", compresslevel=0)[:-12]
    with pytest.raises(LogError, match="line 3: the gzip data is cut short"):
        read(log)
    result = read(log, skip_bad=True)
    assert (result.columns["bytes"], result.skipped) == ([1], 1)


def test_a_gzip_file_that_fails_its_checksum_is_refused():
    with pytest.raises(LogError, match="the gzip data is damaged"):
        read(gzip.compress(b"a,b\n1,2\n", compresslevel=0).replace(b"1,2", b"1,3"))


def test_an_endless_line_is_refused_or_skipped():
    log = gzip.compress(b'{"a":1}\n{"a":"' + b"x" * (20 << 20) + b'"}\n{"a":3}\n', compresslevel=1)
    with pytest.raises(LogError, match="line 2: is longer than the limit of 16 MiB"):
        read(log)
    assert read(log, skip_bad=True).columns == {"a": [1, 3]}
