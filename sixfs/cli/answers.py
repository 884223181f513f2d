"""Writes out the answer of `sixfs query`."""

import shutil
from dataclasses import replace
from typing import BinaryIO

import numpy as np
import pyarrow as pa

from formats.ntcf import arrays, spelling
from formats.ntcf.answers import Answer
from formats.ntcf.rendering.batches import with_numbers
from formats.ntcf.rendering.lines import CSV, JSONL, PIECE_SIZE, RAW_CSV, TSV, VALUES, Lines
from formats.ntcf.schema import Type
from formats.ntcf.vector import Vector, coalesced, joined

STYLES = {"csv": CSV, "tsv": TSV, "jsonl": JSONL}
RAW_STYLES = {"csv": RAW_CSV, "tsv": VALUES, "jsonl": JSONL}
SHORT_PIECE = 2048
SHORT_ROW_GROUP = 16_384
"""In rows. Many small files would otherwise give as many small pieces."""
EIGHTHS = " ▏▎▍▌▋▊▉"


def write_text(answer: Answer, format: str, stream: BinaryIO, *, raw: bool) -> None:
    lines = Lines((RAW_STYLES if raw else STYLES)[format], answer.labels)
    stream.write(lines.header)
    blocks = coalesced(answer.blocks, SHORT_PIECE, PIECE_SIZE)
    stream.writelines(lines.stream(with_numbers(block, answer.number_types) for block in blocks))


def write_parquet(answer: Answer, stream: BinaryIO) -> None:
    from pyarrow import parquet

    batches = replace(answer, blocks=coalesced(answer.blocks, SHORT_ROW_GROUP, PIECE_SIZE)).batches()
    with parquet.ParquetWriter(stream, batches.schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch)


def write_bars(timeline: Answer, stream: BinaryIO) -> None:
    """A time, a total and a bar on each line. The totals are numbers, and the longest bar ends the line."""
    if not (blocks := list(timeline.blocks)):
        return
    totals, times = (vector.flat() for vector in joined([[_as_text(block[0]), block[1]] for block in blocks]))
    present = np.ones(len(totals), np.bool_) if totals.present is None else totals.present
    sizes = np.nan_to_num(arrays.to_numpy(arrays.cast(totals.entries, pa.float64())) * present).clip(0)
    width = int(arrays.lengths_of(totals.entries).max())
    room = max(1, shutil.get_terminal_size().columns - len(times.entries[0].as_py()) - width - 5)
    lengths = np.ceil(sizes / (sizes.max() or 1) * 8 * room).astype(int)
    for time, total, is_there, length in zip(times.entries, totals.entries, present, lengths, strict=True):
        bar = "█" * (length // 8) + EIGHTHS[length % 8]
        line = f"{time.as_py().decode()}  {total.as_py().decode() if is_there else '':>{width}}  {bar}"
        stream.write(line.rstrip().encode() + b"\n")


def _as_text(totals: Vector) -> Vector:
    return replace(totals, entries=spelling.spelled(Type.UINT, totals.entries))
