"""NTCF tables beside zstd with grep, and beside DuckDB. Each question is the first on its mount."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from bench import flows, mounts
from bench.data import Data
from bench.programs import check, contents, digest, shell
from bench.trial import Row, Trial, warmed

ADDRESS_SHARE = 1 / 10_000
"""The address that is asked for has this much of the rows, which is some in nearly every segment."""


def address_as_json_lines(trial: Trial) -> None:
    found = _ask(trial, f"where/srcip={_address(trial.data)}/rows.jsonl")
    check(found, b"".join(map(flows.as_json_lines, _address_rows(trial.data))))


def address_with_grep(trial: Trial) -> None:
    file, pattern = warmed(trial.data.zstd_json_lines()), f'"{_address(trial.data)}"'
    with trial.timed():
        found = shell('zstd -dc "$1" | grep -F "$2"', file, pattern)
    check(found, b"".join(map(flows.as_json_lines, _address_rows(trial.data))))


def address_as_csv(trial: Trial) -> None:
    found = _ask(trial, f"where/srcip={_address(trial.data)}/rows.csv")
    check(digest([found]), csv_digest(_address_rows(trial.data)))


def address_with_duckdb(trial: Trial) -> None:
    found = _export(trial, f"FROM flows WHERE srcip = '{_address(trial.data)}'")
    check(csv_digest(found), csv_digest(_address_rows(trial.data)))


def countries(trial: Trial) -> None:
    lines = (line.split("\t") for line in _ask(trial, "columns/country/counts.tsv").decode().splitlines())
    check({country or None: int(count) for count, country in lines}, _counts(trial.data, "country"))


def countries_with_duckdb(trial: Trial) -> None:
    found = _query(trial, "SELECT country, count(*) AS n FROM flows GROUP BY country ORDER BY n DESC")
    check(dict(found), _counts(trial.data, "country"))


def all_rows(trial: Trial) -> None:
    with trial.on(mounts.sixfs(warmed(trial.data.ntcf()))) as root, trial.timed():
        size = (root / "rows.csv").stat().st_size
        found = digest(contents(root / "rows.csv"))
    check((size, found), _whole_csv(trial.data))


def all_rows_with_duckdb(trial: Trial) -> None:
    check(csv_digest(_export(trial, "FROM flows")), _whole_csv(trial.data)[1])


def _ask(trial: Trial, path: str) -> bytes:
    with trial.on(mounts.sixfs(warmed(trial.data.ntcf()))) as root, trial.timed():
        return b"".join(contents(root / path))


def _query(trial: Trial, sql: str) -> list[tuple[Any, ...]]:
    """Starting DuckDB and naming the file are not timed."""
    with duckdb.connect() as connection:
        connection.read_parquet(str(warmed(trial.data.parquet()))).create_view("flows")
        with trial.timed():
            return connection.execute(sql).fetchall()


def _export(trial: Trial, sql: str) -> Iterable[pa.RecordBatch]:
    path = trial.scratch / "rows.csv"
    _query(trial, "COPY ({}) TO '{}'".format(sql, str(path).replace("'", "''")))
    return exported(path)


def exported(path: Path) -> Iterable[pa.RecordBatch]:
    """DuckDB's CSV, parsed again, since it spells times in its own way."""
    options = pyarrow.csv.ConvertOptions(column_types=flows.SCHEMA, strings_can_be_null=True)
    batches: Iterable[pa.RecordBatch] = pyarrow.csv.open_csv(path, convert_options=options)
    return batches


def _counts(data: Data, column: str) -> dict[str | None, int]:
    counts = pq.read_table(data.parquet(), columns=[column])[column].value_counts()
    return dict(zip(counts.field("values").to_pylist(), counts.field("counts").to_pylist(), strict=True))


@cache
def _address(data: Data) -> str | None:
    counts = _counts(data, "srcip")
    return min(counts, key=lambda address: abs(counts[address] - ADDRESS_SHARE * data.flow_count))


def _all_batches(data: Data) -> Iterator[pa.RecordBatch]:
    yield from pq.ParquetFile(data.parquet()).iter_batches()


@cache
def _address_rows(data: Data) -> list[pa.RecordBatch]:
    return [batch.filter(pc.equal(batch["srcip"], _address(data))) for batch in _all_batches(data)]


@cache
def _whole_csv(data: Data) -> tuple[int, str]:
    size = len(flows.HEADER) + sum(len(flows.as_csv(batch)) for batch in _all_batches(data))
    return size, csv_digest(_all_batches(data))


def csv_digest(batches: Iterable[pa.RecordBatch]) -> str:
    return digest(chain([flows.HEADER], map(flows.as_csv, batches)))


DUCKDB = "DuckDB on Parquet, query time only"
ROWS = (
    Row(
        "ntcf-grep",
        "one address's rows out of {flows} flows, as JSON lines",
        "`zstd -dc` piped to `grep -F`",
        address_as_json_lines,
        address_with_grep,
    ),
    Row(
        "ntcf-address",
        "one address's rows out of {flows} flows, as CSV",
        DUCKDB,
        address_as_csv,
        address_with_duckdb,
    ),
    Row(
        "ntcf-countries",
        "a count of {flows} flows by country",
        DUCKDB,
        countries,
        countries_with_duckdb,
    ),
    Row(
        "ntcf-csv",
        "all {flows} rows of `rows.csv`, its size included",
        "DuckDB, Parquet to CSV",
        all_rows,
        all_rows_with_duckdb,
    ),
)
