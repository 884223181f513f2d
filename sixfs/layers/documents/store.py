"""The layer that shows SAFE files decrypted, and lets them be changed. Other files are only read."""

import os
import stat
from contextlib import suppress
from functools import partial

from formats import Damaged, FormatError
from formats.blocking import no_return
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing.editor import Editor
from formats.safe.editing.stored import StoredFile, has_journal
from formats.safe.payload.layout import Layout, read_layout
from formats.storage.identity import signature
from formats.storage.leftovers import age
from sixfs.keys.sealing import Seal
from sixfs.keys.vault.files import SIZED, WRONG_SIZE, size_from_stored
from sixfs.layers.documents import linking, renaming
from sixfs.layers.documents.document import DESCRIPTORS, Document
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.summary import Plaintext, Summary
from sixfs.stores.disk.attributes import give_to, stat_of
from sixfs.stores.disk.keys import key_of
from sixfs.vfs.entries import Blueprint, Changes, Entry, Stale, read_only
from sixfs.vfs.store import Draft, Layer, Opened
from sixfs.views.kinds import SAFE

SETTLED = 2.0
"""A file that changed fewer seconds ago may change again within the same step of its disk's clock."""


class Documents(Layer):
    """A document is a file whose only format is SAFE. Its `decoded` is a `Summary`."""

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared.names)
        self._shared, self._fs, self._disk, self.names = shared, shared.fs, shared.disk, shared.names
        self.writable, self.stored_file = shared.writable, shared.stored_file

    def keyring(self, entry: Entry) -> Keyring:
        return self._shared.keyring(entry)

    def describe(self, entry: Entry, cheaply: bool = False) -> None:
        """A file that cannot be read stays listed, and can be deleted."""
        if entry.layers != (SAFE,):
            self.inner.describe(entry, cheaply)
            if stat.S_ISREG(entry.stat.mode):
                entry.stat = entry.stat._replace(mode=entry.stat.mode & ~0o7222)
            return
        if entry.meaning and (known_size := self._size_by_name(entry)) is not None:
            self.inner.describe(entry, cheaply)
            entry.stat, entry.decoded = entry.stat._replace(size=known_size), Summary(None, is_unread=True)
            entry.store = self
            return
        layout, status, size = None, entry.ref, 0
        try:
            with self.stored_file(entry) as file:
                status, size = file.status, file.size
                entry.key, entry.ref = key_of(entry.folder.ref, status, file.fd), None
                size = (layout := read_layout(file.content)).size
        except (FormatError, PermissionError):
            if entry.ref:
                self.inner.describe(entry, cheaply)
        entry.version, entry.stat = signature(status), stat_of(status, status.st_mode, size, entry.stat.links)
        entry.decoded, entry.store = Summary(layout), self

    def current(self, entry: Entry) -> Entry | None:
        """Without true inodes, only its content tells which version a name holds."""
        is_plain_to_see = (
            entry.store is not self
            or entry.decoded.is_unread
            or self.capabilities(entry.folder).has_true_inodes
        )
        return self.inner.current(entry) if is_plain_to_see or self._is_stored(entry) else None

    def continues(self, entry: Entry, found: Entry) -> bool:
        """A backup tool's touch, chmod or hard link must not split an open file, and its locks, in two.

        Nor must rclone, where a read moves the time of a file that awaits its upload.
        """
        if entry.store is not self:
            return self.inner.continues(entry, found)
        has_true_inodes, file = self.capabilities(entry.folder).has_true_inodes, entry.file
        if not has_true_inodes and found.version[2:] == entry.version[2:]:  # a made-up number says nothing
            return True
        is_open = file and file.users and found.version[:2] == entry.version[:2]
        if not ((is_open or not has_true_inodes) and self._is_stored(entry)):
            return False
        entry.version, entry.stat = found.version, found.stat._replace(size=entry.stat.size)
        if draft := file and file.draft:
            entry.stat = draft.stat()
        return True

    def open(self, entry: Entry, any_version: bool = False) -> Opened:
        if entry.store is not self:
            opener = partial(StoredFile, capabilities=self.capabilities(entry.folder))
            return self._disk.open(entry, any_version, opener if entry.layers[:1] == (SAFE,) else None)
        summary, fs = entry.decoded, self._fs
        file = self.stored_file(entry, summary.settled)
        plaintext = Plaintext(file, summary, self._shared.cache, fs.descriptors)
        try:
            state = (keyring := self._shared.keyring(entry)).state()
            if not (file.is_unchanged and summary.is_checked and summary.keys is state):
                self._check(entry, file, plaintext, keyring, state)
            if summary.seen_at != fs.moves:
                self._tell_policy(entry)
        except BaseException:
            plaintext.close()
            raise
        return plaintext

    def prefetch(self, entry: Entry) -> None:
        """Open a document's LOCKs, which takes only the header that a listing saw."""
        summary = entry.decoded
        if entry.store is self and not summary.cek and (header := summary.header()):
            state = (keyring := self._shared.keyring(entry)).state()
            summary.unlocked(keyring.unlock_payload(header, summary.salt), keyring, state)

    def check_writable(self) -> None:
        self.writable()

    def new_editor(self, folder: Entry, name: str, blueprint: Blueprint, seal: Seal) -> Editor:
        shared = self._shared
        stored, fd = shared.names.claim(folder, name, (SAFE,), seal.tag), self._disk.opened(folder)
        shared.check_room(folder, fd)
        no_return()
        mode, kind, cache = stat.S_IMODE(blueprint.mode), self.capabilities(folder), shared.cache
        editor = Editor.new(
            fd, stored, seal.envelope, mode=mode, salt=seal.salt, cache=cache, capabilities=kind
        )
        with editor.closed_on_error():
            give_to(blueprint.caller, fd, editor.fd)
        return editor

    def create(self, folder: Entry, name: str, blueprint: Blueprint) -> tuple[Entry, Draft]:
        """The file is not on disk before its first save."""
        sealer = self.writable()
        choice = sealer.policy.create(self._shared.named(folder, name))
        seal = sealer.seal(choice)
        with self._fs.descriptors.taking(DESCRIPTORS):
            editor = self.new_editor(folder, name, blueprint, seal)
        status = os.fstat(editor.fd)
        entry = Entry(folder, editor.name, stat_of(status, status.st_mode, 0), signature(status), None)
        entry.name, entry.layers, entry.decoded, entry.store = name, (SAFE,), Summary(None), self
        self.names.name(entry)
        entry.key, entry.is_new = key_of(folder.ref, status, editor.fd), True
        document = Document(self._shared, entry, editor, seal)
        document.replaces_older = choice.replaces_older
        document.keep_snapshot()
        return entry, document

    def edit(self, entry: Entry) -> Draft:
        if entry.store is not self:
            raise read_only()
        if not self._is_current(entry):
            raise Stale
        linking.check_converted(self._shared, entry)
        with self._fs.descriptors.taking(DESCRIPTORS):
            try:
                editor = self._shared.editor_of(entry)
            except FileNotFoundError:  # a network filesystem's cache still showed it
                raise Stale from None
            with editor.closed_on_error():
                if entry.decoded.is_unread and editor.layout:
                    self._learn(entry, editor.layout, editor.target.status())
                if hash(editor.fingerprint) != entry.decoded.fingerprint:
                    raise Stale
                self._judge(entry, editor.layout)
        return Document(self._shared, entry, editor)

    def change(self, entry: Entry, changes: Changes) -> None:
        if renaming.is_read_only(entry):
            raise read_only()
        is_open = entry.file and entry.file.users  # the kernel then sets a time at each flush
        if not (is_open and self._shared.sealer):
            self.writable()
        if isinstance(draft := entry.file and entry.file.draft, Document):
            draft.change(changes)
            return
        if entry.store is self and not self._is_current(entry):
            raise Stale
        self.inner.change(entry, changes)

    def set_xattr(self, entry: Entry, name: str, value: bytes | None) -> None:
        self.writable()
        if entry.store is self and not (entry.file and entry.file.draft) and not self._is_current(entry):
            raise Stale
        self.inner.set_xattr(entry, name, value)

    def link(self, entry: Entry, folder: Entry, name: str) -> None:
        linking.link(self._shared, entry, folder, name)

    def remove(self, entry: Entry) -> None:
        with linking.losing_name(self._shared, entry):
            renaming.remove(self._shared, entry)

    def rename(self, entry: Entry, folder: Entry, name: str, target: Entry | None, flags: int) -> None:
        linking.check_converted(self._shared, entry)
        with linking.losing_name(self._shared, None if flags or target is entry else target):
            renaming.rename(self._shared, entry, folder, name, target, flags)

    def _size_by_name(self, entry: Entry) -> int | None:
        """A hidden name can say that the size follows from the stored one, unless a save was cut short."""
        assert entry.meaning
        size = size_from_stored(entry.stat.size or 0) if entry.meaning.tag.kind in SIZED else None
        if size is None or entry.stat.links > 1:
            return None
        can_be_patched = size > DEFAULT_CONFIG.block_size and self.capabilities(entry.folder).has_true_inodes
        return (
            None
            if can_be_patched and has_journal(self._disk.descriptor(entry.folder), entry.stored)
            else size
        )

    def _learn(self, entry: Entry, layout: Layout, status: os.stat_result) -> None:
        if layout.size != entry.stat.size:
            if status.st_size != entry.version[2]:
                raise Stale
            self.keyring(entry).unlock_payload(layout.header, layout.salt)  # which tells if it is foreign
            raise Damaged(WRONG_SIZE)
        entry.decoded.learn(layout)

    def _judge(self, entry: Entry, layout: Layout | None) -> None:
        vault = self._shared.vault and self._shared.vault.vault
        if vault and layout and (remark := vault.judge(self._shared.stored_path(entry), layout)):
            self._fs.problems.remark(entry.path, remark)

    def _check(
        self, entry: Entry, file: StoredFile, plaintext: Plaintext, keyring: Keyring, state: object
    ) -> None:
        found, has_true_inodes = signature(file.status), file.capabilities.has_true_inodes
        if has_true_inodes and found != entry.version:
            raise Stale
        layout, was_checked = plaintext.layout(), entry.decoded.is_checked
        if entry.decoded.is_unread:
            self._learn(entry, layout, file.status)
        plaintext.check(layout, keyring, state)
        if not was_checked:
            self._judge(entry, layout)
        if has_true_inodes and file.content is file and age(file.status) > SETTLED:
            entry.decoded.settled = found

    def _tell_policy(self, entry: Entry) -> None:
        shared, moves = self._shared, self._fs.moves
        if shared.sealer and not shared.vault and (file := shared.identify(entry)):
            shared.sealer.policy.seen(shared.named(entry.folder, entry.name), file, is_opened=True)
            if shared.sealer.policy.lacks_readers(file):
                return
        entry.decoded.seen_at = moves

    def _is_current(self, entry: Entry) -> bool:
        found = None if entry.is_dropped else self.inner.current(entry)
        return found is entry or (found is not None and self.continues(entry, found))

    def _is_stored(self, entry: Entry) -> bool:
        """Whether the content says that the name still holds this version."""
        if isinstance(draft := entry.file and entry.file.draft, Document):
            return draft.editor.is_current()
        with suppress(OSError, FormatError), self.stored_file(entry) as file:
            return bool(hash(read_layout(file.content).fingerprint) == entry.decoded.fingerprint)
        return False
