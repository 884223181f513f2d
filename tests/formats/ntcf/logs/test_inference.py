import json
import os
import tempfile

import pytest

from formats.ntcf.logs import Logs, spool
from tests.formats.ntcf.logs.reading import LOGS, read


def log_of(name, values):
    return "".join(json.dumps({name: value}) + "\n" for value in values)


@pytest.mark.parametrize(
    ("name", "values", "type", "stored"),
    [
        ("peer", ["10.0.0.1", "2001:DB8::1", "-"], "ip", ["10.0.0.1", "2001:db8::1", None]),
        ("peer", ["010.0.0.1"], "string", None),
        ("dstPort", [22, 65535], "port", None),
        ("dstPort", [22, 65536], "uint", None),
        ("passport", [22], "uint", None),
        ("ok", [True, False], "bool", None),
        ("ok", [1, 0], "uint", None),
        ("ok", ["yes", "no"], "string", None),
        ("proto", ["tcp", "tcp", "udp", "udp"], "enum", None),
        ("n", [1, -1], "string", ["1", "-1"]),
        ("n", [1, 1.5], "string", ["1", "1.5"]),
        ("n", [1, 1 << 64], "string", ["1", str(1 << 64)]),
        ("zip", ["01234", "12345"], "string", None),
        ("duration", [1.0, 2.0], "string", ["1.0", "2.0"]),
        ("bytes", [1718287209], "uint", None),
        ("uptime", [1718287209], "uint", None),
        ("n", [7, 70000, 1 << 40], "uint", None),
        ("last_seen", [1718287209], "timestamp", [1718287209 * 10**9]),
        ("country", ["NA", "DE"], "string", None),
        ("nothing", [None], "string", None),
    ],
)
def test_a_type_is_chosen_only_if_it_loses_nothing(name, values, type, stored):
    assert read(log_of(name, values)).table == ({name: type}, {name: stored or values})


def test_a_field_that_first_appears_late_gets_a_column(small_blocks):
    result = read(log_of("a", range(50)) + '{"late":"x"}\n', '{"later":1}')
    assert result.columns["late"] == [None] * 50 + ["x", None]
    assert result.columns["later"] == [None] * 51 + [1]


def test_one_late_misfit_makes_the_column_text_and_is_told(small_blocks):
    result = read(log_of("n", [*range(50), "many"]))
    assert result.columns["n"] == [*map(str, range(50)), "many"]
    assert result.notes == [
        "the log: line 51: n 'many' is not a whole number from 0 to 2^64 - 1, so the column is text"
    ]


def test_a_timestamp_that_cannot_be_read_is_kept_as_text_and_told():
    result = read(log_of("timestamp", ["Jun 13 14:00:09"]))
    assert result.columns == {"timestamp": ["Jun 13 14:00:09"]}
    assert "line 1: timestamp 'Jun 13 14:00:09' is not a date" in result.notes[0]


def test_a_word_for_no_value_is_null_among_numbers_and_told():
    result = read(log_of("n", [1, "N/A"]))
    assert (result.columns, result.notes) == ({"n": [1, None]}, ["n: 'N/A' was read as no value"])


def test_addresses_and_columns_of_few_values_are_indexed():
    with Logs(LOGS / "cowrie.json") as logs:
        columns = {column.name: column for column in logs.infer_schema().columns}
    assert [columns[name].indexed for name in ("src_ip", "eventid", "timestamp")] == [True, True, False]
    assert [columns[name].nullable for name in ("src_ip", "username")] == [False, True]


def test_lines_wait_on_disk_only_in_encrypted_form(tmp_path, monkeypatch):
    secret = os.urandom(8).hex()
    (tmp_path / "log").write_text(log_of("password", [secret]))
    with open(tmp_path / "spool", "w+b") as file:
        monkeypatch.setattr(spool, "MEMORY_SIZE", 1)
        monkeypatch.setattr(tempfile, "TemporaryFile", lambda **options: file)
        with Logs(tmp_path / "log") as logs:
            rows = [row for batch in logs.batches(logs.infer_schema()) for row in batch.to_pylist()]
    assert rows == [{"password": secret.encode()}]
    stored = (tmp_path / "spool").read_bytes()
    assert stored
    assert secret.encode() not in stored
    assert b"\x28\xb5\x2f\xfd" not in stored  # nor merely compressed
