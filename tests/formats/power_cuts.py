"""A power cut or an error at every I/O step, with what was not yet synced kept, dropped or torn."""

import errno
import itertools
import os
import shutil
import stat
from contextlib import contextmanager

from formats.storage import leases

STEPS = ("pwrite", "pwritev", "ftruncate", "posix_fallocate", "fsync", "link", "rename", "unlink")
SECTOR = 512


class Disk:
    """Watches a folder, and notes at each step what is there and what of it is durable."""

    def __init__(self, folder, patch):
        self.folder, self.moments = folder, []
        self._held = []  # so that no inode number is used twice
        self._names, self._contents = self._look()
        patch.setattr(leases, "take_alone", lambda fd: True)  # a disk is no program that has the file open
        for name in STEPS:
            patch.setattr(os, name, self._watched(name, getattr(os, name)))

    def note(self):
        self.moments.append((dict(self._names), dict(self._contents), *self._look()))

    def close(self):
        for file in self._held:
            file.close()

    def _look(self):
        self._held += [open(path, "rb") for path in self.folder.iterdir()]  # noqa: SIM115
        inodes = {os.fstat(file.fileno()).st_ino: file.fileno() for file in self._held}
        names = {path.name: path.stat().st_ino for path in self.folder.iterdir()}
        return names, {inode: os.pread(fd, 1 << 24, 0) for inode, fd in inodes.items()}

    def _watched(self, name, real):
        def watched(*arguments, **options):
            result = real(*arguments, **options)
            if name == "fsync":
                self._synced(arguments[0])
            self.note()
            return result

        return watched

    def _synced(self, fd):
        if stat.S_ISDIR(os.fstat(fd).st_mode):
            self._names = self._look()[0]
        else:
            with open(f"/proc/self/fd/{fd}", "rb") as file:
                self._contents[os.fstat(fd).st_ino] = file.read()


def after_a_cut(moment, chance):
    """Folders that the moment could leave: each name old or new, and each content old, new or torn."""
    durable_names, durable, names, current = moment
    every = sorted({*durable_names, *names})
    for inodes in itertools.product(*({durable_names.get(name), names.get(name)} for name in every)):
        kept = {name: inode for name, inode in zip(every, inodes, strict=True) if inode}
        choices = [outcomes(durable.get(inode, b""), current[inode], chance) for inode in kept.values()]
        for contents in itertools.product(*choices):
            yield dict(zip(kept, contents, strict=True))


def outcomes(durable, current, chance):
    if durable == current:
        return [current]
    size = max(len(durable), len(current))
    sides = durable.ljust(size, b"\0"), current.ljust(size, b"\0")
    first = next((at for at in range(size) if sides[0][at] != sides[1][at]), 0)
    torn = [sides[1][: first + 3] + sides[0][first + 3 :], sides[0][: first + 3] + sides[1][first + 3 :]]
    for _ in range(3):
        torn.append(b"".join(chance.choice(sides)[at : at + SECTOR] for at in range(0, size, SECTOR)))
    return [durable, current, *(data[: chance.choice((len(durable), len(current)))] for data in torn)]


def watch(folder, monkeypatch, work):
    with monkeypatch.context() as patch:
        disk = Disk(folder, patch)
        work(disk)
    disk.close()
    return disk.moments


def lay_out(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return folder


@contextmanager
def failing_step(monkeypatch, number):
    """Of the steps in the block, counted from 0, this one fails with EIO."""
    steps = itertools.count()

    def broken(real):
        def step(*arguments, **options):
            if next(steps) == number:
                raise OSError(errno.EIO, "the disk failed")
            return real(*arguments, **options)

        return step

    with monkeypatch.context() as patch:
        for name in STEPS:
            patch.setattr(os, name, broken(getattr(os, name)))
        yield
