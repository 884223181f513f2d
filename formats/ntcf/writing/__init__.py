"""Writes tables. This module is light: numpy and pyarrow are imported when `create` is called."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, BinaryIO

from formats.errors import InvalidInput
from formats.ntcf.schema import Schema
from formats.ntcf.writing.settings import SEGMENT_ROWS, ZSTD_LEVEL, Settings
from formats.paths import StrPath
from formats.storage.pending import created

if TYPE_CHECKING:
    from formats.ntcf.writing.writer import Writer


@contextmanager
def create(
    file: StrPath | BinaryIO,
    schema: Schema | None = None,
    *,
    codec: str = "zstd",
    level: int = ZSTD_LEVEL,
    segment_rows: int = SEGMENT_ROWS,
    inverted: bool = False,
    source_type: str | None = None,
    append: bool = False,
    wait: bool = True,
    overwrite: bool = False,
    mode: int = 0o666,
) -> Iterator["Writer"]:
    """A writer that takes Arrow record batches and tables. The file is finished only if the block ends well.

    `source_type` tells readers where a new table's rows come from; it defaults to the schema's name.
    With `append`, rows go after those of the table at the path, which is made if it is missing, and
    otherwise needs no `schema`. A failure takes back the rows since the last checkpoint. Appenders take
    turns; without `wait`, one that would have to wait raises `BlockingIOError`.
    """
    from formats.ntcf.writing.appending import appending
    from formats.ntcf.writing.writer import StreamSink, Writer

    settings = Settings.checked(codec, level, segment_rows, inverted, source_type)
    if append:
        if overwrite or not isinstance(file, str | os.PathLike):
            raise InvalidInput("appending needs a path, and cannot be combined with overwriting")
        with appending(file, schema, settings, wait=wait, mode=mode) as writer:
            yield writer
        return
    if schema is None:
        raise InvalidInput("a new table needs a schema")
    with created(file, overwrite=overwrite, mode=mode) as stream:
        writer = Writer.of_new_table(StreamSink(stream), schema, settings)
        yield writer
        writer.checkpoint()
