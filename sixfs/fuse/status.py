"""A mount's report, and the unlisted file that holds it for whoever cannot reach the daemon's socket."""

import json
import os
import stat
import time
from dataclasses import asdict

from formats import BytesSource
from formats.names import STATUS_NAME
from sixfs.fuse.handles import Handles
from sixfs.fuse.inodes import Inodes
from sixfs.fuse.settings import Settings
from sixfs.vfs.entries import Entry, owned
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.store import Opened, Store


def status_report(fs: Filesystem, settings: Settings, handles: Handles, inodes: Inodes) -> bytes:
    """Return the report for `sixfs status`, as a line of JSON. Any thread may call this."""
    written = (file.entry for file in handles.writers())
    report = {
        "pid": os.getpid(),
        **settings.facts,
        "open_files": len(handles),
        "inodes": len(inodes),
        "writing": sorted(entry.stored_path for entry in written if not entry.is_dropped),
        "problems": list(map(asdict, fs.problems.recent())),
        "failed_saves": list(map(asdict, fs.problems.failed_saves())),
    }
    return json.dumps(report).encode() + b"\n"


class _Status(Store):
    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        opened = Opened()
        opened.source = BytesSource(entry.ref)
        return opened


def status_file(root: Entry, report: bytes) -> Entry:
    entry = Entry(root, STATUS_NAME, owned(stat.S_IFREG | 0o400, len(report), time.time_ns()), report, report)
    entry.store = _Status()
    return entry
