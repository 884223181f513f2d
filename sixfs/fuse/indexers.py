"""Recognises thumbnailers and search indexers, which keep on the disk what they read."""

import errno
import os
import re
import time
from contextlib import suppress

from formats.blocking import may_block
from sixfs.vfs.entries import Refused

REMEMBERED = 1.0
"""For how many seconds a verdict holds. A process can become another program."""
LONGEST_NAME = 15
"""The kernel cuts a process's name there."""

_PROGRAMS = re.compile(
    rb"thumbnailer|/thumbnail\.so|tumblerd|tracker-(miner|extract)|localsearch|baloo_file|recollindex"
)
_HOSTS = (b"kio", b"bwrap")
"""KDE's workers and GNOME's sandbox tell only in their arguments what they run."""


class Indexers:
    def __init__(self) -> None:
        self._verdicts: dict[int, str] = {}
        self._expiry = 0.0

    def has_passed(self, thread: int) -> bool:
        """Whether `refuse` has let the thread through a moment ago."""
        return self._verdicts.get(thread) == "" and time.monotonic() < self._expiry

    def refuse(self, thread: int) -> None:
        """Raise if the thread's program is one of them, or was started by one."""
        if (now := time.monotonic()) > self._expiry:
            self._verdicts, self._expiry = {}, now + REMEMBERED
        if program := self._indexer_of(thread):
            remedy = "mount with --thumbnails to allow that"
            raise Refused(errno.EACCES, f"{program} would keep a preview or an index on the disk; {remedy}")

    def _indexer_of(self, thread: int) -> str:
        """The result is empty for any other program, and for one that we may not see."""
        if thread <= 1:
            return ""
        if (verdict := self._verdicts.get(thread)) is None:
            verdict = ""
            with suppress(OSError):
                status = _read(thread, "status")
                name, process, parent = (_field(status, key) for key in (b"Name", b"Tgid", b"PPid"))
                if int(process) != thread:
                    verdict = self._indexer_of(int(process))
                else:
                    verdict = _named(thread, name) or self._indexer_of(int(parent))
            self._verdicts[thread] = verdict
        return verdict


def _named(process: int, name: bytes) -> str:
    if len(name) < LONGEST_NAME and not name.startswith(_HOSTS):
        return os.fsdecode(name) if _PROGRAMS.search(name) else ""
    may_block()  # the arguments lie in the process's memory, which may be waiting for a page of ours
    arguments = _read(process, "cmdline").split(b"\0")
    if not name.startswith(_HOSTS):
        arguments = [word for word in map(os.path.basename, arguments[:3]) if word.startswith(name)]
    found = next(filter(_PROGRAMS.search, [*arguments, name]), b"")
    return os.fsdecode(os.path.basename(found) or found)


def _read(process: int, entry: str) -> bytes:
    fd = os.open(f"/proc/{process}/{entry}", os.O_RDONLY)
    try:
        return os.read(fd, 16 << 10)
    finally:
        os.close(fd)


def _field(status: bytes, key: bytes) -> bytes:
    return (b"\n" + status).partition(b"\n" + key + b":\t")[2].partition(b"\n")[0]
