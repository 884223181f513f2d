"""The operations that give a name or take it away, for any store."""

import errno

from formats.blocking import no_return
from formats.errors import failure
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.vfs.entries import FRESH, SUSPECT, Blueprint, Entry
from sixfs.vfs.files import OpenFile, file_of
from sixfs.vfs.filesystem import Filesystem


def create(fs: Filesystem, folder: Entry, name: str, blueprint: Blueprint) -> OpenFile:
    """Return a new file, which is open."""
    entry, draft = folder.inside.create(folder, name, blueprint)
    file = file_of(fs, entry)
    file.start_new(draft)
    with fs.lock:
        if earlier := folder.dentries.children.get(name):
            fs.invalidation.unlist(earlier)
        fs.remember(entry)
        fs.invalidation.touch(folder)
        if folder.trust >= SUSPECT:
            entry.trust = FRESH
    return file


def make(fs: Filesystem, folder: Entry, name: str, blueprint: Blueprint) -> Entry:
    folder.inside.check_writable()
    folder.inside.make(folder, name, blueprint)
    with fs.lock:
        fs.invalidation.touch(folder)
        if earlier := folder.dentries.children.get(name):
            fs.invalidation.unlist(earlier)
    return _existing(fs, folder, name)


def remove(fs: Filesystem, folder: Entry, name: str) -> None:
    folder.inside.check_writable()
    entry = _existing(fs, folder, name)
    with (file := file_of(fs, entry)).lock, file:
        _let_go(file)
        entry.store.remove(entry)
        _removed(fs, file)


def rename(fs: Filesystem, folder: Entry, name: str, new_folder: Entry, new_name: str, flags: int) -> None:
    if flags not in (0, RENAME_NOREPLACE, RENAME_EXCHANGE):
        raise failure(errno.EINVAL)
    folder.inside.check_writable()
    new_folder.inside.check_writable()
    entry, target = _existing(fs, folder, name), fs.lookup(new_folder, new_name)
    if flags == (RENAME_NOREPLACE if target else RENAME_EXCHANGE):
        raise failure(errno.EEXIST if target else errno.ENOENT)
    if target:
        target.store.check_writable()
    is_respelled = target is not None and not flags and entry.store.is_same_entry(entry, target)
    first, second = sorted([file_of(fs, entry), replaced := file_of(fs, target or entry)], key=id)
    with first.lock, second.lock, first, second:
        if target and not (flags or is_respelled):
            _let_go(replaced)
        entry.store.rename(entry, new_folder, new_name, entry if is_respelled else target, flags)
        with fs.lock:
            if target:
                entry.is_volatile = target.is_volatile = entry.is_volatile or target.is_volatile
            if folder.dentries.children.get(entry.name) is entry:
                del folder.dentries.children[entry.name]
            fs.invalidation.touch(folder)
            if target and flags == RENAME_EXCHANGE:
                _moved(fs, target, name)
            elif target and not is_respelled:
                _removed(fs, replaced)
            elif target and target is not entry:
                fs.invalidation.unlist(target)
            _moved(fs, entry, new_name)


def _existing(fs: Filesystem, folder: Entry, name: str) -> Entry:
    if entry := fs.lookup(folder, name):
        return entry
    raise failure(errno.ENOENT)


def _let_go(file: OpenFile) -> None:
    if (dentries := file.entry.dentries) and any(child.is_new for child in dentries.entries()):
        raise failure(errno.ENOTEMPTY)
    file.let_go()


def _removed(fs: Filesystem, file: OpenFile) -> None:
    entry = file.entry
    no_return()
    fs.problems.forget_failed_save_of(entry)
    fs.numbering.release(entry.number)
    with fs.lock:
        fs.invalidation.unlist(entry)
        fs.invalidation.touch(entry.folder)
    file.removed()


def _moved(fs: Filesystem, entry: Entry, name: str) -> None:
    """The store has put it in its new folder."""
    dentries = entry.folder.dentries
    entry.name, entry.is_dropped, dentries.children[name] = name, False, entry
    dentries.misses.discard(name)
    fs.invalidation.touch(entry.folder)
    fs.invalidation.suspect(entry)
    fs.moves += bool(entry.dentries)
    if not entry.key:
        entry.number = entry.inode or entry.number
        fs.numbering.keep(entry)
    file_of(fs, entry).announce()
