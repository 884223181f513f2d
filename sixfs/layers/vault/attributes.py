"""A vault's extended attributes and ACLs, which lie on the stored entries."""

import errno
from collections.abc import Callable, Mapping
from contextlib import nullcontext

from formats.blocking import no_return
from formats.errors import failure
from sixfs.keys.vault import xattrs
from sixfs.keys.vault.files import Keys
from sixfs.layers.documents.document import Document
from sixfs.stores.disk.attributes import take_status
from sixfs.stores.disk.store import GONE, Disk
from sixfs.vfs.entries import Entry, Stale
from sixfs.vfs.store import Layer, Store


class Attributes(Layer):
    """The kernel asks for one at every write, so each version's are read once."""

    def __init__(self, inner: Store, disk: Disk, keys: Callable[[], Keys]) -> None:
        super().__init__(inner)
        self._disk, self._keys = disk, keys

    def xattrs(self, entry: Entry) -> Mapping[str, bytes]:
        known, version = entry.xattrs, entry.version
        if known is None or known[0] != version:
            with entry.file.lock if entry.file else nullcontext():
                has_any = self._can_have(entry) and (
                    (entry.file and entry.file.draft) or not entry.is_removed
                )
                known = entry.xattrs = (
                    version,
                    xattrs.read(self._file(entry), self._keys()) if has_any else {},
                )
        return known[1]

    def set_xattr(self, entry: Entry, name: str, value: bytes | None) -> None:
        if not self._can_have(entry):
            raise failure(errno.EOPNOTSUPP)
        file, keys = self._file(entry), self._keys()
        no_return()
        entry.xattrs = None
        xattrs.write(file, keys, name, value)
        if isinstance(draft := entry.file and entry.file.draft, Document):
            draft.take_status()
        else:
            take_status(entry, file)

    def _can_have(self, entry: Entry) -> bool:
        return self.capabilities(entry.folder or entry).has_true_inodes

    def _file(self, entry: Entry) -> int | str:
        if isinstance(draft := entry.file and entry.file.draft, Document):
            return draft.editor.fd
        try:
            return self._disk.handle(entry)
        except GONE:
            raise Stale from None
