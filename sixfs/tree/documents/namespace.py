"""The operations that give a file its name in a mirrored folder, or take it away: create, remove, rename."""

import errno
import os
import re
import stat

from formats.blocking import may_block, no_return
from formats.safe.editing.editor import Editor
from formats.storage.capabilities import folded
from formats.storage.syscalls import if_allowed
from sixfs.tree.documents import renaming
from sixfs.tree.documents.document import Document, check_room
from sixfs.tree.documents.neighbours import named
from sixfs.tree.mirror.attributes import apply_changes, ownership
from sixfs.tree.mirror.entries import Stored
from sixfs.tree.mirror.folder import Folder
from sixfs.tree.mirror.readonly import ContainerFolder
from sixfs.tree.mirror.spellings import is_same_entry
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import Caller, FolderNode, Refused, failure, read_only
from sixfs.tree.views.kinds import SAFE

_IN_TRASH = re.compile(r"\.Trash(-|/)[0-9]+/(files|expunged)/")


class DocumentFolder(Folder):
    """A mirrored folder whose SAFE files are documents."""

    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        return Document if claim.layers == (SAFE,) else super().node_class(fd, claim, status)

    def lookup(self, name: str) -> Stored | None:
        """Where the source ignores case, an open document is the one node for every spelling of its name.

        A closed one is not, because the kernel would then take `mv a A` for a rename of a file to itself.
        """
        node = super().lookup(name)
        if isinstance(node, Document) and not node.is_open:
            with self.mirror.lock:
                twin = self.last_opened.get(folded(node.name))
                if (
                    isinstance(twin, Document)
                    and twin.is_open
                    and twin.is_listed
                    and is_same_entry(node, twin)
                ):
                    return twin
        return node

    def create(self, name: str, mode: int, caller: Caller) -> Document:
        sealer = self.mirror.writable()
        choice = sealer.policy.create(named(self, name))
        seal = sealer.seal(choice)
        with self.mirror.lock, self.opened() as fd:
            claim = self.free_claim(fd, name, stat.S_IFREG, (SAFE,), SAFE.suffix)
            check_room(self, fd)
            no_return()
            editor = Editor.new(
                fd,
                claim.stored,
                seal.envelope,
                mode=stat.S_IMODE(mode),
                salt=seal.salt,
                cache=self.mirror.context.cache,
                capabilities=self.capabilities,
            )
            with if_allowed():
                apply_changes(editor.fd, ownership(caller, fd), self.status)
            document = Document.new(self, claim, editor, replaces_older=choice.replaces_older)
            numbering = self.mirror.numbering
            document.number = numbering.number(
                self.scope, editor.fd, claim.stored, document.status, is_new=True
            )
            self.children[claim.stored] = document
            self.translator.admit(claim.stored)
        return document

    def remove(self, name: str) -> None:
        self.mirror.writable()
        may_block()
        node = self._existing(name)
        # People trust `rmdir` to spare what is not empty.
        if isinstance(node, ContainerFolder) and not _IN_TRASH.match(node.path) and node.is_readable():
            raise Refused(errno.EROFS, "read-only: move it to the trash, or delete it in the source")
        renaming.remove(node)

    def rename(self, name: str, folder: FolderNode, new_name: str, flags: int) -> None:
        self.mirror.writable()
        if not isinstance(folder, Folder):
            raise read_only()
        folder.mirror.writable()
        may_block()
        renaming.rename(self._existing(name), folder, new_name, folder.lookup(new_name), flags)

    def _existing(self, name: str) -> Stored:
        if node := self.lookup(name):
            return node
        raise failure(errno.ENOENT)
