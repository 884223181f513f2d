"""Hard links in a vault. The stored files are linked too, and marked, so that a save keeps them one file."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import cast

from formats import FormatError, Locked
from formats.errors import failure
from formats.storage import links
from formats.storage.syscalls import NOT_SUPPORTED
from sixfs.keys.vault.finding import KEY_FOLDER
from sixfs.layers.documents.document import Document
from sixfs.layers.documents.shared import Shared
from sixfs.layers.documents.summary import Summary
from sixfs.stores.disk.attributes import take_status
from sixfs.stores.disk.keys import key_of
from sixfs.vfs.entries import Entry, Refused
from sixfs.vfs.files import file_of
from sixfs.vfs.states import Event
from sixfs.views.kinds import SAFE


def link(shared: Shared, entry: Entry, folder: Entry, name: str) -> None:
    sealer = shared.writable()
    is_foreign_file = entry.is_stored_as_file and entry.layers != (SAFE,)
    if not shared.vault or is_foreign_file or not shared.disk.capabilities(entry.folder).has_true_inodes:
        raise failure(errno.EPERM)
    if entry.meaning and entry.meaning.foreign:
        raise Locked(entry.meaning.foreign)
    check_converted(shared, entry, is_linked=True)
    if entry.is_new:
        file_of(shared.fs, entry).save()
    if not entry.layers or entry.stat.links > 1:
        shared.names.link(entry, folder, name)
    else:
        _link_for_the_first_time(shared, entry, folder, name)
    _follow(entry)
    if file := shared.identify(entry):
        linked = shared.names.lookup(folder, name)
        version = shared.stored_path(linked) if linked else "", file.version[1]
        sealer.policy.seen(shared.named(folder, name), file._replace(version=version), was=file)


@contextmanager
def losing_name(shared: Shared, entry: Entry | None) -> Iterator[None]:
    """The block takes one name from `entry`."""
    if entry is None or entry.stat.links < 2:
        yield
        return
    if entry.layers:
        with suppress(OSError, FormatError):
            shared.stored_file(entry).close()  # which finishes a save that was cut short
    handle = shared.disk.handle(entry)
    yield
    if entry.layers and not (entry.file and entry.file.draft):
        links.unmark_if_alone(handle)
    take_status(entry, handle)
    _follow(entry)


def check_converted(shared: Shared, entry: Entry, *, is_linked: bool = False) -> None:
    """Until a rotation has hidden them, the names of one file do not agree on its id."""
    if not ((is_linked or entry.stat.links > 1) and shared.vault and entry.meaning) or entry.meaning.token:
        return
    if shared.vault.last_keys().hides_names and entry.layers and not entry.meaning.foreign:
        raise Refused(errno.EBUSY, "a hard link has to wait until the rotation that hides its name has ended")


def _link_for_the_first_time(shared: Shared, entry: Entry, folder: Entry, name: str) -> None:
    with shared.stored_file(entry) as stored:
        is_in_a_backup = stored.status.st_nlink > 1
    if is_in_a_backup and isinstance(entry.decoded, Summary):
        with (file := file_of(shared.fs, entry)).editing() as draft:
            if not (editor := cast(Document, draft).editor).modified:
                editor.relock(editor.keys.envelope)
            file.edited(Event.WRITE)
            file.save(sync=True)
    handle = shared.disk.handle(entry)
    try:
        links.mark(handle, KEY_FOLDER)
    except OSError as error:
        raise failure(
            errno.EPERM if error.errno in (*NOT_SUPPORTED, errno.EACCES) else error.errno or 0
        ) from None
    try:
        shared.names.link(entry, folder, name)
    except BaseException:
        links.unmark(handle)
        take_status(entry, handle)
        raise
    entry.key = key_of(entry.folder.ref, os.stat(handle), shared.disk.descriptor(entry.folder), entry.stored)


def _follow(entry: Entry) -> None:
    if isinstance(draft := entry.file and entry.file.draft, Document):
        draft.take_status()
