"""Finding out which version a name holds, and keeping it so while the next one takes its place."""

import errno
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from formats.errors import Conflict, FormatError
from formats.safe.editing.stored import StoredFile
from formats.safe.payload.layout import read_layout
from formats.storage.lockfiles import lock_file
from formats.storage.place import Place

GONE = (errno.ENOENT, errno.ESTALE)
"""What is said of a file or folder that has been deleted. The second is NFS's word."""

_NOT_A_FILE = (errno.EISDIR, errno.ELOOP, errno.EINVAL, errno.ENXIO)


def holds(place: Place, fingerprint: Hashable) -> bool:
    """Whether the name leads to the version that has this fingerprint."""
    with suppress(OSError, FormatError), StoredFile(place.dir_fd, place.name, place.capabilities) as found:
        return _is_version(found, fingerprint)
    return False


@contextmanager
def committing(place: Place, stored: StoredFile | None, fingerprint: Hashable) -> Iterator[StoredFile | None]:
    """Keep other saves out, and yield the file that has the name. Raise `Conflict` if it is another version.

    `stored` is the file that was opened, and it is yielded only if the name is sure to lead to it still. The
    result is None if the name should be free: for a new file, and for one that was deleted meanwhile.
    """
    capabilities = place.capabilities
    with ExitStack() as stack:
        if not capabilities.is_local:
            stack.enter_context(lock_file(place.dir_fd, place.name))
        found = stored
        if stored and not (capabilities.has_true_inodes and stored.is_at(place.dir_fd, place.name)):
            found = _reopened(place, stack)
        if found:
            stack.enter_context(found.commit_lock())
            found.recover(place.dir_fd, place.name)
            if not found.is_at(place.dir_fd, place.name) or not _is_version(found, fingerprint):
                raise Conflict
            if not capabilities.is_local:
                found.close()  # CIFS renames nothing over a file that is open
        yield found


def _reopened(place: Place, stack: ExitStack) -> StoredFile | None:
    try:
        return stack.enter_context(StoredFile(place.dir_fd, place.name, place.capabilities))
    except OSError as error:
        if error.errno in _NOT_A_FILE:
            raise Conflict from None
        if error.errno not in GONE:
            raise
        return None


def _is_version(found: StoredFile, fingerprint: Hashable) -> bool:
    with suppress(FormatError):
        return read_layout(found.content).fingerprint == fingerprint
    return False
