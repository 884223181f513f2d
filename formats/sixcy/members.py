"""What an archive holds, packed so that a member takes little more memory than its name and hashes."""

import struct
from array import array
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import NamedTuple, overload

REF = struct.Struct("<32sQQQ")
ROW = struct.Struct("<IIQBhqII")
UNKNOWN_MODE = -1
UNKNOWN_TIME = -(1 << 63)


class MemberType(IntEnum):
    FILE = 0
    FOLDER = 1
    SYMLINK = 2


_TYPES = tuple(MemberType)


class BlockRef(NamedTuple):
    """A member's reference to one of its blocks (section 9.2)."""

    content_hash: bytes
    archive_offset: int
    intra_offset: int = 0
    intra_length: int = 0


class Member(NamedTuple):
    """A record of the index (section 9.1)."""

    id: int
    name: str
    """As stored: it can be empty, absolute, full of `..`, or another member's too."""
    size: int = 0
    packed_refs: bytes = b""
    type: MemberType = MemberType.FILE
    mode: int | None = None
    mtime_ns: int | None = None
    target: str = ""
    """The target, if the member is a symlink."""
    parent_id: int = 0

    @property
    def refs(self) -> list[BlockRef]:
        return list(map(BlockRef._make, REF.iter_unpack(self.packed_refs)))


class Members(Sequence[Member]):
    """The members in index order. Each is packed as its `ROW`, then its name, its target and its refs."""

    def __init__(self) -> None:
        self._rows = bytearray()
        self._starts = array("Q", [0])
        self.has_parents = False
        """Whether any member has a `parent_id`."""

    def append(self, member: Member) -> None:
        id, name, size, refs, type, mode, mtime_ns, target, parent_id = member
        raw_name, raw_target = raw(name), raw(target)
        mode = UNKNOWN_MODE if mode is None else mode
        mtime_ns = UNKNOWN_TIME if mtime_ns is None else mtime_ns
        row = ROW.pack(id, parent_id, size, type, mode, mtime_ns, len(raw_name), len(raw_target))
        self._rows += row + raw_name + raw_target + refs
        self._starts.append(len(self._rows))
        if parent_id:
            self.has_parents = True

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __iter__(self) -> Iterator[Member]:
        return map(self._row, range(len(self)))

    @overload
    def __getitem__(self, position: int) -> Member: ...
    @overload
    def __getitem__(self, position: slice) -> list[Member]: ...
    def __getitem__(self, position: int | slice) -> Member | list[Member]:
        if isinstance(position, int) and 0 <= position < len(self._starts) - 1:
            return self._row(position)
        chosen = range(len(self._starts) - 1)[position]
        return self._row(chosen) if isinstance(chosen, int) else list(map(self._row, chosen))

    def _row(self, position: int) -> Member:
        rows, start = self._rows, self._starts[position]
        id, parent_id, size, type, mode, mtime_ns, name_size, target_size = ROW.unpack_from(rows, start)
        name_end = start + ROW.size + name_size
        target_end = name_end + target_size
        return Member(
            id,
            rows[start + ROW.size : name_end].decode("utf-8", "surrogateescape"),
            size,
            bytes(rows[target_end : self._starts[position + 1]]),
            _TYPES[type],
            None if mode == UNKNOWN_MODE else mode,
            None if mtime_ns == UNKNOWN_TIME else mtime_ns,
            rows[name_end:target_end].decode(errors="surrogateescape") if target_size else "",
            parent_id,
        )


def raw(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


def nameless(file_id: int) -> str:
    """What section 11 calls a member whose name is lost."""
    return f"file_{file_id:08x}"
