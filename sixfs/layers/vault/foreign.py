"""Foreign entries: plain ones where only SAFE files count. They can be moved and deleted, but not opened."""

import errno

from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.store import Draft, Layer, Opened, Store

UNTRUSTED = "no trusted sender locked it"


class Foreign(Layer):
    """Anyone who can write to the source could have put a plain file or a symlink in a SAFE file's place."""

    def __init__(self, inner: Store, remedy: str) -> None:
        super().__init__(inner)
        self._remedy = remedy

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        return self.inner.open(self._vouched(entry, "file"), any_version)

    def edit(self, entry: Entry) -> Draft:
        return self.inner.edit(self._vouched(entry, "file"))

    def readlink(self, entry: Entry) -> str:
        return self.inner.readlink(self._vouched(entry, "symlink"))

    def _vouched(self, entry: Entry, kind: str) -> Entry:
        if not entry.layers:
            raise Refused(errno.ENOKEY, f"foreign: a plain {kind}; {self._remedy}")
        return entry
