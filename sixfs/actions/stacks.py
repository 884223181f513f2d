"""The stacks of layers over a store, one for each kind of source."""

import os
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from formats.safe import Keyring
from sixfs.imports import imported_with_numpy
from sixfs.keys.sealing import Sealer
from sixfs.keys.vault.mounted import MountedVault
from sixfs.layers.codecs import ByMagic, Claim, NameCodec, Suffixes
from sixfs.layers.decode import Decode, Decoding
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.store import Documents
from sixfs.layers.names import Names
from sixfs.layers.one_file import OneFile
from sixfs.layers.tables import Tables
from sixfs.layers.vault.below import VaultsBelow
from sixfs.layers.vault.foreign import ADOPT, UNTRUSTED, Foreign
from sixfs.layers.vault.links import EncryptedLinks
from sixfs.layers.vault.tools import ToolsHidden
from sixfs.stores.disk.store import Disk
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Store

if TYPE_CHECKING:
    from formats.ntcf.many.members import Found


class Only(NamedTuple):
    """The one file that a mount is of, and the stored names of the side files that are shown with it."""

    claim: Claim
    side_files: list[str]


def of_folder(disk: Disk, decoding: Decoding, sealer: Sealer | None, only: Only | None = None) -> Store:
    """Return the store of a folder that is in no vault, or of one file in it."""
    keyring = decoding.context.keyring
    needs_sender = keyring.require_sender and not only
    documents = _documents(disk, disk, decoding, keyring, sealer, only, only_safe=needs_sender)
    if needs_sender:
        return _decoded(Foreign(documents, UNTRUSTED), disk, decoding, only)
    return _decoded(
        VaultsBelow(documents, disk, partial(_of_vault_below, disk, decoding)), disk, decoding, only
    )


def of_vault(
    disk: Disk,
    decoding: Decoding,
    keyring: Keyring,
    sealer: Sealer | None,
    top: Entry | None,
    only: Only | None = None,
) -> Store:
    """`top` is the vault's, unless only something below that is mounted."""
    documents = _documents(
        ToolsHidden(disk, disk, top), disk, decoding, keyring, sealer, only, only_safe=True
    )
    return _decoded(Foreign(EncryptedLinks(documents), ADOPT), disk, decoding, only)


def of_server(remote: Store, decoding: Decoding, claim: Claim | None) -> Store:
    needs_sender = decoding.context.keyring.require_sender
    store: Store = Names(remote, _codec(decoding, claim, only_safe=needs_sender))
    store = Decode(Foreign(store, UNTRUSTED) if needs_sender else store, decoding)
    return store if claim else Tables(store, decoding, partial(_search, "on_server", decoding))


def _of_vault_below(disk: Disk, decoding: Decoding, top: Entry) -> Store:
    """It is read-only, and opened when a file first needs its key."""
    fd, path = disk.opened(top), top.path
    with suppress(OSError):
        path = os.readlink(f"/proc/self/fd/{fd}")
    return of_vault(disk, decoding, MountedVault(path, fd, decoding.context.keyring).keyring, None, top)


def _documents(
    store: Store,
    disk: Disk,
    decoding: Decoding,
    keyring: Keyring,
    sealer: Sealer | None,
    only: Only | None,
    *,
    only_safe: bool,
) -> Documents:
    if only:
        store = OneFile(store, only.claim.stored, only.side_files)
    names = Names(store, _codec(decoding, only and only.claim, only_safe=only_safe))
    reason = (
        "a vault is read-only here; mount it by itself" if decoding.is_writable else "the mount is read-only"
    )
    return Documents(Shared(decoding.fs, disk, names, keyring, decoding.context.cache, sealer, reason))


def _codec(decoding: Decoding, claim: Claim | None, *, only_safe: bool) -> NameCodec:
    suffixes = Suffixes(decoding.depth, only_safe=only_safe)
    return ByMagic(suffixes, claim) if claim else suffixes


def _decoded(store: Store, disk: Disk, decoding: Decoding, only: Only | None) -> Store:
    store = Decode(store, decoding)
    return store if only else Tables(store, decoding, partial(_search, "on_disk", decoding, disk.root_fd))


def _search(name: str, *arguments: object) -> Iterator["Found"]:
    """The search needs numpy, which is imported only for a mount that is asked for `.tables`."""
    search: Callable[..., Iterator[Found]] = getattr(imported_with_numpy("sixfs.layers.table_search"), name)
    return search(*arguments)
