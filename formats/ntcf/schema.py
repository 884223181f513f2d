"""A table's columns and their types (sections 10.1 and 13)."""

import struct
import sys
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Self

from formats.errors import Damaged, Unsupported
from formats.ntcf.cursor import Cursor
from formats.ntcf.limits import MAX_COLUMNS, MAX_NAME_SIZE, check_limit

SCHEMA_ID = struct.Struct("<I")
SCHEMA_VERSION = struct.Struct("<H")
COLUMN_INDEXED = 1
COLUMN_NULLABLE = 2

MAX_UINT = (1 << 64) - 1
MAX_PORT = 65535

# A timestamp counts nanoseconds.
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

IP_SIZE = 16
IPV4_PREFIX = bytes(10) + b"\xff\xff"


class Kind(IntEnum):
    """The physical domain of a column."""

    INTEGER = 0
    BYTES = 1


class Type(IntEnum):
    TIMESTAMP = 0
    IP = 1
    UINT = 2
    PORT = 3
    ENUM = 4
    STRING = 5
    BOOL = 6

    def __str__(self) -> str:
        return self.name.lower()

    @cached_property
    def is_text(self) -> bool:
        return self in (Type.ENUM, Type.STRING)

    @cached_property
    def kind(self) -> Kind:
        return Kind.BYTES if self.is_text or self is Type.IP else Kind.INTEGER


@dataclass(frozen=True)
class Column:
    name: str
    """Bytes that are not UTF-8 are kept as `surrogateescape` code points."""
    type: Type
    indexed: bool = False
    nullable: bool = False
    """Only a hint: real files have nulls in other columns too."""

    @classmethod
    def parse(cls, cursor: Cursor) -> Self:
        name, type_id, flags = read_name(cursor), cursor.byte(), cursor.byte()
        if type_id > Type.BOOL:
            raise Unsupported(f"column {name!r} has the unknown type {type_id}")
        return cls(name, Type(type_id), bool(flags & COLUMN_INDEXED), bool(flags & COLUMN_NULLABLE))


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    name: str = "custom"
    id: int = 0
    version: int = 1

    @classmethod
    def parse(cls, cursor: Cursor) -> Self:
        (schema_id,) = cursor.unpack(SCHEMA_ID)
        name = read_name(cursor)
        (version,) = cursor.unpack(SCHEMA_VERSION)
        count = check_limit(cursor.uvarint(), MAX_COLUMNS, "columns")
        if not count:
            raise Damaged("the schema has no columns")
        return cls(tuple(Column.parse(cursor) for _ in range(count)), name, schema_id, version)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The columns' names as they are shown: valid Unicode, never empty, and no two alike."""
        uses: dict[str, int] = {}
        for position, column in enumerate(self.columns, 1):
            label = wanted = legible(column.name) or f"column{position}"
            while label in uses:
                uses[wanted] += 1
                label = f"{wanted} ({uses[wanted]})"
            uses[label] = 1
        return tuple(map(sys.intern, uses))  # thousands of files may have nearly the same

    @property
    def time_column(self) -> int | None:
        """The position of the first timestamp, which says when a row happened."""
        return next((i for i, column in enumerate(self.columns) if column.type is Type.TIMESTAMP), None)


def read_name(cursor: Cursor) -> str:
    size = check_limit(cursor.uvarint(), MAX_NAME_SIZE, "bytes in a name")
    return cursor.take(size).decode(errors="surrogateescape")


def legible(name: str) -> str:
    r"""`name` with `\xNN` for each byte that is not UTF-8."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")
