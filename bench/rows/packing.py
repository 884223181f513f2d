"""Logs made into a table, beside DuckDB writing them as Parquet. Both find the columns and their types."""

from functools import partial

import duckdb
import pyarrow.compute as pc

from bench import flows
from bench.data import LOG_SEED, Data
from bench.programs import check, measured, run, sql_string
from bench.trial import Row, Trial, warmed

BYTES_COLUMNS = {"eve.json": "flow.bytes", "flows.csv": "bytes", "access.log": "bytes"}


def pack(name: str, trial: Trial) -> None:
    table = trial.scratch / "table.ntcf"
    trial.seconds, trial.peak_memory = measured(
        "sixfs", "pack", warmed(trial.data.flow_log(name)), "-o", table
    )
    trial.output_size = table.stat().st_size
    values = run("sixfs", "query", table, "--columns", BYTES_COLUMNS[name]).split()[1:]
    check((len(values), sum(map(int, values))), _totals(trial.data))


def copy_with_duckdb(name: str, trial: Trial) -> None:
    log, table = warmed(trial.data.flow_log(name)), trial.scratch / "table.parquet"
    with duckdb.connect() as connection:
        with trial.timed():
            connection.execute(f"COPY (FROM {sql_string(log)}) TO {sql_string(table)} (COMPRESSION zstd)")
        totals = connection.execute(f"SELECT count(*), sum({BYTES_COLUMNS[name]}) FROM {sql_string(table)}")
        check(totals.fetchone(), _totals(trial.data))
    trial.output_size = table.stat().st_size


def _totals(data: Data) -> tuple[int, int]:
    return data.log_lines, sum(
        pc.sum(batch["bytes"]).as_py() for batch in flows.batches(data.log_lines, LOG_SEED)
    )


DUCKDB = "DuckDB to zstd Parquet, query time only"
ROWS = (
    Row(
        "pack-json",
        "pack {lines} lines of JSON",
        DUCKDB,
        partial(pack, "eve.json"),
        partial(copy_with_duckdb, "eve.json"),
    ),
    Row(
        "pack-csv",
        "pack {lines} lines of CSV",
        DUCKDB,
        partial(pack, "flows.csv"),
        partial(copy_with_duckdb, "flows.csv"),
    ),
    Row(
        "pack-access",
        "pack {lines} lines of an access log",
        "sixfs, as many lines of JSON",
        partial(pack, "access.log"),
        partial(pack, "eve.json"),
    ),
)
