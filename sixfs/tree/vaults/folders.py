"""The folders of a vault, and the ordinary folder that may have a vault below it."""

import copy
import errno
import os
import stat
import weakref

from formats.blocking import may_block, no_return
from formats.safe.editing.editor import Editor
from formats.safe.payload.layout import Layout
from formats.storage.syscalls import if_allowed
from sixfs.keys import salts
from sixfs.keys.vault.finding import (
    KEY_FOLDER,
    VERSION_STORES,
    belongs_to_a_tool,
    has_key_folder,
    holds_safe_files,
)
from sixfs.keys.vault.mounted import MountedVault
from sixfs.tree.documents.document import Document
from sixfs.tree.documents.namespace import DocumentFolder
from sixfs.tree.mirror.attributes import apply_changes, ownership
from sixfs.tree.mirror.entries import Stored, StoredFolder
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.translation import Claim, SafeOnlyTranslator
from sixfs.tree.nodes import Caller, Refused
from sixfs.tree.vaults.foreign import SafeOnlyFolder
from sixfs.tree.vaults.links import EncryptedLink, is_link
from sixfs.tree.views.kinds import SAFE
from sixfs.tree.views.layers import Layers


class VaultFolder(SafeOnlyFolder):
    remedy = "'sixfs vault adopt' encrypts it, if you trust it"

    _is_top = False

    def make_top(self) -> None:
        """This is the vault's top."""
        self.collisions.translator = SafeOnlyTranslator(
            self.mirror.depth, frozenset([KEY_FOLDER, *VERSION_STORES])
        )
        self._is_top = True
        self._shown_tool_names: set[str] = set()

    def free_claim(self, fd: int, name: str, mode: int, layers: Layers = (), suffix: str = "") -> Claim:
        claim = super().free_claim(fd, name, mode, layers, suffix)
        if belongs_to_a_tool(claim.stored):
            if super()._status_of(fd, claim.stored):
                raise Refused(errno.EPERM, f"the name {name} is taken in the source, by git or a sync tool")
            if self._is_top:
                self._shown_tool_names.add(claim.stored)
        return claim

    def forget(self, stored: str) -> None:
        super().forget(stored)
        if self._is_top:
            self._shown_tool_names.discard(stored)

    def _status_of(self, fd: int, stored: str) -> os.stat_result | None:
        """What git or a sync tool keeps in the source is hidden whenever it appears, so none deletes it."""
        status = super()._status_of(fd, stored)
        if status and belongs_to_a_tool(stored):
            is_folder = stat.S_ISDIR(status.st_mode)
            is_ours = holds_safe_files(stored, fd) if is_folder else None
            if is_ours is None:  # at the top, only a folder that the mount has made or emptied is ours
                is_ours = not self._is_top or stored in self._shown_tool_names
            if not is_ours:
                return None
            if self._is_top:
                self._shown_tool_names.add(stored)
        return status

    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        if stat.S_ISDIR(status.st_mode):
            return VaultFolder
        kind = super().node_class(fd, claim, status)
        if kind is not Document:
            return kind
        known = self.children.get(claim.stored)
        if isinstance(known, Document | EncryptedLink) and known.matches(status):
            return type(known)
        return EncryptedLink if is_link(fd, claim.stored) else Document

    def is_document(self, layout: Layout) -> bool:
        return not salts.is_symlink(layout.salt)

    def make_link(self, name: str, target: str, caller: Caller) -> Stored:
        envelope, salt = self.mirror.writable().default(), salts.marked(salts.SYMLINK)
        if not self.capabilities.is_local:
            may_block()
        with self.opened() as fd:
            with self.mirror.lock:
                claim = self.free_claim(fd, name, stat.S_IFREG, (SAFE,), SAFE.suffix)
            no_return()
            with Editor.new(
                fd, claim.stored, lambda: envelope, mode=0o644, salt=salt, capabilities=self.capabilities
            ) as editor:
                if owner := ownership(caller, fd):
                    with if_allowed():
                        apply_changes(editor.fd, owner, self.status)
                editor.write_at(0, os.fsencode(target))
                editor.save(sync=False)
            with self.mirror.lock:
                self.translator.admit(claim.stored)
                return self.child(fd, claim, os.stat(claim.stored, dir_fd=fd, follow_symlinks=False))


class VaultBelow(VaultFolder):
    """A vault below a mounted folder. It is read-only, and opened when a file first needs its key."""

    def __init__(self, mirror: Mirror, parent: StoredFolder, claim: Claim, status: os.stat_result) -> None:
        super().__init__(copy.copy(mirror), parent, claim, status)
        fd = self.open_folder()
        weakref.finalize(self, os.close, fd)
        self.mirror.sealer, self.mirror.read_only_reason = (
            None,
            "a vault is read-only here; mount it by itself",
        )
        self.mirror.keyring = MountedVault(
            os.readlink(f"/proc/self/fd/{fd}"), fd, mirror.context.keyring
        ).keyring
        self.make_top()


class OrdinaryFolder(DocumentFolder):
    def node_class(self, fd: int, claim: Claim, status: os.stat_result) -> type[Stored]:
        if not stat.S_ISDIR(status.st_mode):
            return super().node_class(fd, claim, status)
        return VaultBelow if has_key_folder(claim.stored, fd) else OrdinaryFolder
