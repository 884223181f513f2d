"""The same operations on a mount and on a plain folder must have the same outcomes.

A second program may change the source meanwhile. Some runs end with SIGTERM,
while their files are open and another program saves again and again.
"""

import itertools
import mmap
import os
import random
import re
import shutil
import stat
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
)

from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE, rename
from tests.mount.mounted import eventually
from tests.safe_samples import BLOCK, noise, sha256, write

PATHS = ["a", "b", "c", "d", "d/a", "d/b"]
paths = st.sampled_from(PATHS)
sizes = st.sampled_from([0, 1, 4096, BLOCK - 1, BLOCK, 4 * BLOCK + 1]) | st.integers(0, 12 * BLOCK)
contents = st.builds(noise, sizes, st.integers(0, 2))
handles = st.integers(0, 3)
flags = st.builds(
    lambda access, others: access | sum(others),
    st.sampled_from([os.O_WRONLY, os.O_RDWR]),
    st.sets(st.sampled_from([os.O_CREAT, os.O_TRUNC, os.O_APPEND, os.O_EXCL]), max_size=2),
)


def outcome(action, *arguments):
    try:
        return action(*arguments)
    except OSError as error:
        return type(error), error.errno


def summary(data):
    return len(data), sha256(data)


def described(root, disk, content=Path.read_bytes):
    def describe(path):
        mode = path.lstat().st_mode
        mode = mode if disk.has_modes else stat.S_IFMT(mode)
        return mode, summary(content(path)) if stat.S_ISREG(mode) else path.is_symlink() and os.readlink(path)

    return {str(path.relative_to(root)).removesuffix(".safe"): describe(path) for path in root.rglob("*")}


def links_and_xattrs(root):
    paths = sorted(root.rglob("*"))
    inodes = [path.lstat().st_ino for path in paths]
    return [
        (
            inodes.index(inode),
            path.is_dir() or path.lstat().st_nlink,
            path.is_symlink() or {name: os.getxattr(path, name) for name in os.listxattr(path)},
        )
        for path, inode in zip(paths, inodes, strict=True)
    ]


def version(number):
    return noise(3 * BLOCK + number, number)


def save_until_it_fails(path):
    """Return the number of the last version whose `close` succeeded."""
    for number in itertools.count(1):
        try:
            with open(path, "wb", buffering=0) as file:
                for start in range(0, len(content := version(number)), BLOCK):
                    file.write(content[start : start + BLOCK])
                    time.sleep(0.1 * (number % 3 == 0))  # so that some saves outlast a mount's grace
        except OSError:
            return number - 1


class Comparison(RuleBasedStateMachine):
    def __init__(self, bench):
        super().__init__()
        self.bench, self.disk = bench, bench.disk
        self.name = bench.new_folder()
        self.files, self.contents_so_far = [], set()

    @property
    def roots(self):
        return self.bench.plain / self.name, self.bench.mounted / self.name

    def on_both(self, action):
        expected, found = (outcome(action, root) for root in self.roots)
        assert found == expected

    def on_file(self, index, action):
        expected, found = (outcome(action, fd) for fd in self.files[index % len(self.files)])
        assert found == expected

    @rule(path=paths, how=flags)
    def open(self, path, how):
        pair = [outcome(os.open, root / path, how | os.O_NOFOLLOW, 0o644) for root in self.roots]
        if all(isinstance(fd, int) for fd in pair):
            self.files.append(pair)
        else:
            assert pair[0] == pair[1]

    @precondition(lambda self: self.files)
    @rule(index=handles, data=contents, offset=sizes)
    def write(self, index, data, offset):
        self.on_file(index, lambda fd: os.pwrite(fd, data, offset))

    @precondition(lambda self: self.files)
    @rule(index=handles, size=sizes)
    def resize(self, index, size):
        self.on_file(index, lambda fd: os.ftruncate(fd, size))

    @precondition(lambda self: self.files)
    @rule(index=handles, offset=sizes)
    def poke_through_a_mapping(self, index, offset):
        def poke(fd):
            if os.fstat(fd).st_size:
                with mmap.mmap(fd, 0) as mapping:
                    mapping[offset % len(mapping)] ^= 1

        self.on_file(index, poke)

    @precondition(lambda self: self.files)
    @rule(index=handles, offset=sizes, length=sizes)
    def read_past_the_page_cache(self, index, offset, length):
        self.on_file(index, os.fsync)
        self.on_file(index, lambda fd: os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED))
        self.on_file(index, lambda fd: (os.fstat(fd).st_size, os.pread(fd, length, offset)))

    @precondition(lambda self: self.files)
    @rule(index=handles)
    def close(self, index):
        for fd in self.files.pop(index % len(self.files)):
            os.close(fd)

    @rule(path=paths, data=contents)
    def save(self, path, data):
        self.on_both(lambda root: (root / path).write_bytes(data))

    @rule(path=paths, size=sizes)
    def truncate(self, path, size):
        self.on_both(lambda root: os.truncate(root / path, size))

    @rule(old=paths, new=paths, how=st.sampled_from([0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE]))
    def rename(self, old, new, how):
        if how == RENAME_EXCHANGE and self.disk.kind != "ext4":
            return  # the others have no such call
        self.on_both(lambda root: rename(-100, str(root / old), -100, str(root / new), how))

    @rule(path=paths, action=st.sampled_from([os.unlink, os.mkdir, os.rmdir]))
    def make_or_remove(self, path, action):
        self.on_both(lambda root: action(root / path))

    @precondition(lambda self: self.disk.has_symlinks)
    @rule(path=paths)
    def link(self, path):
        self.on_both(lambda root: (root / path).symlink_to("no/where"))

    @precondition(lambda self: self.bench.has_hard_links)
    @rule(old=paths, new=paths)
    def hard_link(self, old, new):
        self.on_both(lambda root: os.link(root / old, root / new, follow_symlinks=False))

    @precondition(lambda self: self.bench.has_hard_links)
    @rule(path=paths, name=st.sampled_from(["user.a", "user.b"]), value=st.none() | st.binary(max_size=9))
    def set_xattr(self, path, name, value):
        self.on_both(
            lambda root: (
                os.removexattr(root / path, name) if value is None else os.setxattr(root / path, name, value)
            )
        )

    @precondition(lambda self: self.bench.has_hard_links)
    @invariant()
    def the_links_and_attributes_are_the_same(self):
        self.on_both(links_and_xattrs)
        for index in range(len(self.files)):
            self.on_file(index, lambda fd: os.fstat(fd).st_nlink)

    @rule(path=paths, mode=st.sampled_from([0o700, 0o755]), time=st.integers(10**18, 2 * 10**18))
    def set_attributes(self, path, mode, time):
        time -= time % self.disk.time_step_ns
        self.on_both(lambda root: (root / path).chmod(mode))
        self.on_both(lambda root: (os.utime(root / path, ns=(time, time)), (root / path).stat().st_mtime_ns))

    def change_the_source(self, on_plain, on_source):
        """A second program. Its change must show within a second, and the kernel has all of it cached."""
        eventually(lambda: self.bench.mounted.report()["open_files"] == 0)
        if outcome(on_plain, self.roots[0]) is None:
            on_source(self.bench.source / self.name)
            expected = self.stats(self.roots[0])
            eventually(lambda: self.stats(self.roots[1]) == expected, within=2)

    def stats(self, root):
        """A listing or an open would tell the kernel of the change."""
        found = {path: outcome(os.lstat, root / path) for path in PATHS}
        return {
            path: one
            if isinstance(one[0], type)
            else (one.st_mode, stat.S_ISREG(one.st_mode) and one.st_size)
            for path, one in found.items()
        }

    def stored(self, source, path):
        """Where an entry lies in the source, if it is one that the mount has stored."""
        return source / f"{path}.safe" if os.path.lexists(source / f"{path}.safe") else source / path

    def is_kind(self, path, *kinds):
        found = outcome(os.lstat, self.roots[0] / path)
        return (0 if isinstance(found[0], type) else stat.S_IFMT(found.st_mode)) in kinds

    @precondition(lambda self: self.bench.has_second_program and not self.files)
    @rule(path=paths, data=contents, in_place=st.booleans())
    def another_program_saves(self, path, data, in_place):
        def save(source):
            new = write(self.bench.plain.with_name("new"), data)
            shutil.copymode(self.roots[0] / path, new)
            shutil.copy(new, source / (f"{path}.safe" if in_place else "new"))
            if not in_place:
                (source / "new").replace(source / f"{path}.safe")

        if self.is_kind(path, 0, stat.S_IFREG):
            self.change_the_source(lambda root: (root / path).write_bytes(data) * 0 or None, save)

    @precondition(lambda self: self.bench.has_second_program and not self.files)
    @rule(
        path=paths,
        action=st.sampled_from([os.unlink, os.mkdir, shutil.rmtree, partial(os.chmod, mode=0o750)]),
    )
    def another_program_makes_or_removes(self, path, action):
        self.change_the_source(
            lambda root: action(root / path), lambda source: action(self.stored(source, path))
        )

    @precondition(lambda self: self.bench.has_second_program and not self.files)
    @rule(old=paths, new=paths)
    def another_program_renames(self, old, new):
        def move(source):
            stored = self.stored(source, old)
            stored.rename(source / (new + stored.suffix))

        if self.is_kind(new, 0) or (self.is_kind(old, stat.S_IFREG) and self.is_kind(new, stat.S_IFREG)):
            self.change_the_source(lambda root: os.rename(root / old, root / new), move)

    @invariant()
    def the_trees_are_the_same(self):
        self.on_both(lambda root: described(root, self.disk))
        self.contents_so_far.update(content for _, content in described(self.roots[0], self.disk).values())

    def teardown(self):
        if self.bench.runs % 4 == 2 and not self.has_open_link():
            self.end_with_sigterm()
            return
        for fd in itertools.chain(*self.files):
            os.close(fd)
        self.bench.now_and_then_remount()

    def has_open_link(self):
        """The end of a mount names such a file by only one of its names."""
        return self.bench.has_hard_links and any(os.fstat(fd).st_nlink for fd, _ in self.files)

    def end_with_sigterm(self):
        bench, busy = self.bench, f"{self.name}/busy"
        (bench.mounted / busy).write_bytes(version(0))
        with ThreadPoolExecutor() as pool:
            saves = pool.submit(save_until_it_fails, bench.mounted / busy)
            time.sleep(random.Random(bench.runs).uniform(0, 0.3))
            named = bench.mounted.terminate()
        for fd in itertools.chain(*self.files):
            with suppress(OSError):
                os.close(fd)
        expected, found = described(bench.plain, self.disk), bench.stored()
        copies = {
            re.sub(r" \(unfinished .*", "", path): found.pop(path) for path in list(found) if "(" in path
        }
        last = summary(version(saves.result()))  # an archive's mount cannot fail a close
        is_set_aside = bench.is_archive and busy in copies and copies[busy][1] == last
        assert found.pop(busy)[1] == summary(version(saves.result() - is_set_aside))
        assert set(copies) <= set(named)
        for path in set(named) - {busy}:
            written, kept = expected.pop(path), found.pop(path, None)
            assert copies[path][1] == written[1] if path in copies else written[1] == summary(b"")
            assert kept is None or kept[1] in self.contents_so_far
        assert found == expected
        bench.mounted = bench.mount()
        for root in self.roots:
            shutil.rmtree(root)
