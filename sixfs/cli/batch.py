"""Runs a command over many files and folders. One file's failure does not stop the others."""

import os
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import nullcontext, suppress
from functools import cache
from typing import NamedTuple

from formats import Source
from formats.paths import reachable
from formats.remote import requests
from formats.remote.protocol import Resource
from formats.remote.urls import is_url, name_of, shown
from formats.remote.walking import files_below
from formats.storage.folders import DiskEntry
from sixfs.cli.messages import say
from sixfs.cli.progress import progress_bar
from sixfs.errors import Failure, about
from sixfs.keys.archives import refuse_unless_encrypted
from sixfs.keys.credentials import Credentials
from sixfs.keys.vault.finding import VERSION_STORES, has_key_folder, is_hidden
from sixfs.keys.vault.locating import Keyrings, Located
from sixfs.paths import files_below as files_on_disk
from sixfs.views.kinds import Kind, kind_by_name


class Item(NamedTuple):
    path: str
    name: str
    """Its path below the folder that was named, or else its own name."""
    vault: Located | None = None
    """If it is a folder of a vault, which is dealt with as a whole."""


class Batch:
    def __init__(
        self, arguments: Sequence[str], kinds: Collection[Kind], keyrings: Keyrings | None = None
    ) -> None:
        """A folder stands for the files of these `kinds` below it. With `keyrings`, a vault is one item."""
        self.code = 0
        """The highest exit code of any failure so far."""
        self._said: set[str] = set()
        self._is_folder, self._keyrings = cache(_is_folder), keyrings
        self.subject = subject_of(arguments)
        self.items = [item for argument in dict.fromkeys(arguments) for item in self._items(argument, kinds)]
        is_file = len(arguments) == 1 and not self._is_folder(arguments[0])
        self.is_single = is_file and not any(item.vault for item in self.items)

    def run(self, label: str, work: Callable[[Item], None], *, beside_output: bool = False) -> int:
        sizes = [_size(item.path) for item in self.items]
        bar = (
            nullcontext(None)
            if self.is_single or all(item.vault for item in self.items)
            else progress_bar(label, sum(sizes), beside_output=beside_output)
        )
        with bar as progress:
            for item, size in zip(self.items, sizes, strict=True):
                try:
                    work(item)
                except Failure as failure:
                    self.failed(failure)
                if progress:
                    progress(size)
        return self.code

    def check_archive(self, archive: Source, credentials: Credentials) -> None:
        """Among several files, a passphrase may be for any of them."""
        if self.is_single:
            refuse_unless_encrypted(archive, credentials)

    def failed(self, failure: Failure) -> None:
        """A cause that many files share, such as their vault's, is told once."""
        if str(failure) not in self._said:
            self._said.add(str(failure))
            say(str(failure))
        self.code = max(self.code, failure.code)

    def _items(self, argument: str, kinds: Collection[Kind]) -> Iterator[Item]:
        if (
            self._keyrings
            and argument != "-"
            and not is_url(argument)
            and not os.path.isfile(reachable(argument))
        ):
            try:
                located = self._keyrings.locate(argument)
            except Failure as failure:
                self.failed(failure)
                return
            if located and located.node.is_folder:
                yield Item(argument, "", located)
                return
        if not self._is_folder(argument):
            yield Item(argument, name_of(argument))
            return
        if is_url(argument):
            with about(argument):
                below = files_below(
                    Resource(argument, is_folder=True), lambda name: kind_by_name(name) in kinds
                )
                items = [Item(entry.url, name) for name, entry in below]
        else:
            items = self._items_on_disk(argument, kinds)
        if not items:
            say(f"{argument}: it holds no {' or '.join(kind.suffix for kind in kinds)} file")
        yield from items

    def _items_on_disk(self, argument: str, kinds: Collection[Kind]) -> list[Item]:
        vaults: list[Item] = []

        def is_skipped(entry: DiskEntry) -> bool:
            if not (self._keyrings and entry.is_folder and has_key_folder(reachable(entry.path))):
                return _is_skipped(entry)
            try:
                if located := self._keyrings.locate(entry.path):
                    vaults.append(Item(entry.path, entry.below, located))
            except Failure as failure:
                self.failed(failure)
            return True

        entries = files_on_disk(
            argument, is_skipped, lambda error: self.failed(Failure(f"{error.filename}: {error.strerror}"))
        )
        return [
            Item(one.path, one.below) for one in entries if one.is_file and kind_by_name(one.name) in kinds
        ] + vaults


def subject_of(arguments: Sequence[str]) -> str:
    """What a passphrase is asked for."""
    return os.path.normpath(shown(arguments[0])) if len(arguments) == 1 else "these files"


def _is_skipped(entry: DiskEntry) -> bool:
    if entry.name in VERSION_STORES:
        say(f"{entry.path}: skipped, as it holds a sync tool's old versions; name it to include them")
    return is_hidden(entry.path)


def _is_folder(argument: str) -> bool:
    if is_url(argument):
        with about(argument):
            return requests.stat(argument).is_folder
    return argument != "-" and os.path.isdir(reachable(argument))


def _size(path: str) -> int:
    with suppress(OSError):
        return os.path.getsize(reachable(path))
    return 0
