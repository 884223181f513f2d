"""Taking foreign entries into a vault: plain files, plain symlinks, and SAFE files with other LOCKs."""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from enum import Enum
from typing import NamedTuple

from formats import BytesSource, Damaged, FileSource, FormatError, InvalidInput, Locked, Source, safe
from formats.paths import reachable
from formats.safe import Keyring
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing.editor import Editor
from formats.safe.locks.header import read_header
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader
from formats.source import Progress, chunks
from formats.storage import leases
from formats.storage.folders import DiskEntry
from formats.storage.leftovers import is_private
from formats.storage.syscalls import if_allowed, parent_of, sync_folder
from sixfs.errors import BAD_USAGE, Failure, about
from sixfs.keys import keyfiles, salts
from sixfs.keys.credentials import Credentials
from sixfs.keys.side_names import SUFFIX
from sixfs.keys.vault import access, files, members, pins
from sixfs.keys.vault.files import VaultKeyring
from sixfs.keys.vault.finding import KEY_FOLDER, belongs_to_a_tool
from sixfs.keys.vault.heads import Vault
from sixfs.paths import files_below, is_within


class Kind(Enum):
    PLAIN = "a plain file"
    SYMLINK = "a plain symlink"
    SAFE = "a foreign SAFE file"


class Foreign(NamedTuple):
    path: str
    kind: Kind
    size: int


def find(vault: Vault, named: Sequence[str], credentials: Credentials) -> list[Foreign]:
    """Return what was named, or else all that is plain. A foreign SAFE file has to be named."""
    found: dict[str, Foreign] = {}
    note = credentials.warn
    for path in [_located(vault.root, text) for text in named] or [vault.root]:
        with about(path):
            if stat.S_ISDIR(os.lstat(reachable(path)).st_mode):
                found |= {one.path: one for one in _plain_below(path, note)}
            elif one := _named(vault, path):
                found[path] = one
            else:
                note(f"{path}: it is the vault's already")
    own = [*credentials.identity_files, str(keyfiles.keys_folder()), str(pins.location())]
    own = [os.path.realpath(path) for path in own]
    for path in [path for path in found if _is_needed_to_open(path, own, vault, credentials)]:
        note(f"{path}: not adopted, as you need it to open the vault; move it out")
        del found[path]
    return list(found.values())


def adopt(vault: Vault, foreign: Foreign, keyring: Keyring, progress: Progress) -> None:
    """`keyring` is the user's own, for a SAFE file."""
    with about(foreign.path), parent_of(foreign.path) as (dir_fd, name):
        if foreign.kind is Kind.SAFE:
            _reseal(vault, dir_fd, name, keyring)
            progress(foreign.size)
            return
        before = os.stat(name, dir_fd=dir_fd, follow_symlinks=False)
        with _Original(dir_fd, name, foreign.kind) as original:
            digest = files.digest(original.content, is_symlink=foreign.kind is Kind.SYMLINK)
            is_new = not os.access(name + SUFFIX, os.F_OK, dir_fd=dir_fd, follow_symlinks=False)
            if is_new:
                _encrypt(vault, original.content, dir_fd, name + SUFFIX, before, progress)
            is_same = _stored_digest(vault, dir_fd, name + SUFFIX) == digest
            if is_same and original.is_unchanged(before):
                os.unlink(name, dir_fd=dir_fd)
                return
        if not is_new:
            raise InvalidInput(f"not adopted, as {name}{SUFFIX} is there already; rename one of them")
        os.unlink(name + SUFFIX, dir_fd=dir_fd)
        raise InvalidInput("not adopted, as it changed meanwhile; try again")


class _Original:
    def __init__(self, dir_fd: int, name: str, kind: Kind) -> None:
        self._dir_fd, self._name = dir_fd, name
        self._file = FileSource(name, dir_fd=dir_fd) if kind is Kind.PLAIN else None
        self.content: Source = self._file or BytesSource(os.fsencode(os.readlink(name, dir_fd=dir_fd)))

    def __enter__(self) -> "_Original":
        if self._file and leases.has_writer(self._file.fd):
            self._file.close()
            raise OSError(errno.EBUSY, "not adopted, as a program has it open for writing")
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    def is_unchanged(self, before: os.stat_result) -> bool:
        now = os.stat(self._name, dir_fd=self._dir_fd, follow_symlinks=False)
        fields = ("st_ino", "st_size", "st_mtime_ns", "st_ctime_ns")
        is_same = all(getattr(now, field) == getattr(before, field) for field in fields)
        return is_same and not (self._file and leases.has_writer(self._file.fd))


def _encrypt(
    vault: Vault, content: Source, dir_fd: int, name: str, status: os.stat_result, progress: Progress
) -> None:
    envelope = files.envelope_for(vault.head.key, DEFAULT_CONFIG)
    is_symlink = stat.S_ISLNK(status.st_mode)
    with Editor.new(dir_fd, name, lambda: envelope, salt=files.new_salt(is_symlink=is_symlink)) as editor:
        for chunk in chunks(content):
            editor.write_at(editor.size, chunk)
            progress(len(chunk))
        with if_allowed():
            os.fchown(editor.fd, status.st_uid, status.st_gid)
        with if_allowed():
            os.fchmod(editor.fd, stat.S_IMODE(os.fstat(editor.fd).st_mode if is_symlink else status.st_mode))
        editor.save(times=(status.st_atime_ns, status.st_mtime_ns))


def _stored_digest(vault: Vault, dir_fd: int, name: str) -> str | None:
    """Sync the copy, which a run that was stopped may have left, and read it back from the disk."""
    with suppress(FormatError), FileSource(name, dir_fd=dir_fd) as file:
        os.fsync(file.fd)
        sync_folder(dir_fd)
        os.posix_fadvise(file.fd, 0, 0, os.POSIX_FADV_DONTNEED)
        with safe.open(file, keyring=VaultKeyring(lambda: vault.keys)) as reader:
            return files.stored_digest(reader)
    return None


def _reseal(vault: Vault, dir_fd: int, name: str, own: Keyring) -> None:
    with FileSource(name, dir_fd=dir_fd) as file:
        header = read_header(file)
    was_ours = any(files.is_under(header, key) for key in vault.keys.older)
    with Editor.existing(dir_fd, name, access.only(*vault.keys.older) if was_ours else own) as editor:
        is_symlink = was_ours and salts.is_symlink(editor.keys.salt)
        digest, envelope = files.digest(editor), files.envelope_for(vault.head.key, DEFAULT_CONFIG)
        editor.reseal(envelope, files.new_salt(is_symlink=is_symlink))
        with FileSource(editor.write_out().fd) as copy:
            if files.digest(checked_reader(read_layout(copy), envelope)) != digest:
                raise Damaged("not adopted, as its copy did not read back as it was written")
        editor.save()


def _is_needed_to_open(path: str, own: list[str], vault: Vault, credentials: Credentials) -> bool:
    """Whether it is in `own`, the user's keys and pins, or holds a member's key or a given passphrase."""
    real = os.path.realpath(path)
    if any(is_within(real, one) for one in own):
        return True
    with suppress(OSError, FormatError):
        content = keyfiles.read_key_file(reachable(path)) if os.path.isfile(reachable(path)) else b""
        if b"PRIVATE KEY" in content:
            return members.holds_key_of(reachable(path), vault.head.members)
        return keyfiles.first_line(content) in credentials.passphrases
    return False


def _located(root: str, text: str) -> str:
    """A path counts from here or from the vault's top, as it is on disk or as the mount shows it."""
    candidates = [os.path.join(start, text.rstrip("/") + end) for start in ("", root) for end in ("", SUFFIX)]
    for candidate in (one for one in candidates if os.path.lexists(reachable(one))):
        path = os.path.normpath(
            os.path.join(os.path.realpath(os.path.dirname(candidate)), os.path.basename(candidate))
        )
        if is_within(path, root):
            if KEY_FOLDER in path[len(root) :].split("/"):
                raise Failure(f"{text}: a vault's key folder cannot be adopted", BAD_USAGE)
            return path
    raise Failure(f"{text}: no such file in the vault; move it there first")


def _named(vault: Vault, path: str) -> Foreign | None:
    status = os.lstat(reachable(path))
    if stat.S_ISLNK(status.st_mode):
        return Foreign(path, Kind.SYMLINK, status.st_size)
    with FileSource(path) as file:
        if not (path.lower().endswith(SUFFIX) and b"-----BEGIN SAFE" in file.read_at(0, 256)):
            return Foreign(path, Kind.PLAIN, status.st_size)
    try:
        safe.open(path, keyring=VaultKeyring(lambda: vault.keys)).close()
    except Locked:
        return Foreign(path, Kind.SAFE, status.st_size)
    return None


def _plain_below(top: str, note: Callable[[str], None]) -> Iterator[Foreign]:
    def is_skipped(entry: DiskEntry) -> bool:
        is_ours = entry.name == KEY_FOLDER or is_private(entry.name)
        if not is_ours and belongs_to_a_tool(entry.name) and os.path.dirname(entry.path) != top:
            note(f"{entry.path}: it stays as it is, for git or a sync tool, unless you name it")
        return bool(is_ours) or belongs_to_a_tool(entry.name)

    unnamed = []
    for entry in files_below(top, is_skipped, lambda error: note(f"{error.filename}: {error.strerror}")):
        if stat.S_ISLNK(entry.status.st_mode):
            yield Foreign(entry.path, Kind.SYMLINK, entry.status.st_size)
        elif entry.is_file and not entry.name.lower().endswith(SUFFIX):
            yield Foreign(entry.path, Kind.PLAIN, entry.status.st_size)
        elif entry.is_file and not _has_a_vaults_lock(entry.path):
            unnamed.append(entry.path)
    for path in unnamed:
        note(f"{path}: it lacks the vault's LOCK, and is adopted only if you name it")


def _has_a_vaults_lock(path: str) -> bool:
    with suppress(OSError, FormatError), FileSource(path) as file:
        return files.vault_key_id(read_header(file)) is not None
    return False
