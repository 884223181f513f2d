"""What a stored name in a vault means, and which stored name an entry gets. Mounts and commands share it."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from blake3 import blake3

from formats import FileSource, FormatError
from formats.cache import Cache
from formats.names import NAME_MAX, fitted
from formats.safe import Identity
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing.editor import Editor
from formats.safe.locks.header import Envelope
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader
from formats.storage.leftovers import is_private
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault import files, tokens
from sixfs.keys.vault.files import ADOPT, Keys, listed_as
from sixfs.keys.vault.finding import PLACEHOLDER
from sixfs.keys.vault.subkeys import subkeys_of
from sixfs.keys.vault.tokens import Kind, Label, Tag

PLAIN_NAME = f"foreign: its name is not hidden; {ADOPT}"
MISPLACED = f"foreign: it was moved here from another folder, and not through a mount; {ADOPT}"
IN_FOREIGN = f"foreign: so is the folder that it lies in; {ADOPT}"
MAGIC = b"-----BEGIN SAFE"

_PLAIN_SAFE = re.compile(r"(?!\.{1,2}\.safe\Z)(.+)\.safe", re.DOTALL | re.IGNORECASE | re.ASCII)
_PLAIN_COPY = re.compile(r"(.+)\.safe([^a-z].*)", re.DOTALL | re.IGNORECASE | re.ASCII)
_SUFFIX = re.compile(r"\.safe", re.IGNORECASE | re.ASCII)
_NAMED_A_COPY = re.compile(r"\.sync-conflict-|conflicted copy")


class Meaning(NamedTuple):
    name: str
    """The name that it wants in a mount."""
    tag: Tag
    foreign: str = ""
    """Why the name is not the vault's own, if it is not."""
    token: str = ""
    """What a hidden name starts with."""
    is_current: bool = True
    """Whether a rotation has nothing to change about the name."""
    is_copy: bool = False
    """Whether a sync tool has named it as the other side of a conflict."""

    @property
    def is_safe(self) -> bool:
        return self.tag.kind is not Kind.BARE

    def rank(self, stored: str) -> tuple[object, ...]:
        """Of those that want one name, the lowest gets it. Ids make that the same on every machine."""
        id = self.tag.id if self.token else b""
        return bool(self.foreign), not self.is_current, not self.is_safe, id, stored.swapcase()


TOP = Meaning("", Tag(Kind.BARE, bytes(tokens.ID_SIZE)))


class _Opened(NamedTuple):
    key: Identity
    label: Label
    token: str


class Naming:
    """It holds for one state of the key folder."""

    def __init__(self, keys: Keys, limit: int = NAME_MAX) -> None:
        """`limit` is the longest name that the vault's disk takes."""
        self.keys, self._limit = keys, limit
        self._long_names = Cache(4 << 20)  # by their digests
        self._shared: set[str] = set()  # the long tokens that a conflict copy has too
        self.waiting: dict[str, set[str]] = {}
        """By each long name's file that is missing, the stored names that need it."""
        self._opened = lru_cache(maxsize=4096)(self._open)

    def meaning(
        self, folder: Meaning, stored: str, is_file: bool, dir_fd: Callable[[], int]
    ) -> Meaning | None:
        """The result is None for a file of sixfs's own. `dir_fd` is called only if a file has to be read."""
        if stored.startswith(".") and (stored == PLACEHOLDER or is_private(stored)):
            return None
        if not (opened := self._opened(stored)):
            return self._plain(folder, stored, is_file, dir_fd)
        key, (tag, parent, raw, is_long), token = opened
        if tag.kind is Kind.LONG_NAME:
            return None
        name = self._long_name(opened, stored, dir_fd) if is_long else os.fsdecode(raw)
        rest, keys = stored[len(token) :], self.keys
        if rest := "" if rest == SUFFIX else _SUFFIX.sub("", rest, 1):
            name = _as_copy(name, rest)
            self._shared.update([token] * is_long)
        foreign, is_current = "", key in keys.current
        if keys.hides_names:
            if not (is_current or listed_as(b"t", token.encode()) in keys.listed):
                foreign = files.RETIRED
            foreign = foreign or (MISPLACED if parent != folder.tag.id else folder.foreign and IN_FOREIGN)
        tag = tag if is_file or tag.kind is Kind.BARE else Tag(Kind.BARE, tag.id)
        return Meaning(name, tag, foreign, token, is_current and key is keys.current[0], bool(rest))

    def stored_name(self, folder: Meaning, name: str, tag: Tag, *, hidden: bool = False) -> str:
        """Even a vault with plain names hides one that is too long. Call `prepare` before it is used."""
        suffix, raw, key = SUFFIX * (tag.kind is not Kind.BARE), os.fsencode(name), self.keys.current[0]
        if not (hidden or self.keys.hides_names) and len(raw) + len(suffix) <= self._limit:
            return name + suffix
        if len(raw) <= tokens.LONGEST_INLINE:
            stored = tokens.token_for(key, Label(tag, folder.tag.id, raw)) + suffix
            if len(stored) <= self._limit:
                return stored
        self._long_names.put(digest := _digest(raw), raw)
        return tokens.token_for(key, Label(tag, folder.tag.id, digest, is_long=True)) + suffix

    def listed_name(self, folder: Meaning, stored: str, meaning: Meaning) -> bytes:
        """The digest by which this name still counts after a rotation."""
        return listed_as(b"t", meaning.token.encode()) if meaning.token else _listed_plain(folder, stored)

    def name_file(self, stored: str) -> str | None:
        """The file that holds a long name. For that file, it is its own name."""
        opened = self._opened(stored)
        return _name_file(opened) if opened and opened.label.is_long else None

    def is_outdated_name_file(self, stored: str) -> bool:
        opened = self._opened(stored)
        return bool(
            opened and opened.label.tag.kind is Kind.LONG_NAME and opened.key not in self.keys.current
        )

    def prepare(self, dir_fd: int, stored: str) -> None:
        """Write the file that holds a long name. It is synced, so that the entry never outlasts it."""
        if not ((opened := self._opened(stored)) and opened.label.is_long):
            return
        raw, name_file = self._long_names.peek(opened.label.name), _name_file(opened)
        if raw and not os.access(name_file, os.F_OK, dir_fd=dir_fd, follow_symlinks=False):
            salt = files.new_salt()
            envelope = files.envelope_around(_content_key(opened, salt), opened.key, DEFAULT_CONFIG)
            with Editor.new(dir_fd, name_file, lambda: envelope, salt=salt) as editor:
                editor.write_at(0, raw.ljust(NAME_MAX, b"/"))
                editor.save()

    def release(self, dir_fd: int, stored: str) -> None:
        """The entry has lost this name."""
        if (opened := self._opened(stored)) and opened.label.is_long:
            with suppress(OSError):
                others = os.listdir(f"/proc/self/fd/{dir_fd}") if opened.token in self._shared else ()
                if not any(name.lower().startswith(opened.token) for name in others):
                    os.unlink(_name_file(opened), dir_fd=dir_fd)

    def _open(self, stored: str) -> _Opened | None:
        for token in tokens.candidates(stored):
            for key in self.keys.all:
                if label := tokens.label_in(key, token):
                    return _Opened(key, label, token)
        return None

    def _plain(self, folder: Meaning, stored: str, is_file: bool, dir_fd: Callable[[], int]) -> Meaning:
        name, kind, is_copy = stored, Kind.BARE, bool(_NAMED_A_COPY.search(stored))
        if is_file and (match := _PLAIN_SAFE.fullmatch(stored)):
            name, kind = match[1], Kind.ANY_SAFE
        elif is_file and (match := _PLAIN_COPY.fullmatch(stored)) and _is_safe(dir_fd, stored):
            name, kind, is_copy = _as_copy(match[1], match[2]), Kind.ANY_SAFE, True
        listed, hides, foreign = _listed_plain(folder, stored), self.keys.hides_names, ""
        if hides and listed not in self.keys.listed:
            foreign = files.NOT_SYNCED if tokens.looks_hidden(stored) else PLAIN_NAME
        foreign = foreign or (folder.foreign and IN_FOREIGN)
        return Meaning(name, Tag(kind, listed[: tokens.ID_SIZE]), foreign, "", not hides, is_copy)

    def _long_name(self, opened: _Opened, stored: str, dir_fd: Callable[[], int]) -> str:
        if not (raw := self._long_names.peek(opened.label.name)):
            with suppress(OSError, FormatError), FileSource(_name_file(opened), dir_fd=dir_fd()) as file:
                layout = read_layout(file)
                reader = checked_reader(layout, Envelope(layout.header, _content_key(opened, layout.salt)))
                raw = reader.read_at(0, NAME_MAX).rstrip(b"/")
            if not (raw and tokens.is_a_name(raw) and _digest(raw) == opened.label.name):
                self.waiting.setdefault(_name_file(opened), set()).add(stored)
                return made_up_name(opened.label.tag)
            self._long_names.put(opened.label.name, raw)
        return os.fsdecode(raw)


def made_up_name(tag: Tag) -> str:
    return f"long name not synced {tag.id.hex()}"


def _listed_plain(folder: Meaning, stored: str) -> bytes:
    return listed_as(b"p", folder.tag.id, os.fsencode(stored))


def _as_copy(name: str, rest: str) -> str:
    return fitted(name, f" [{fitted(rest.strip(' ._-()') or rest, limit=NAME_MAX // 3)}]")


def _digest(name: bytes) -> bytes:
    return blake3(name).digest(tokens.DIGEST_SIZE)


def _name_file(opened: _Opened) -> str:
    return (
        tokens.token_for(opened.key, opened.label._replace(tag=Tag(Kind.LONG_NAME, opened.label.tag.id)))
        + SUFFIX
    )


def _content_key(opened: _Opened, salt: bytes) -> bytes:
    return subkeys_of(opened.key).content_key(opened.label.tag.id, salt, of_long_name=True)


def _is_safe(dir_fd: Callable[[], int], stored: str) -> bool:
    with suppress(OSError), FileSource(stored, dir_fd=dir_fd()) as file:
        return file.read_at(0, len(MAGIC)) == MAGIC
    return False
