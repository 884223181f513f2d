"""The unlisted file in a mount's root that holds its report, for whoever cannot reach the daemon's socket."""

import stat
import time

from formats import BytesSource
from formats.names import STATUS_NAME
from sixfs.vfs.entries import Entry, owned
from sixfs.vfs.store import Opened, Store


class _Status(Store):
    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        opened = Opened()
        opened.source = BytesSource(entry.ref)
        return opened


def status_file(root: Entry, report: bytes) -> Entry:
    entry = Entry(root, STATUS_NAME, owned(stat.S_IFREG | 0o400, len(report), time.time_ns()), report, report)
    entry.store = _Status()
    return entry
