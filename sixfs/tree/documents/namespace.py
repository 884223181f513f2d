"""The operations that give a file its name in a mirrored folder, or take it away: create, remove, rename."""

import errno
import os
import stat
from contextlib import suppress

from formats.blocking import may_block
from formats.safe.editing.editor import Editor
from sixfs.tree.documents import renaming
from sixfs.tree.documents.document import Document
from sixfs.tree.mirror.attributes import apply_changes, ownership
from sixfs.tree.mirror.entries import Stored
from sixfs.tree.mirror.folder import Folder
from sixfs.tree.mirror.readonly import PackedFolder
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import Caller, FolderNode, failure, read_only
from sixfs.tree.views.kinds import SAFE


class DocumentFolder(Folder):
    """A mirrored folder whose SAFE files are documents."""

    def node_class(self, claim: Claim, mode: int) -> type[Stored]:
        is_document = stat.S_ISREG(mode) and claim.layers == (SAFE,)
        return Document if is_document else super().node_class(claim, mode)

    def create(self, name: str, mode: int, caller: Caller) -> Document:
        locksmith = self.mirror.writable()
        vacancy = locksmith.vacancy(self.path_of(name))
        inherited = vacancy and locksmith.inherit(vacancy)
        envelope = (lambda: inherited) if inherited else locksmith.new_envelope
        salt = locksmith.salt(for_newcomer=vacancy is None or vacancy.was_newcomer or vacancy.was_deleted)
        with self.mirror.lock, self.opened() as fd:
            claim = self.free_claim(fd, name, stat.S_IFREG, (SAFE,), SAFE.suffix)
            editor = Editor.new(
                fd,
                claim.stored,
                envelope,
                mode=stat.S_IMODE(mode),
                salt=salt,
                cache=self.mirror.context.cache,
            )
            with suppress(PermissionError):
                apply_changes(editor.fd, ownership(caller, fd), self.status)
        document = Document(self.mirror, self, claim, os.fstat(editor.fd), editor)
        document.is_urgent = bool(vacancy and not vacancy.was_newcomer)
        with self.mirror.lock:
            self.children[claim.stored] = document
            self.naming.admit(claim.stored)
        return document

    def remove(self, name: str) -> None:
        self.mirror.writable()
        may_block()
        node = self._existing(name)
        if isinstance(node, PackedFolder) and node.is_readable():
            raise read_only()  # or `rmdir`, which people trust to spare what is not empty, would delete it
        renaming.remove(node)

    def rename(self, name: str, folder: FolderNode, new_name: str, flags: int) -> None:
        self.mirror.writable()
        if not isinstance(folder, Folder):
            raise read_only()
        may_block()
        renaming.rename(self._existing(name), folder, new_name, folder.lookup(new_name), flags)

    def _existing(self, name: str) -> Stored:
        if node := self.lookup(name):
            return node
        raise failure(errno.ENOENT)
