"""A redo journal, which makes several writes to a file all or nothing. docs/journal.md has the format.

It holds only what goes into the SAFE file, which is ciphertext. Whether it still belongs to the file is
decided by content alone, so it holds when a folder is copied, and never when the file is replaced.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

from formats.blocking import no_return
from formats.errors import Damaged, Unsupported
from formats.safe.payload.layout import Patch
from formats.source import FileSource, Source, chunks, read_exact
from formats.storage.syscalls import reserve, sync_folder, write_at

MAGIC = b"sixfs-journal\n"
VERSION = 1
START = struct.Struct(">14sHQQB")  # magic, version, old size, new size, number of landmarks
RANGE = struct.Struct(">QI")  # offset, length
DIGEST_SIZE = 32


def journal_name(name: str) -> str:
    return f".sixfs-{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.journal"


@dataclass(frozen=True)
class Journal:
    file: FileSource
    old_size: int
    new_size: int
    landmarks: list[tuple[int, bytes]]
    """Offsets, with the bytes that the old version has there."""
    patches: list[tuple[int, int, int]]
    """Offset in the SAFE file, length, and offset in the journal."""
    old_digest: bytes
    """The SHA-256 of the old bytes under all the patches."""

    @classmethod
    def parse(cls, file: FileSource) -> Self | None:
        """Return None for a journal that was never finished, in which case the file was not touched."""
        end = file.size - 2 * DIGEST_SIZE
        if end < START.size:
            return None
        magic, version, old_size, new_size, landmark_count = START.unpack(file.read_at(0, START.size))
        if magic == MAGIC and version > VERSION:
            raise Unsupported(
                f"an interrupted save left a journal of version {version}; a newer sixfs can finish it"
            )
        digest, remaining = hashlib.sha256(), end + DIGEST_SIZE
        for chunk in chunks(file):
            digest.update(chunk[: max(remaining, 0)])
            remaining -= len(chunk)
        if digest.digest() != file.read_at(end + DIGEST_SIZE, DIGEST_SIZE):
            return None
        ranges, position = [], START.size
        while position < end:
            offset, length = RANGE.unpack(read_exact(file, position, RANGE.size, "the journal"))
            ranges.append((offset, length, position + RANGE.size))
            position += RANGE.size + length
            if position > end or offset + length > max(old_size, new_size):
                raise Damaged("the journal of an interrupted save is malformed")
        landmarks = [(offset, file.read_at(at, length)) for offset, length, at in ranges[:landmark_count]]
        return cls(
            file, old_size, new_size, landmarks, ranges[landmark_count:], file.read_at(end, DIGEST_SIZE)
        )

    def is_half_applied(self, target: Source) -> bool:
        """Whether `target` is between the old version and the new: not wholly old, and no third one."""
        if not min(self.old_size, self.new_size) <= target.size <= max(self.old_size, self.new_size):
            return False
        patched = Patched(target, self)
        for offset, old in self.landmarks:
            found, new = target.read_at(offset, len(old)), patched.read_at(offset, len(old))
            if len(found) < len(old) or any(
                a not in (b, c) for a, b, c in zip(found, old, new, strict=False)
            ):
                return False
        digest = hashlib.sha256()
        for offset, length, _ in self.patches:
            digest.update(target.read_at(offset, length))
        return target.size != self.old_size or digest.digest() != self.old_digest

    def reserve(self, fd: int) -> None:
        """Claim the space that `apply` needs, so that a full disk shows before any old byte is lost."""
        for offset, length in self._extents():
            reserve(fd, offset, length)

    def apply(self, fd: int) -> None:
        """The caller syncs the file."""
        for offset, length, at in self.patches:
            write_at(fd, offset, self.file.read_at(at, length))
        if self.new_size < self.old_size:  # or a crash could leave a zeroed tail on what looks untouched
            os.fsync(fd)
        os.ftruncate(fd, self.new_size)

    def _extents(self) -> Iterator[tuple[int, int]]:
        start = end = 0
        for offset, length, _ in sorted(self.patches):
            if offset != end:
                if end > start:
                    yield start, end - start
                start = offset
            end = offset + length
        if end > start:
            yield start, end - start


class Patched:
    """A file as it would be with its journal applied, for when it cannot be written."""

    def __init__(self, source: Source, journal: Journal) -> None:
        self._source = source
        self._journal = journal
        self.size = journal.new_size

    def read_at(self, offset: int, length: int) -> bytes:
        end = min(offset + length, self.size)
        if end <= offset:
            return b""
        data = bytearray(self._source.read_at(offset, end - offset).ljust(end - offset, b"\0"))
        for patch_offset, patch_length, at in self._journal.patches:
            low, high = max(offset, patch_offset), min(end, patch_offset + patch_length)
            if low < high:
                data[low - offset : high - offset] = self._journal.file.read_at(
                    at + low - patch_offset, high - low
                )
        return bytes(data)


def write(
    dir_fd: int,
    name: str,
    old: FileSource,
    new_size: int,
    landmarks: list[tuple[int, int]],
    patches: Iterable[Patch],
) -> None:
    """Make the journal for the file `name` durable, or leave none."""
    no_return()
    digest, old_digest, position = hashlib.sha256(), hashlib.sha256(), 0

    def append(*pieces: bytes | bytearray | memoryview) -> None:
        nonlocal position
        data = b"".join(pieces)
        write_at(fd, position, data)
        digest.update(data)
        position += len(data)

    mode = old.status.st_mode & 0o666 | 0o600  # whoever can read the file needs to read this too
    fd = os.open(journal_name(name), os.O_CREAT | os.O_EXCL | os.O_WRONLY, mode, dir_fd=dir_fd)
    try:
        if os.geteuid() == 0:
            with suppress(OSError):
                os.fchown(fd, old.status.st_uid, old.status.st_gid)
        marks = [RANGE.pack(offset, length) + old.read_at(offset, length) for offset, length in landmarks]
        append(START.pack(MAGIC, VERSION, old.size, new_size, len(marks)), *marks)
        for offset, data in patches:
            old_digest.update(old.read_at(offset, len(data)))
            append(RANGE.pack(offset, len(data)), data)
        append(old_digest.digest())
        append(digest.digest())
        os.fsync(fd)
        sync_folder(dir_fd)
    except Exception:
        remove(dir_fd, name)
        raise
    finally:
        os.close(fd)


def remove(dir_fd: int, name: str) -> None:
    with suppress(FileNotFoundError):
        os.unlink(journal_name(name), dir_fd=dir_fd)
