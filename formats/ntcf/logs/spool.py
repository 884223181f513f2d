"""Holds fields between the pass that infers a schema and the pass that fills it, since a pipe cannot rewind.

Logs can be secret, so what does not fit in memory is encrypted under a key that exists only there.
"""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import IO

import pyarrow as pa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from formats.ntcf.logs.fields import Fields
from formats.ntcf.logs.lines import NO_LINES
from formats.paths import StrPath
from formats.source import Closing, pread_exactly

MEMORY_SIZE = 128 << 20
COLUMN_WEIGHT = 1024
NONCE_SIZE = 12


class Spool(Closing):
    def __init__(self, folder: StrPath | None) -> None:
        super().__init__()
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._cipher = AESGCM(AESGCM.generate_key(256))
        self._size = 0
        self._loaders: list[Callable[[], Fields]] = []

    def add(self, fields: Fields) -> None:
        columns = [
            pa.array(fields.lines),
            *fields.columns.values(),
            *(one.values for one in fields.readings.values()),
        ]
        self._size += sum(column.get_total_buffer_size() + COLUMN_WEIGHT for column in columns)
        self._loaders.append((lambda: fields) if self._size <= MEMORY_SIZE else self._write(fields, columns))

    def loaders(self) -> Iterator[Callable[[], Fields]]:
        """A function for each batch, which any thread may call. They are given once."""
        self._loaders.reverse()
        while self._loaders:
            yield self._loaders.pop()

    def _write(self, fields: Fields, columns: list[pa.Array]) -> Callable[[], Fields]:
        if self._file is None:
            self._file = self._resources.enter_context(tempfile.TemporaryFile(dir=self._folder))  # noqa: SIM115
        batch, stream = (
            pa.record_batch(columns, names=list(map(str, range(len(columns))))),
            pa.BufferOutputStream(),
        )
        options = pa.ipc.IpcWriteOptions(compression=pa.Codec("zstd", -1), use_threads=False)
        with pa.ipc.new_stream(stream, batch.schema, options=options) as writer:
            writer.write(batch)
        offset = self._file.tell()
        size = self._file.write(
            self._cipher.encrypt(offset.to_bytes(NONCE_SIZE), stream.getvalue().to_pybytes(), None)
        )
        self._file.flush()
        readings = {name: replace(reading, values=None) for name, reading in fields.readings.items()}
        outline = replace(
            fields, lines=NO_LINES.numbers, columns=dict.fromkeys(fields.columns), readings=readings
        )
        return partial(self._read, self._file.fileno(), offset, size, outline)

    def _read(self, fd: int, offset: int, size: int, outline: Fields) -> Fields:
        plain = self._cipher.decrypt(offset.to_bytes(NONCE_SIZE), pread_exactly(fd, offset, size), None)
        arrays = iter(
            pa.ipc.open_stream(plain, options=pa.ipc.IpcReadOptions(use_threads=False))
            .read_next_batch()
            .columns
        )
        return replace(
            outline,
            lines=next(arrays).to_numpy(),
            columns={name: next(arrays) for name in outline.columns},
            readings={
                name: replace(reading, values=next(arrays)) for name, reading in outline.readings.items()
            },
        )
