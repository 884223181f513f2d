"""Gathers rows into segments, and ends them with a footer at each checkpoint (sections 6 and 11)."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import BinaryIO, Protocol, Self, cast

import numpy as np
import pyarrow as pa

from formats.errors import InvalidInput
from formats.ntcf.footer import ChunkEntry, Footer, Segment
from formats.ntcf.parallel import in_order
from formats.ntcf.schema import Schema, legible
from formats.ntcf.writing.chunk import ChunkEncoder
from formats.ntcf.writing.footer import Directory, encode_header
from formats.ntcf.writing.indexes import encode_index
from formats.ntcf.writing.rows import conformed, row_sizes
from formats.ntcf.writing.settings import Settings
from formats.ntcf.writing.values import Values, joined

SEGMENT_SIZE = 96 << 20
"""Long or wide rows end a segment early, at this many bytes by `row_sizes`."""
MAX_PENDING_BATCHES = 256
COLUMNS_AHEAD = 32
"""Columns differ much in the work that they take, and no thread should wait for a slow one."""

Rows = list[pa.RecordBatch]
Encoded = tuple[bytes, bytes, int, int, tuple[int | bytes, int | bytes]]
"""A column of a segment: its chunk, its index, the number of rows and of values, and its zone map."""


class Sink(Protocol):
    size: int

    def write(self, data: bytes) -> None: ...

    def commit(self, footer: bytes) -> None: ...


class StreamSink:
    """A new file, written front to back, so that a pipe will do."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.size = 0

    def write(self, data: bytes) -> None:
        self._stream.write(data)
        self.size += len(data)

    def commit(self, footer: bytes) -> None:
        self.write(footer)
        self._stream.flush()


class Writer:
    """Holds at most two segments in memory: one is filled while the last is encoded."""

    def __init__(self, sink: Sink, schema: Schema, source_type: str, settings: Settings) -> None:
        self.schema = schema
        self.rows_committed = 0
        """The rows from this writer that a footer covers."""
        self.abandoned_bytes = 0
        """What an earlier writer left after its last footer. It stays in the file, unused."""
        self._sink = sink
        self._settings = settings
        self._directory = Directory(schema, source_type)
        self._encoders = [ChunkEncoder(settings) for _ in schema.columns]
        self._pending: list[pa.RecordBatch] = []
        self._pending_rows = self._pending_size = self._rows = 0
        self._has_footer = self._failed = False

    @classmethod
    def of_new_table(cls, sink: Sink, schema: Schema, settings: Settings) -> Self:
        if legible(schema.name) != schema.name:
            raise InvalidInput("a schema's name must be UTF-8")
        writer = cls(sink, schema, settings.source_type or schema.name, settings)
        sink.write(encode_header())
        return writer

    @classmethod
    def after(cls, footer: Footer, sink: Sink, settings: Settings) -> Self:
        writer = cls(sink, footer.schema, footer.source_type, settings)
        for segment in footer.segments:
            writer._directory.add(segment)
        writer._has_footer = True
        writer.abandoned_bytes = sink.size - footer.end
        return writer

    @property
    def footer_size(self) -> int:
        """What the next checkpoint costs, at least: each repeats the directory of all segments."""
        return self._directory.size

    def write(self, data: pa.RecordBatch | pa.Table | Iterable[pa.RecordBatch]) -> None:
        """Add rows. Columns are matched by name; an address is text or 16 bytes, and a bare time is UTC."""
        batches = data.to_batches() if isinstance(data, pa.Table) else data
        failures: list[Exception] = []

        def segments() -> Iterator[Rows]:
            try:
                for batch in [data] if isinstance(data, pa.RecordBatch) else batches:
                    for start in range(0, len(batch), self._settings.segment_rows):
                        yield from self._add(
                            conformed(batch.slice(start, self._settings.segment_rows), self.schema)
                        )
            except Exception as error:  # noqa: BLE001
                failures.append(error)  # the segments before it are finished first

        self._write_segments(segments())
        if failures:
            raise failures[0]

    def checkpoint(self) -> None:
        """End the segment and write a footer. When appending, the rows so far then survive a crash."""
        self._write_segments([self._take_pending()] if self._pending else [])
        if self._rows > self.rows_committed or not self._has_footer:
            self._failed = True
            self._sink.commit(self._directory.encode())
            self.rows_committed, self._has_footer, self._failed = self._rows, True, False

    def _add(self, batch: pa.RecordBatch) -> Iterator[Rows]:
        """Yields each segment that the batch fills."""
        sizes = row_sizes(batch)
        while len(batch):
            totals = np.cumsum(sizes[: self._settings.segment_rows - self._pending_rows])
            count = int(np.searchsorted(totals, SEGMENT_SIZE - self._pending_size, "right"))
            if count:
                self._pending.append(batch[:count])
                self._pending_rows += count
                self._pending_size += int(totals[count - 1])
                batch, sizes = batch[count:], sizes[count:]
            if len(batch) or self._pending_rows == self._settings.segment_rows:
                yield self._take_pending()
        if len(self._pending) > MAX_PENDING_BATCHES:  # tiny batches cost more than their rows
            columns = zip(*(batch.columns for batch in self._pending), strict=True)
            self._pending = [pa.record_batch(list(map(joined, columns)), names=batch.schema.names)]

    def _take_pending(self) -> Rows:
        rows, self._pending, self._pending_rows, self._pending_size = self._pending, [], 0, 0
        return rows

    def _write_segments(self, segments: Iterable[Rows]) -> None:
        if self._failed:
            raise InvalidInput("the writer cannot go on after a failed write")
        self._failed, width = True, len(self.schema.columns)
        jobs = ((rows, position) for rows in segments for position in range(width))
        # A column's encoder learns from one segment for the next, so those two must not run at once.
        columns = in_order(self._encode, jobs, min(COLUMNS_AHEAD, width - 1))
        for first in columns:
            self._write_segment(chain([first], islice(columns, width - 1)))
        self._failed = False

    def _write_segment(self, columns: Iterable[Encoded]) -> None:
        start, entries = self._sink.size, []
        for chunk, index, rows, non_null, bounds in columns:  # noqa: B007
            offset = self._sink.size
            index_offset = offset + len(chunk) if index else 0
            entries.append(ChunkEntry(offset, len(chunk), index_offset, len(index), non_null, *bounds))
            self._sink.write(chunk + index)
        times = (0, 0)
        if (position := self.schema.time_column) is not None:
            times = cast(tuple[int, int], (entries[position].minimum, entries[position].maximum))
        self._directory.add(Segment(start, self._sink.size - start, rows, *times, tuple(entries)))
        self._rows += rows

    def _encode(self, job: tuple[Rows, int]) -> Encoded:
        rows, position = job
        column, parts = self.schema.columns[position], [batch[position] for batch in rows]
        values = Values(parts, column.type.kind)
        index = encode_index(values, inverted=self._settings.inverted) if column.indexed else b""
        return self._encoders[position].encode(values), index, len(values), values.non_null, values.bounds
