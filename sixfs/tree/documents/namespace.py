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
from sixfs.tree.mirror.readonly import ContainerFolder
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import Caller, FolderNode, failure, read_only
from sixfs.tree.views.kinds import SAFE


class DocumentFolder(Folder):
    """A mirrored folder whose SAFE files are documents."""

    def node_class(self, claim: Claim, mode: int) -> type[Stored]:
        return Document if claim.layers == (SAFE,) else super().node_class(claim, mode)

    def create(self, name: str, mode: int, caller: Caller) -> Document:
        policy = self.mirror.writable()
        previous = policy.previous_locks(self.path_of(name))
        inherited = previous and policy.inherit(previous)
        envelope = (lambda: inherited) if inherited else policy.new_envelope
        # A file that takes the name of an older one, renamed away just now, is that document's next version.
        is_next_version = previous and not previous.created_in_mount and not previous.was_deleted
        salt = policy.salt(created_in_mount=not is_next_version)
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
        document.is_urgent = bool(previous and not previous.created_in_mount)
        with self.mirror.lock:
            self.children[claim.stored] = document
            self.translator.admit(claim.stored)
        return document

    def remove(self, name: str) -> None:
        self.mirror.writable()
        may_block()
        node = self._existing(name)
        if isinstance(node, ContainerFolder) and node.is_readable():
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
