"""The copy in which a rewrite is stored while it lasts, so that the document keeps its old version."""

import os
from contextlib import suppress

from formats.safe.editing.editor import Editor
from formats.source import CHUNK_SIZE
from formats.storage.syscalls import copy_attributes
from sixfs.keys.vault.tokens import Kind, Tag
from sixfs.layers.documents import conflicts
from sixfs.layers.documents.shared import Shared
from sixfs.vfs.entries import Entry
from sixfs.vfs.files import UNFINISHED


class UnfinishedCopy:
    """It is brought up to date from the first byte that has changed, so a growing log costs its growth."""

    def __init__(self, shared: Shared) -> None:
        self._shared, self._name = shared, ""
        self._editor: Editor | None = None
        self._tag: Tag | None = None
        self._same = 0  # how many bytes the stored copy has in common with the rewrite

    def changed(self, offset: int) -> None:
        self._same = min(self._same, offset)

    def store(self, rewrite: Editor, home: Entry, name: str) -> str:
        """Return the copy's name. One that a user has moved or changed is theirs, and stays."""
        copy, shared = self._editor, self._shared
        assert shared.sealer
        if copy and (not copy.is_current() or shared.sealer.is_outdated(copy.keys.envelope.header)):
            self.remove()
        if not (copy := self._editor):
            copy, self._tag = _new_copy(shared, rewrite, home)
            self._editor = copy
        try:
            copy.truncate(self._same)
            while copy.size < rewrite.size:
                copy.write_at(copy.size, rewrite.read_at(copy.size, CHUNK_SIZE))
            if copy.is_new:
                self._name, stored = shared.claim_copy(home, name, UNFINISHED, self._tag)
                copy.moved(shared.disk.opened(home), stored)
            copy.save()
            shared.names.touch(home, copy.name)
        except BaseException:
            if copy.is_new:
                self.close()
            else:
                copy.revert()  # which gives the room back
            raise
        self._same = rewrite.size
        return self._name

    def remove(self) -> None:
        """If this fails, the copy stays and does no harm."""
        if (copy := self._editor) and copy.is_current():
            dir_fd = os.dup(copy.place.dir_fd)
            self.close()  # first, since FUSE and NFS only rename a file that is removed while it is open
            with suppress(OSError):
                os.unlink(copy.name, dir_fd=dir_fd)
            os.close(dir_fd)
        self.close()

    def close(self) -> None:
        if self._editor:
            self._editor.close()
        self._editor, self._same = None, 0


def _new_copy(shared: Shared, rewrite: Editor, home: Entry) -> tuple[Editor, Tag | None]:
    """Its name does not promise a layout, as the copy may shrink again."""
    seal, fd = conflicts.seal_for(shared, rewrite)[0], shared.disk.opened(home)
    copy = Editor.new(
        fd, "", seal.envelope, salt=seal.salt, mode=0o600, capabilities=shared.disk.capabilities(home)
    )
    with suppress(OSError), rewrite.target.attribute_holder() as model:
        copy_attributes(model, copy.fd)
    return copy, seal.tag and seal.tag._replace(kind=Kind.ANY_SAFE)
