"""The operations that give a name or take it away, for any store."""

import errno
from contextlib import suppress

from formats import FormatError
from formats.blocking import may_block, no_return
from formats.errors import failure
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.vfs.entries import FRESH, SUSPECT, Blueprint, Entry, Stale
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
        _turn(fs, entry, folder, name)
        _let_go(file)
        has_others = entry.stat.links > 1 and entry.other_names is not None
        entry.store.remove(entry)
        _removed(fs, file, has_others=has_others)
        if has_others:
            _find_other_name(fs, entry)


def link(fs: Filesystem, entry: Entry, folder: Entry, name: str) -> None:
    folder.inside.check_writable()
    if entry.is_removed:
        raise failure(errno.ENOENT)
    with (file := file_of(fs, entry)).lock:
        if entry.is_dropped or not fs.is_current(entry):
            fs.invalidation.drop(entry)
            raise Stale
        may_block()
        with file:
            entry.store.link(entry, folder, name)
            with fs.lock:
                if earlier := folder.dentries.children.get(name):
                    fs.invalidation.unlist(earlier)
                folder.dentries.misses.discard(name)
                fs.invalidation.touch(folder)
                fs.invalidation.distrust(entry)
                fs.hard_links.add(entry)
            fs.lookup(folder, name)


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
    if target is entry and entry.other_names:  # two names of one file
        return
    is_respelled = target is not None and not flags and entry.store.is_same_entry(entry, target)
    first, second = sorted([file_of(fs, entry), replaced := file_of(fs, target or entry)], key=id)
    with first.lock, second.lock, first, second:
        _turn(fs, entry, folder, name)
        if target and not is_respelled:
            _turn(fs, target, new_folder, new_name)
        has_others = bool(target and target.stat.links > 1 and target.other_names is not None)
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
                _removed(fs, replaced, has_others=has_others)
            elif target and target is not entry:
                fs.invalidation.unlist(target)
            _moved(fs, entry, new_name)
        if target and has_others and not flags:
            _find_other_name(fs, target)


def _existing(fs: Filesystem, folder: Entry, name: str) -> Entry:
    if entry := fs.lookup(folder, name):
        return entry
    raise failure(errno.ENOENT)


def _let_go(file: OpenFile) -> None:
    if (dentries := file.entry.dentries) and any(child.is_new for child in dentries.entries()):
        raise failure(errno.ENOTEMPTY)
    file.let_go()


def _turn(fs: Filesystem, entry: Entry, folder: Entry, name: str) -> None:
    if entry.other_names and (found := entry.other_names.get((folder, name))):
        fs.hard_links.turn(entry, found)


def _removed(fs: Filesystem, file: OpenFile, *, has_others: bool) -> None:
    entry = file.entry
    no_return()
    with fs.lock:
        fs.invalidation.unlist(entry)
        fs.invalidation.touch(entry.folder)
    if has_others:
        fs.hard_links.nameless.add(entry)
        if file.draft:
            file.draft.moved()
        return
    fs.problems.forget_failed_save_of(entry)
    fs.numbering.release(entry.number)
    file.removed()


def _find_other_name(fs: Filesystem, entry: Entry) -> None:
    """The kernel may use any name that it knows with no further lookup."""
    while entry.is_dropped and entry.other_names:
        with suppress(OSError, FormatError):
            fs.lookup(*entry.other_names.popitem()[0])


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
