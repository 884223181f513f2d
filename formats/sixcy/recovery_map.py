"""Reads the recovery map (section 10), which follows the INDEX. It has no checksum, and is not needed."""

from contextlib import suppress
from typing import Annotated

import msgspec

from formats.sixcy.header import Header
from formats.source import Source

PREFIX_SIZE = 8
SMALL_SIZE = 1024

Count = Annotated[int, msgspec.Meta(ge=0, lt=(1 << 63) - 1)]


class Checkpoint(msgspec.Struct, gc=False):
    archive_offset: Count
    last_file_id: Count
    timestamp: int


class RecoveryMap(msgspec.Struct):
    checkpoints: list[Checkpoint]


def end_of_map(source: Source, index: Header) -> int | None:
    """Where the map after `index` ends. The result is None if the file does not have all of one."""
    end = index.end + PREFIX_SIZE + int.from_bytes(source.read_at(index.end, PREFIX_SIZE), "little")
    return end if end <= source.size else None


def end_of_commit(source: Source, index: Header) -> int:
    """Where `index` ends, with its map if it has a whole one."""
    return end_of_map(source, index) or index.end


def few_checkpoints(source: Source, index: Header) -> list[Checkpoint]:
    """Those of a map that is small and sound, and otherwise none."""
    start, end = index.end + PREFIX_SIZE, end_of_map(source, index)
    if end and end - start <= SMALL_SIZE:
        with suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            return msgspec.json.decode(source.read_at(start, end - start), type=RecoveryMap).checkpoints
    return []
