"""The root of a mount whose source is a URL."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from formats import FormatError
from formats.remote import requests
from formats.remote.protocol import Entry
from formats.remote.ranges import RemoteSource
from formats.safe.locks.header import Header, read_header
from sixfs.keys.readers import steps_of
from sixfs.tree.mirror.subjects import subject_root
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.mounts import Mount
from sixfs.tree.nodes import FolderNode
from sixfs.tree.remote.folders import Listing, RemoteFolder
from sixfs.tree.views.kinds import SAFE, kind_by_name

SURVEYED_FOLDERS = 8
SURVEYED_FILES = 8


class _OneFileFolder(RemoteFolder):
    def __init__(self, mount: Mount, claim: Claim, entry: Entry) -> None:
        super().__init__(mount, None, "", entry)
        self._claim = claim

    def tables(self) -> None:
        return None

    def _list(self) -> Listing:
        return {self._claim.shown: (self._claim, requests.stat(self._entry.url))}


def folder_on_server(mount: Mount, entry: Entry) -> FolderNode:
    """It is listed once, so that a failure shows before anything is mounted."""
    folder = RemoteFolder(mount, None, "", entry)
    folder.entries()
    return folder


def file_on_server(mount: Mount, entry: Entry, subject: Claim) -> FolderNode:
    return subject_root(_OneFileFolder(mount, subject, entry), subject)


def headers_on_server(top: Entry) -> Iterator[Header]:
    """Those of a few SAFE files near the top, which show whether to ask for a passphrase."""
    files = (entry for name, entry in _nearest_files(top) if kind_by_name(name) is SAFE)
    for entry in islice(files, SURVEYED_FILES):
        with suppress(OSError, FormatError):
            if any(steps_of(header := read_header(RemoteSource(requests.detailed(entry))))):
                yield header


def _nearest_files(top: Entry) -> Iterator[tuple[str, Entry]]:
    folders = deque([top])
    for _ in range(SURVEYED_FOLDERS):
        with suppress(OSError):
            for name, entry in requests.listing(folders.popleft().url).items() if folders else ():
                if entry.is_folder:
                    folders.append(entry)
                else:
                    yield name, entry
