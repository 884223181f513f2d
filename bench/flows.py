"""Seeded network flows, and their text as sixfs should give it, worked out without sixfs."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bench.content import START, addresses, lines, picked, skewed

BATCH_ROWS = 122_880
"""The row group that DuckDB writes itself."""
SOURCES = 100_000
PORTS = (443, 80, 53, 22, 123, 445, 3389, 23, 25, 8080, 993, 5060, 1433, 3306, 8443, 161)
COUNTRIES = "US CN DE RU GB NL FR BR IN JP KR CA SG VN UA IT ES PL TR ID AU SE IR TW MX ZA AR CH RO TH"

SCHEMA = pa.schema(
    {
        "timestamp": pa.timestamp("ns"),
        **dict.fromkeys(["srcip", "dstip"], pa.string()),
        **dict.fromkeys(["srcport", "dstport"], pa.int64()),
        "protocol": pa.string(),
        "asn": pa.int64(),
        **dict.fromkeys(["country", "eventtype"], pa.string()),
        **dict.fromkeys(["bytes", "packets"], pa.int64()),
    }
)
HEADER = ",".join(SCHEMA.names).encode() + b"\n"


def batches(rows: int, seed: int, batch_rows: int = BATCH_ROWS) -> Iterator[pa.RecordBatch]:
    """A few sources send most flows, and each source keeps its network and country."""
    chance = np.random.default_rng(seed)
    sources, servers = addresses(chance, SOURCES), addresses(chance, 2000, 10, 1)
    networks = skewed(chance, 3000, len(sources))
    countries = picked(chance, [*COUNTRIES.split(), None], 3000).take(networks)
    now = START
    for start in range(0, rows, batch_rows):
        count = min(batch_rows, rows - start)
        times = now + chance.exponential(40e6, count).cumsum().astype("m8[ns]")
        senders, packets = (
            skewed(chance, len(sources), count),
            chance.lognormal(1.5, 1.3, count).astype(int) + 1,
        )
        columns = [
            times,
            sources.take(senders),
            picked(chance, servers, count),
            chance.integers(1024, 65536, count),
            picked(chance, PORTS, count),
            picked(chance, ["tcp", "udp", "icmp"], count),
            1000 + 17 * networks[senders],
            countries.take(senders),
            picked(chance, ["flow", "dns", "scan", "alert"], count),
            packets * chance.integers(40, 1500, count),
            packets,
        ]
        now = times[-1]
        yield pa.record_batch(columns, schema=SCHEMA)


def periods(
    count: int, unit: Literal["D", "h"], rows: int, seed: int
) -> Iterator[tuple[str, pa.RecordBatch]]:
    """The name of each day or hour, and its flows."""
    chance, period = np.random.default_rng(seed), np.timedelta64(1, unit)
    for number, batch in enumerate(batches(count * rows, seed, rows)):
        start = START.astype("M8[D]") + number * period
        times = start + np.sort(chance.integers(0, period // np.timedelta64(1, "ns"), rows)).astype("m8[ns]")
        yield str(start), batch.set_column(0, "timestamp", pa.array(times))


def as_csv(batch: pa.RecordBatch) -> bytes:
    return lines(*[part for column in batch.columns for part in (",", _spelled(column))][1:])


def as_json_lines(batch: pa.RecordBatch) -> bytes:
    parts: list[str | pa.Array] = []
    for name, column in zip(SCHEMA.names, batch.columns, strict=True):
        quote = "" if pa.types.is_integer(column.type) else '"'
        value = pc.binary_join_element_wise(quote, _spelled(column), quote, "").fill_null("null")
        parts += [f'{"," if parts else "{"}"{name}":', value]
    return lines(*parts, "}")


def _spelled(column: pa.Array) -> pa.Array:
    text = column.cast(pa.string())
    if pa.types.is_timestamp(column.type):
        return pc.binary_join_element_wise(pc.replace_substring(text, " ", "T"), "Z", "")
    return text
