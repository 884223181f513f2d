"""Holds fields between the pass that infers a schema and the pass that fills it, since a pipe cannot rewind.

Logs can be secret, so the fields are encrypted under a key that exists only in memory.
"""

import tempfile
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from formats.ntcf.logs.fields import Fields
from formats.ntcf.logs.lines import NO_LINES
from formats.source import Closing, StrPath

MEMORY_SIZE = 16 << 20
NONCE_SIZE = 12


class Spool(Closing):
    def __init__(self, folder: StrPath | None) -> None:
        super().__init__()
        self._file = self._resources.enter_context(
            tempfile.SpooledTemporaryFile(MEMORY_SIZE, dir=None if folder is None else str(folder))  # noqa: SIM115
        )
        self._cipher = AESGCM(AESGCM.generate_key(256))
        self._frames: list[tuple[int, Fields]] = []
        """Each batch's size in the file, and what it needs besides its columns."""

    def __len__(self) -> int:
        return len(self._frames)

    def add(self, fields: Fields) -> None:
        names = [name.encode(errors="surrogateescape").hex() for name in fields.columns]
        batch = pa.record_batch([pa.array(fields.lines), *fields.columns.values()], names=["line", *names])
        stream = pa.BufferOutputStream()
        with pa.ipc.new_stream(
            stream, batch.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")
        ) as writer:
            writer.write(batch)
        sealed = self._cipher.encrypt(len(self).to_bytes(NONCE_SIZE), stream.getvalue().to_pybytes(), None)
        self._file.write(sealed)
        self._frames.append((len(sealed), replace(fields, lines=NO_LINES.numbers, columns={})))

    def __iter__(self) -> Iterator[Fields]:
        self._file.seek(0)
        for number, (size, rest) in enumerate(self._frames):
            plain = self._cipher.decrypt(number.to_bytes(NONCE_SIZE), self._file.read(size), None)
            batch = pa.ipc.open_stream(plain).read_next_batch()
            names = [bytes.fromhex(name).decode(errors="surrogateescape") for name in batch.schema.names[1:]]
            yield replace(
                rest, lines=batch[0].to_numpy(), columns=dict(zip(names, batch.columns[1:], strict=True))
            )
