"""The operations that give a file its name in a mirrored folder, or take it away: create, remove, rename."""

import errno
import os
import re
import stat

from formats import FormatError
from formats.blocking import may_block, no_return
from formats.errors import failure
from formats.safe.editing.editor import Editor
from formats.safe.editing.glimpse import Glimpse
from formats.safe.editing.stored import has_journal
from formats.safe.payload.layout import Layout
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
from sixfs.tree.nodes import Caller, FolderNode, Refused, read_only
from sixfs.tree.views.kinds import SAFE

_IN_TRASH = re.compile(r"\.Trash(-|/)[0-9]+/(files|expunged)/")


class DocumentFolder(Folder):
    """A mirrored folder whose SAFE files are documents."""

    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        return Document if claim.layers == (SAFE,) else super().node_class(fd, claim, status)

    def child(self, fd: int, claim: Claim, status: os.stat_result) -> Stored:
        """Where the source ignores case, an open document is the one node for every spelling of its name.

        A closed one is not, because the kernel would then take `mv a A` for a rename of a file to itself.
        """
        if claim.layers != (SAFE,):
            return super().child(fd, claim, status)
        node = self.children.get(claim.stored)
        if not (isinstance(node, Document) and node.matches(status)):
            glimpsed = None if node or has_journal(fd, claim.stored) else self._glimpsed(fd, claim)
            node = glimpsed or super().child(fd, claim, status)
        if self.open_documents and isinstance(node, Document) and not node.is_open:
            twin = self.open_documents.get(folded(node.name))
            if twin and twin.is_listed and is_same_entry(node, twin):
                return twin
        return node

    def is_document(self, layout: Layout) -> bool:
        return True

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
            if owner := ownership(caller, fd):
                with if_allowed():
                    apply_changes(editor.fd, owner, self.status)
            document = Document.new(self, claim, editor, replaces_older=choice.replaces_older)
            document.number = self.mirror.numbering.number(
                self.scope, claim.stored, document.status, editor.fd
            )
            self.children[claim.stored] = document
            self.translator.admit(claim.stored)
        return document

    def remove(self, name: str) -> None:
        self.mirror.writable()
        node = self._existing(name)
        if not renaming.is_quick_to_delete(node):
            may_block()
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

    def _listed(self, claim: Claim, mode: int) -> Stored | None:
        if claim.layers == (SAFE,) and not self.open_documents:
            with self.mirror.lock, self.opened() as fd:
                known = self.children.get(claim.stored)
                if document := self._glimpsed(fd, claim) if known is None else _unchanged(fd, known):
                    return document
        return super()._listed(claim, mode)

    def _glimpsed(self, fd: int, claim: Claim) -> Document | None:
        """Make the node of a file that has no journal, with its size and its number, by opening it once.

        The result is None for whatever may be slow or has a fault, which is left to the usual way.
        """
        if not self.capabilities.has_true_inodes:
            return None
        try:
            with Glimpse(fd, claim.stored) as file:
                layout = file.layout()
                if not (layout and self.is_document(layout)):
                    return None
                number = self.mirror.numbering.number(self.scope, claim.stored, file.status, file.fd)
        except (OSError, FormatError):
            return None
        document = self.children[claim.stored] = Document(self.mirror, self, claim, file.status)
        document.number = number
        document.take_note(layout)
        return document

    def _existing(self, name: str) -> Stored:
        if node := self.lookup(name):
            return node
        raise failure(errno.ENOENT)


def _unchanged(fd: int, known: Stored) -> Document | None:
    if not isinstance(known, Document):
        return None
    try:
        known.mirror.loop_guard.avoid(fd, known.name)
        return known if known.matches(os.stat(known.name, dir_fd=fd, follow_symlinks=False)) else None
    except OSError:
        return None
