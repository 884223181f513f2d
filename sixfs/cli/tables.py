"""The files, folders and URLs that `sixfs query` is given, as one table."""

import os
import re
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING

from formats import FormatError, InvalidInput
from formats.cache import Cache
from formats.ntcf.many.catalog import Catalog
from formats.ntcf.many.cores import spare_cores
from formats.ntcf.many.finding import files_at
from formats.ntcf.many.members import Found
from formats.ntcf.many.runs import NO_EXTRA
from formats.ntcf.query.selection import Selection, Workers
from formats.remote.urls import is_url, shown
from sixfs.cli.credential_options import Given
from sixfs.errors import BAD_USAGE, DAMAGED, Failure, about
from sixfs.paths import upwards
from sixfs.views.kinds import SAFE
from sixfs.views.layers import MAX_DEPTH
from sixfs.views.tables import Choice, layers_of

if TYPE_CHECKING:
    from sixfs.keys.vault.locating import Keyrings, Located

CACHE_SIZE = 48 << 20
_HIDDEN = re.compile(r"[a-z2-7]{77,}\.safe")
"""A name that a vault may have hidden."""


class Tables:
    """Every footer is read first, so that a wrong name or filter is found before anything is written."""

    def __init__(self, places: Sequence[str], credentials: Given, *, recursive: bool) -> None:
        self.subject = shown(places[0]) if len(places) == 1 else ""
        """What a message is about, if it is about no one file. It is empty for several arguments."""
        self._first, self._credentials = shown(places[0]), credentials
        self.files: list[Found] = []
        self._remarks: list[str] = []
        self._has_folder = False
        for place in places:
            self._find(place, recursive=recursive, short_names=len(places) == 1)
        if not self.files:
            raise Failure(f"{self._first}: {'; '.join(['it holds no .ntcf file', *self._remarks])}")

    @property
    def encoded(self) -> list[Found]:
        """The tables that are inside other files."""
        return [file for file in self.files if _is_encoded(file.name)]

    def selection(self, filters: Sequence[str], workers: Workers) -> Selection:
        """Files that were all named one by one stay in that order."""
        files = [self._decoded(file) if self._needs_keyrings(file) else file for file in self.files]
        with about(""):
            table = Catalog(Cache(CACHE_SIZE)).union(files, by_time=self._has_folder, remarks=self._remarks)
        if not any(member.columns.schema.columns for member in table.members):
            raise Failure(table.remarks[-1], DAMAGED)  # each file has only its header
        selection, now = Selection(table, workers=workers), time.time_ns()
        with self.asking():
            for text in filters:
                selection = selection.filtered(table.filter(text, now))
        return selection

    @contextmanager
    def asking(self) -> Iterator[None]:
        """A question that does not fit the table is bad usage. A file's own failure has its name already."""
        try:
            yield
        except InvalidInput as error:
            raise Failure(f"{self._first}: {error}", BAD_USAGE) from error
        except (FormatError, OSError) as error:
            words = getattr(error, "strerror", None) or str(error)
            with about("" if any(words.startswith(f"{file.path}: ") for file in self.files) else self._first):
                raise

    def _find(self, place: str, *, recursive: bool, short_names: bool) -> None:
        is_table = Choice(MAX_DEPTH if recursive else 1)
        prefix, has_hidden = "" if short_names else os.path.join(place, ""), False

        def is_wanted(name: str) -> bool:
            nonlocal has_hidden
            has_hidden |= bool(_HIDDEN.fullmatch(name))
            return is_table(name)

        if located := self._in_vault(place):
            from sixfs.cli.vault_tables import tables_at

            files, is_folder = tables_at(located, is_table, prefix), located.node.is_folder
        else:
            with about(""):
                files, is_folder = files_at(place, is_wanted, short_names=short_names)
        if has_hidden and recursive and not is_url(place):
            from sixfs.cli.vault_tables import hidden_below

            with about(place):
                files += hidden_below(place, is_table, prefix, self._keyrings)
        self.files += files
        self._remarks += is_table.remarks()
        self._has_folder |= is_folder

    def _in_vault(self, place: str) -> "Located | None":
        """A plain table is never a vault's, and that spares most queries the cryptography."""
        if is_url(place) or (os.path.isfile(place) and not place.lower().endswith(SAFE.suffix)):
            return None
        return self._keyrings.locate(place) if _has_vault_around(place) else None

    def _needs_keyrings(self, file: Found) -> bool:
        return _is_encoded(file.name) or bool(self._credentials.get("require_sender"))

    def _decoded(self, file: Found) -> Found:
        """One at a time, as a passphrase may have to be asked for."""
        from sixfs.cli.inputs import decoded_table

        with about(file.path):
            source = decoded_table(file.name, file.path, file.open, self._keyrings)
        return file._replace(open=lambda: source)

    @cached_property
    def _keyrings(self) -> "Keyrings":
        from sixfs.keys.hardening import guard_secrets
        from sixfs.keys.vault.locating import Keyrings

        guard_secrets()
        return Keyrings(self._credentials.credentials(), self.subject or "these files")


@contextmanager
def cluster_at(address: str | None) -> Iterator[Workers]:
    """With no address, this machine's own cores."""
    if address is None:
        yield spare_cores
        return
    try:
        from formats.ntcf.many.cluster import Cluster
    except ImportError:
        raise Failure(f"--scheduler: {NO_EXTRA}") from None
    with about(address):
        cluster = Cluster(address)
    with cluster:
        yield cluster


def _has_vault_around(place: str) -> bool:
    from sixfs.keys.vault.finding import has_key_folder

    return any(map(has_key_folder, upwards(os.path.realpath(place))))


def _is_encoded(path: str) -> bool:
    return len(layers_of(os.path.basename(path))) > 1
