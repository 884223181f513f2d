"""Reads the fields of a structure one after another."""

import struct
from typing import Any

from formats.errors import Damaged


class Cursor:
    __slots__ = ("data", "position", "what")

    def __init__(self, data: bytes, what: str, position: int = 0) -> None:
        self.data = data
        self.what = what
        self.position = position

    def skip(self, length: int) -> int:
        """Pass over `length` bytes, and return where they start."""
        start = self.position
        if start + length > len(self.data):
            raise Damaged(f"{self.what} is cut short")
        self.position = start + length
        return start

    def take(self, length: int) -> bytes:
        return self.data[self.skip(length) : self.position]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack_from(self.data, self.skip(layout.size))

    def byte(self) -> int:
        return self.data[self.skip(1)]

    def uvarint(self) -> int:
        value = shift = 0
        for byte in self.data[self.position : self.position + 10]:
            value |= (byte & 0x7F) << shift
            shift += 7
            if byte < 0x80 and value < 1 << 64:
                self.position += shift // 7
                return value
        raise Damaged(
            f"{self.what} {'holds a number of more than 64 bits' if shift == 70 else 'is cut short'}"
        )

    def string(self) -> bytes:
        """A uvarint length, and that many bytes."""
        return self.take(self.uvarint())

    def rest(self) -> memoryview:
        start, self.position = self.position, len(self.data)
        return memoryview(self.data)[start:]

    def finish(self) -> None:
        if self.position != len(self.data):
            raise Damaged(f"{self.what} has bytes left over")
