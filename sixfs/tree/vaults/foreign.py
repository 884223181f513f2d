"""Foreign entries: plain ones where only SAFE files count. They can be moved and deleted, but not opened."""

import errno
import os
import stat

from sixfs.tree.documents.namespace import DocumentFolder
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.readonly import ReadOnlyFile
from sixfs.tree.mirror.special import Link
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim, SafeOnlyTranslator
from sixfs.tree.nodes import Changes, Refused


class SafeOnlyFolder(DocumentFolder):
    """Anyone who can write to the source could have put a plain file or a symlink in a SAFE file's place."""

    remedy = "no trusted sender locked it"

    def __init__(
        self, mirror: Mirror, parent: StoredFolder | None, claim: Claim, status: os.stat_result
    ) -> None:
        super().__init__(mirror, parent, claim, status)
        self.collisions.translator = SafeOnlyTranslator(mirror.depth)

    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        if stat.S_ISLNK(status.st_mode):
            return ForeignLink
        if stat.S_ISREG(status.st_mode) and not claim.layers:
            return ForeignFile
        return super().node_class(fd, claim, status)


class ForeignFile(ReadOnlyFile):
    def open(self, flags: int, *, any_version: bool = False) -> None:
        raise _refusal(self, "a plain file")

    def change(self, changes: Changes) -> None:
        if changes.size is not None:
            raise _refusal(self, "a plain file")
        super().change(changes)


class ForeignLink(Link):
    def target(self) -> str:
        raise _refusal(self, "a plain symlink")


def _refusal(node: Stored, what: str) -> Refused:
    assert isinstance(node.home, SafeOnlyFolder)
    return Refused(errno.ENOKEY, f"foreign: {what}; {node.home.remedy}")
