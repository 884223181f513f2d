"""Opening an archive for change, as `sixfs mount --write` and `sixfs compact` do."""

import errno
import os
from contextlib import suppress

from formats import FileSource, InvalidInput, sixcy
from formats.sixcy.editing.conventions import refuse_passphrase
from formats.sixcy.editing.tree import Tree
from sixfs.fuse import control
from sixfs.keys.archives import refuse_open_index
from sixfs.keys.credentials import Credentials
from sixfs.views.kinds import SIXCY, kind_by_name, recognise
from sixfs.views.protocol import Context

ONLY_ARCHIVES = "--write is for a .6cy archive; SAFE files and their folders are writable without it"


def refuse_if_mounted(archive: str) -> None:
    """A writer that is only finishing is waited for. One that is still mounted would never let go."""
    source = os.path.realpath(archive)
    for mount in control.mounts():
        if mount.source == source and not mount.is_read_only:
            with suppress(PermissionError):  # another user's
                if mount.report() is None:
                    continue
            raise OSError(errno.EBUSY, f"it is mounted for writing at {mount.mountpoint}")


def opened_for_writing(archive: str, credentials: Credentials, context: Context, *, open_index: bool) -> Tree:
    """An archive that does not exist is made, and is encrypted if a passphrase was given."""
    if not os.path.lexists(archive):
        if kind_by_name(os.path.basename(archive)) not in (SIXCY, None):
            raise InvalidInput(ONLY_ARCHIVES)
        if credentials.sources and not open_index:
            refuse_open_index(archive)
        with sixcy.create(archive, passphrase=credentials.new_passphrase()):
            pass
    if os.path.isdir(archive):
        raise InvalidInput(ONLY_ARCHIVES)
    with FileSource(archive) as file:
        if recognise(file, os.path.basename(archive)) is not SIXCY:
            raise InvalidInput(ONLY_ARCHIVES)
    refuse_if_mounted(archive)
    tree = Tree(archive, context.keyring.passphrases, context.codec_plugins, context.cache)
    if credentials.sources:
        refuse_passphrase(tree.archive)
    if tree.archive.encrypted and not tree.archive.sealed_block():  # nothing in it can show a typing error
        credentials.new_passphrase()
    return tree
