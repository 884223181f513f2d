"""A year of tables as one, beside DuckDB over the same rows as Parquet, and on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bench import mounts
from bench.data import Data
from bench.programs import check, contents, digest, run, sql_string
from bench.rows.ntcf import ADDRESS_SHARE, DUCKDB, csv_digest, exported
from bench.trial import Row, Trial, warmed


def sums_of_a_day(trial: Trial) -> None:
    _sums_of_a_day(trial, trial.data.year())


def sums_of_a_day_with_duckdb(trial: Trial) -> None:
    _sums_of_a_day_with_duckdb(trial, trial.data.year(), _query)


def first_sums_of_hours(trial: Trial) -> None:
    _sums_of_a_day(trial, trial.data.year_by_the_hour())
    trial.seconds += trial.seconds_to_listing


def first_sums_of_hours_with_duckdb(trial: Trial) -> None:
    _sums_of_a_day_with_duckdb(trial, trial.data.year_by_the_hour(), _first_query)


def address(trial: Trial) -> None:
    found = _ask(trial, trial.data.year(), f"where/srcip={_address(trial.data)}/rows.csv")
    check(digest([found]), _address_digest(trial.data))


def address_with_duckdb(trial: Trial) -> None:
    path = trial.scratch / "rows.csv"
    rows = f"FROM flows WHERE srcip = '{_address(trial.data)}'"
    _query(trial, trial.data.year(), f"COPY ({rows}) TO {sql_string(path)}")
    check(csv_digest(exported(path)), _address_digest(trial.data))


def sums_on_a_cluster(workers: int, trial: Trial) -> None:
    question = warmed(trial.data.year() / "ntcf"), "--top", "srcip", "--sum", "bytes"
    with _cluster(workers, trial.scratch) as scheduler:
        run("sixfs", "query", *question, "--scheduler", scheduler)  # the workers import what they need
        with trial.timed():
            found = run("sixfs", "query", *question, "--scheduler", scheduler)
    check(_parsed(found), _sums(_year(trial.data, "srcip", "bytes")))


@contextmanager
def _cluster(workers: int, folder: Path) -> Iterator[str]:
    import distributed

    places = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(folder)}
    with distributed.LocalCluster(n_workers=workers, threads_per_worker=1, **places) as cluster:
        yield cluster.scheduler_address


def _sums_of_a_day(trial: Trial, folder: Path) -> None:
    day, rows = _middle_day(folder)
    check(_parsed(_ask(trial, folder, f"by/day/{day}/columns/srcip/sum/bytes.tsv")), _sums(rows))


def _sums_of_a_day_with_duckdb(trial: Trial, folder: Path, query: Callable[[Trial, Path, str], None]) -> None:
    (day, rows), path = _middle_day(folder), trial.scratch / "sums.tsv"
    when = f"timestamp >= '{day}'::TIMESTAMP_NS AND timestamp < ('{day}'::DATE + 1)::TIMESTAMP_NS"
    sums = f"SELECT sum(bytes) AS total, srcip FROM flows WHERE {when} GROUP BY srcip ORDER BY total DESC"
    query(trial, folder, f"COPY ({sums}) TO {sql_string(path)} (HEADER false, DELIMITER '\t')")
    check(_parsed(path.read_bytes()), _sums(rows))


def _ask(trial: Trial, folder: Path, path: str) -> bytes:
    with trial.on(mounts.sixfs(warmed(folder / "ntcf"), "--tables")) as root, trial.timed():
        return b"".join(contents(root / path))


def _query(trial: Trial, folder: Path, sql: str) -> None:
    """A mount has read the footers before it is asked, so DuckDB reads and keeps them beforehand too."""
    with duckdb.connect() as connection:
        connection.execute("SET parquet_metadata_cache = true")
        connection.read_parquet(f"{warmed(folder / 'parquet')}/*.parquet").create_view("flows")
        connection.execute("SELECT count(*) FROM flows").fetchall()
        with trial.timed():
            connection.execute(sql)


def _first_query(trial: Trial, folder: Path, sql: str) -> None:
    files = f"{warmed(folder / 'parquet')}/*.parquet"
    with duckdb.connect() as connection, trial.timed():
        connection.read_parquet(files).create_view("flows")
        connection.execute(sql)


def _days(data: Data) -> list[Path]:
    return sorted((data.year() / "parquet").iterdir())


def _middle_day(folder: Path) -> tuple[str, pa.Table]:
    """Its date and its rows."""
    files = sorted((folder / "parquet").iterdir())
    day = files[len(files) // 2].stem.partition("T")[0]
    return day, pa.concat_tables(pq.read_table(file) for file in files if file.name.startswith(day))


def _year(data: Data, *columns: str) -> pa.Table:
    return pa.concat_tables(pq.read_table(day, columns=list(columns)) for day in _days(data))


def _sums(table: pa.Table) -> tuple[list[int], dict[str, int]]:
    """The totals from the largest down, and each address's."""
    sums = table.group_by("srcip").aggregate([("bytes", "sum")]).to_pydict()
    return sorted(sums["bytes_sum"], reverse=True), dict(zip(sums["srcip"], sums["bytes_sum"], strict=True))


def _parsed(text: bytes | str) -> tuple[list[int], dict[str, int]]:
    lines = [line.split("\t") for line in (text.decode() if isinstance(text, bytes) else text).splitlines()]
    return [int(total) for total, _ in lines], {address: int(total) for total, address in lines}


@cache
def _address(data: Data) -> Any:
    counts = _year(data, "srcip")["srcip"].value_counts().to_pylist()
    return min(counts, key=lambda one: abs(one["counts"] - ADDRESS_SHARE * data.days * data.flows_a_day))[
        "values"
    ]


@cache
def _address_digest(data: Data) -> str:
    tables = (pq.read_table(day, filters=pc.field("srcip") == _address(data)) for day in _days(data))
    return csv_digest(batch for table in tables for batch in table.to_batches() if len(batch))


ROWS = (
    Row(
        "tables-day",
        "a day's bytes by address, out of {days} files of {daily} flows",
        DUCKDB,
        sums_of_a_day,
        sums_of_a_day_with_duckdb,
    ),
    Row(
        "tables-address",
        "one address's rows in all {days} files, as CSV",
        DUCKDB,
        address,
        address_with_duckdb,
    ),
    Row(
        "tables-hours",
        "mount {hours} files of {hourly} flows, then a day's bytes by address",
        "DuckDB on Parquet, its first query",
        first_sums_of_hours,
        first_sums_of_hours_with_duckdb,
    ),
    Row(
        "tables-cluster",
        "bytes by address in all {days} files, on two workers",
        "sixfs, on one worker",
        partial(sums_on_a_cluster, 2),
        partial(sums_on_a_cluster, 1),
    ),
)
