import gzip

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from formats.ntcf.logs import LogError
from formats.ntcf.logs.kinds import parquet as reading
from tests.formats.ntcf.logs.reading import read, utc

ROW = """timestamptz '2024-06-13 16:00:09.5+02' as "when", date '2024-06-13' as day, '203.0.113.5' as src,
    22::smallint as dst_port, -1 as ttl, 0.1::double as score, 1.50::decimal(4, 2) as price, true as ok,
    '007' as code, {'a': 1, 'b': {'c': 'é'}} as nested, ['x', null] as list, map {'k': 1} as map,
    '\\xFF'::blob as blob, '00000000-0000-0000-0000-00000000000a'::uuid as id, time '14:00:09' as shift"""


@pytest.fixture
def parquet(tmp_path):
    def written(sql):
        duckdb.sql(sql).write_parquet(str(tmp_path / "log.parquet"), row_group_size=2048)
        return tmp_path / "log.parquet"

    return written


def test_what_duckdb_writes_gets_the_types_that_a_log_would(parquet):
    result = read(parquet(f"select {ROW}"))
    assert result.row(0) == {
        "when": utc(2024, 6, 13, 14, 0, 9, ns=500_000_000),
        "day": utc(2024, 6, 13),
        "src": "203.0.113.5",
        "dst_port": 22,
        "ttl": "-1",
        "score": "0.1",
        "price": "1.50",
        "ok": True,
        "code": "007",
        "nested.a": 1,
        "nested.b.c": "é",
        "list": '["x",null]',
        "map": '[["k",1]]',
        "blob": "\udcff",
        "id": "00000000-0000-0000-0000-00000000000a",
        "shift": "14:00:09.000000",
    }
    assert (result.types["src"], result.types["dst_port"]) == ("ip", "port")


@pytest.mark.parametrize("rows", [0, 5000])
def test_every_row_group_is_read_in_order(parquet, rows):
    assert read(parquet(f"select range as n from range({rows})")).columns == {"n": list(range(rows))}


def test_a_file_that_cannot_be_read_is_named_for_what_it_is(parquet):
    data = parquet("select 1 as n").read_bytes()
    with pytest.raises(LogError, match="cannot be read as Parquet"):
        read(data[:-9])
    with pytest.raises(LogError, match="is Parquet, which cannot be read from a pipe or through compression"):
        read(gzip.compress(data))


def coded(values):
    return pa.array(values).dictionary_encode()


ROWS, SIZE = 2000, 20_000
LONG = ["a" * SIZE, "b" * SIZE] * (ROWS // 2)
LATE = ["", None] * ROWS + LONG
EXPANDING = {
    "a dictionary": (lambda: LONG, {}),
    "a stored dictionary type": (lambda: coded(LONG), {}),
    "shared prefixes": (
        lambda: sorted(LONG),
        {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
    ),
    "long values that come late": (lambda: LATE, {}),
    "in a struct": (lambda: [{"a": one} for one in LATE], {}),
    "in a list": (lambda: [[one] for one in LONG], {}),
    "a dictionary type in a list": (lambda: pa.ListArray.from_arrays(range(ROWS + 1), coded(LONG)), {}),
    "a dictionary type in a map": (
        lambda: pa.MapArray.from_arrays(range(ROWS + 1), ["k"] * ROWS, coded(LONG)),
        {},
    ),
    "a dictionary type in a struct": (lambda: pa.StructArray.from_arrays([coded(LONG)], ["a"]), {}),
    "runs of a number": (lambda: pa.FixedSizeListArray.from_arrays(pa.repeat(7, 300 * 5000), 5000), {}),
}


@pytest.mark.parametrize("kind", EXPANDING)
def test_a_batch_is_sized_by_what_its_values_take_once_decoded(tmp_path, monkeypatch, kind):
    values, options = EXPANDING[kind]
    pq.write_table(table := pa.table({"trace": values()}), tmp_path / "log.parquet", **options)
    monkeypatch.setattr(reading, "BATCH_SIZE", 1 << 20)
    with open(tmp_path / "log.parquet", "rb") as file:
        batches = list(reading.read("log", file, lambda size: None))
    assert sum(len(batch.lines) for batch in batches) == len(table)
    assert max(column.nbytes for batch in batches for column in batch.columns.values()) < 1.3 * (1 << 20)


def test_short_rows_still_come_in_full_batches(tmp_path):
    pq.write_table(pa.table({"n": range(70_000)}), tmp_path / "log.parquet")
    with open(tmp_path / "log.parquet", "rb") as file:
        sizes = [len(batch.lines) for batch in reading.read("log", file, lambda size: None)]
    assert list(filter(None, sizes)) == [32_768, 32_768, 4464]
