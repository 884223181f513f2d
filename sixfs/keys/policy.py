"""The recipient policy: which LOCKs a file gets when it is created, rewritten or renamed in a mount.

It is a function of names and events. It sees no key and no disk: `sealing` carries out what it chooses.
"""

import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple, Protocol, TypeVar

from formats.safe.locks.header import Header
from sixfs.keys import side_names
from sixfs.keys.readers import Audience, KnownKeys, Readers, readers_of, shut_out
from sixfs.keys.vault.tokens import Tag

SAVE_WINDOW = 15.0
"""How many seconds an editor may take between freeing a file's name and creating it again."""
REMEMBERED_NAMES = 50_000

K = TypeVar("K")
V = TypeVar("V")


class Origin(Enum):
    OLDER = auto()
    """It is from before this mount, or is the next version of such a file."""
    CREATED = auto()
    """It was created in this mount, with a content key of its own. It may be an editor's temporary file."""
    BORROWED = auto()
    """It was created in this mount, with the LOCKs and so the content key of another file."""


class File(NamedTuple):
    header: Header
    salt: bytes
    """It tells this file from any other, through every rename and edit."""
    origin: Origin
    tag: Tag | None = None
    """In a vault, what its content is bound to."""
    version: tuple[str, bytes] = "", b""
    """Its stored path, and the accumulator of its stored version."""


class Name(NamedTuple):
    path: str
    neighbours: dict[str, File]
    """Those of `neighbours_wanted(path)` that exist, by their paths."""


class Locks(Enum):
    KEEP = auto()
    DEFAULT = auto()
    """New ones, for the user and every recipient of the mount."""
    OWN = auto()
    """A new one, for the user alone."""
    BORROW = auto()
    """The model's, byte for byte."""
    RENEW = auto()
    """New ones for the model's readers. Where that takes a key that is not at hand, the model's own."""
    NEXT_VERSION = auto()
    """The content is saved into the model, which is the file that it replaces."""


class Choice(NamedTuple):
    locks: Locks
    model: Header | None = None
    is_older: bool = False
    """Whether the file carries on one from before this mount."""
    replaces_older: bool = False
    """Whether it takes the name of such a file. Then even its first version must be synced."""
    or_own: bool = False
    """If the mount cannot open the model, the file gets `OWN`. Otherwise it is refused."""
    tag: Tag | None = None
    """In a vault, the tag that the file is to have, unless it gets a new one."""


KEEP, DEFAULT, OWN = Choice(Locks.KEEP), Choice(Locks.DEFAULT), Choice(Locks.OWN)


class Policy(Protocol):
    """The first six methods ask, and change nothing. The last two tell what has happened."""

    def neighbours_wanted(self, path: str) -> list[str]:
        """The paths of the files that may bear on one of this name."""

    def create(self, name: Name) -> Choice: ...

    def write(self, name: Name, file: File, *, is_empty: bool) -> Choice:
        """A file is opened for writing, or emptied."""

    def rename(self, old: Name, new: Name, file: File, target: File | None) -> Choice: ...

    def conflict(self, ours: Header, theirs: Header | None) -> Choice:
        """Unsaved edits need a conflict copy, since the name holds another version."""

    def lacks_readers(self, file: File) -> bool:
        """Whether it has fewer than new files get, which every open reports."""

    def left(self, old: Name, file: File, new: Name | None) -> None:
        """A file was renamed, or with no `new` name, deleted."""

    def seen(self, name: Name, file: File, *, is_opened: bool = False, was: File | None = None) -> None:
        """This file has the name now. If it was renamed there, it `was` so before."""


class _Previous(NamedTuple):
    """The file that has just lost a name."""

    file: File
    went_to: Name | None
    until: float


class InferringPolicy:
    """Outside a vault, each file has readers of its own, and a save must be told from a new file.

    For example, `sed -i` writes `sedAb12Cd` and renames it over `notes.txt`, which keeps its readers.
    An older `diary.txt` that is renamed over `notes.txt` keeps its own. docs/safe.md has all the rules.
    """

    def __init__(
        self,
        audience: Audience | None,
        keys: KnownKeys,
        report: Callable[[str, str], None],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        """The mount of a single file has no `audience`. `report` takes a path and a line for the status."""
        self._audience, self._keys, self._report, self._clock = audience, keys, report, clock
        self._lock = threading.Lock()  # guards the three fields below
        self._previous: OrderedDict[str, _Previous] = OrderedDict()
        self._parked: OrderedDict[bytes, None] = OrderedDict()
        """The salts of documents that were merely renamed to a temporary name, as in `mv x x~`."""
        self._readers: OrderedDict[str, Header | Readers] = OrderedDict()
        """A small header stands for its readers, which are worked out only if another header comes."""

    def neighbours_wanted(self, path: str) -> list[str]:
        if side_names.is_ordinary(path):
            return []
        documents = [*_beside(path, side_names.documents_of), *_beside(path, side_names.likely_documents_of)]
        return [*documents, path] if side_names.may_be_a_document(os.path.basename(path)) else documents

    def create(self, name: Name) -> Choice:
        if choice := self._for_temporary(name):
            return choice
        if previous := self._previous_at(name.path):
            return self._inherited(name, previous)
        return OWN if self._may_be_private_copy(name) else DEFAULT

    def write(self, name: Name, file: File, *, is_empty: bool) -> Choice:
        choice = self._for_temporary(name)
        if choice is None or (_has_locks_of(file, choice.model) and file.origin is not Origin.OLDER):
            return KEEP
        if is_empty:
            return choice
        if choice.model:
            wanted = readers_of(choice.model)
        elif self._audience and file.salt not in self._parked:
            wanted = self._audience.own_readers(file.header.config.hash)
        else:
            return KEEP
        if not shut_out(readers := readers_of(file.header), wanted):
            return KEEP
        return OWN if shut_out(wanted, readers) else choice  # what it holds already must gain no reader

    def rename(self, old: Name, new: Name, file: File, target: File | None) -> Choice:
        is_older = file.origin is Origin.OLDER
        is_temporary = self._is_temporary(old, file) or (not is_older and self._may_be_private_copy(old))
        if (choice := self._for_temporary(new)) and not self._is_document_at(new, target):
            return self._unless_it_has(choice, file) if is_temporary and not is_older else KEEP
        if is_older and not is_temporary:
            return KEEP
        if target:
            return Choice(Locks.NEXT_VERSION, target.header, is_older=target.origin is Origin.OLDER)
        if previous := self._previous_at(new.path):
            return KEEP if previous.file.salt == file.salt else self._inherited(new, previous)
        if not is_temporary:
            return KEEP
        is_last_copy = file.origin is Origin.BORROWED and not _has_document(old)
        if (is_older or is_last_copy) and (not self._audience or self._audience.missing_from(file.header)):
            return Choice(Locks.RENEW, file.header, is_older=True)  # it may be a private file's old backup
        return self._unless_it_has(DEFAULT, file)

    def conflict(self, ours: Header, theirs: Header | None) -> Choice:
        """The other version may be a `lock rekey`, and then the edits must not be left under the old key."""
        if theirs is None or set(ours.lock_blocks) <= set(theirs.lock_blocks):
            return KEEP
        is_wider = shut_out(readers_of(theirs), readers_of(ours))
        return OWN if is_wider else Choice(Locks.BORROW, theirs, or_own=True)

    def lacks_readers(self, file: File) -> bool:
        return bool(self._audience and self._audience.missing_from(file.header))

    def left(self, old: Name, file: File, new: Name | None) -> None:
        self.seen(old, file)
        choice = self._for_temporary(old)
        is_document = choice is None or file.salt in self._parked
        passes_on = choice is None or choice.is_older
        with self._lock:
            self._parked.pop(file.salt, None)
            if passes_on:
                _remember(self._previous, old.path, _Previous(file, new, self._clock() + SAVE_WINDOW))
        if is_document and new and self._for_temporary(new):
            with self._lock:
                _remember(self._parked, file.salt, None)

    def seen(self, name: Name, file: File, *, is_opened: bool = False, was: File | None = None) -> None:
        is_temporary = self._for_temporary(name) is not None
        readers = file.header if file.header.is_small else readers_of(file.header)
        with self._lock:
            earlier = self._readers.pop(name.path, readers)
            # A temporary name serves one file after another, and only a leftover's readers are news.
            if not is_temporary or (file.origin is Origin.OLDER and file.salt not in self._parked):
                _remember(self._readers, name.path, readers)
        if earlier != readers and _as_readers(earlier) != _as_readers(readers):
            self._report(
                name.path, f"its readers have changed; it opens with {self._keys.describe(file.header)}"
            )
        is_news = is_opened or (not is_temporary and self._may_be_private_copy(name))
        if is_news and self._audience and (missing := self._audience.missing_from(file.header)):
            self._report(name.path, f"it has fewer readers than new files get: not {', '.join(missing)}")
        if was and self._audience:
            lacking = self._audience.missing_from
            if exposed := [one for one in lacking(file.header) if one not in lacking(was.header)]:
                self._report(name.path, f"its new text was open to {', '.join(exposed)} under another name")
            gained = [one for one in lacking(was.header) if one not in lacking(file.header)]
            if gained and was.origin is Origin.BORROWED:
                self._report(name.path, f"it is open to {', '.join(gained)}, as it was not as a side file")

    def _for_temporary(self, name: Name) -> Choice | None:
        """What a file gets for having this name, if it is a side file's or another temporary one."""
        if side_names.is_ordinary(name.path):
            return None
        for path in _beside(name.path, side_names.documents_of):
            if document := self._document_at(name, path):
                return self._for_side_file(name, document)
        return OWN if side_names.is_temporary(os.path.basename(name.path)) else None

    def _for_side_file(self, name: Name, document: File) -> Choice:
        """An older `plan.old` with fewer readers than `plan` may be a document itself, so it gains none."""
        wanted, namesake = readers_of(document.header), self._document_at(name, name.path)
        if namesake and namesake.origin is Origin.OLDER and shut_out(wanted, readers_of(namesake.header)):
            if shut_out(readers_of(namesake.header), wanted):
                return Choice(Locks.OWN, is_older=True)
            return Choice(Locks.RENEW, namesake.header, is_older=True, or_own=True)
        return Choice(Locks.BORROW, document.header, or_own=True)

    def _is_document_at(self, name: Name, file: File | None) -> bool:
        """Whether the file was merely renamed to this temporary name, and no other has taken its place."""
        return file is not None and file.salt in self._parked and not _has_document(name)

    def _is_temporary(self, name: Name, file: File) -> bool:
        return file.salt not in self._parked and self._for_temporary(name) is not None

    def _may_be_private_copy(self, name: Name) -> bool:
        """Whether it may be the temporary file of a document that must not get the default's readers."""
        if side_names.is_ordinary(name.path):
            return False
        documents = (
            self._document_at(name, path) for path in _beside(name.path, side_names.likely_documents_of)
        )
        return any(self.lacks_readers(one) for one in documents if one)

    def _inherited(self, name: Name, previous: _Previous) -> Choice:
        """The former file's readers go on. So do its very LOCKs, if it is a side file now, or gone."""
        file, went_to = previous.file, previous.went_to
        if went_to is None:
            may_share = not self._has_default(file)
        else:
            may_share = name.path in _beside(went_to.path, side_names.documents_of)
        was_older = file.origin is Origin.OLDER
        return Choice(
            Locks.BORROW if may_share else Locks.RENEW,
            file.header,
            is_older=was_older and file.salt in self._parked,
            replaces_older=was_older,
        )

    def _unless_it_has(self, choice: Choice, file: File) -> Choice:
        """Spare a file the work of being encrypted anew for the readers that it has."""
        if choice.is_older:
            return choice
        if choice.model or not self._audience or file.origin is not Origin.CREATED:
            return KEEP if _has_locks_of(file, choice.model) else choice
        wanted = self._audience.readers if choice is DEFAULT else self._audience.own_readers
        return KEEP if readers_of(file.header) == wanted(file.header.config.hash) else choice

    def _has_default(self, file: File) -> bool:
        hash = file.header.config.hash
        return self._audience is not None and readers_of(file.header) == self._audience.readers(hash)

    def _document_at(self, name: Name, path: str) -> File | None:
        previous = self._previous_at(path)
        return name.neighbours.get(path) or (previous.file if previous else None)

    def _previous_at(self, path: str) -> _Previous | None:
        with self._lock:
            while self._previous and next(iter(self._previous.values())).until < self._clock():
                self._previous.popitem(last=False)
            return self._previous.get(path)


def _as_readers(known: Header | Readers) -> Readers:
    return readers_of(known) if isinstance(known, Header) else known


def _has_locks_of(file: File, model: Header | None) -> bool:
    """The rest of the header changes when a small file grows."""
    return model is not None and model.lock_blocks == file.header.lock_blocks


def _has_document(name: Name) -> bool:
    return any(path in name.neighbours for path in _beside(name.path, side_names.documents_of))


def _beside(path: str, documents: Callable[[str], list[str]]) -> list[str]:
    folder, name = os.path.split(path)
    return [os.path.join(folder, document) for document in documents(name)]


def _remember(memory: OrderedDict[K, V], key: K, value: V) -> None:
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > REMEMBERED_NAMES:
        memory.popitem(last=False)
