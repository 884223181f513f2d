"""Filesystems with no mount, driven by path as the kernel would drive them."""

import os
import queue
import stat
from contextlib import suppress

from formats import safe
from formats.blocking import may_block
from formats.paths import READABLE, Descriptor
from formats.safe.locks.recipients import new_envelope
from formats.storage import capabilities
from sixfs.actions import stacks
from sixfs.actions.assembly import Request, assemble
from sixfs.keys.credentials import Credentials
from sixfs.keys.policy import InferringPolicy
from sixfs.keys.readers import Audience, KnownKeys
from sixfs.keys.sealing import Sealer
from sixfs.layers.decode import Decoding
from sixfs.stores.disk.loops import LoopGuard
from sixfs.stores.disk.store import Disk
from sixfs.vfs import namespace
from sixfs.vfs.entries import Blueprint, Caller
from sixfs.vfs.files import file_of
from sixfs.vfs.filesystem import Filesystem
from sixfs.vfs.problems import Problems
from sixfs.views.protocol import Context
from tests.safe_samples import CONFIGS, OURS, THEIRS

ME = Caller(os.geteuid(), os.getegid())


class Driver:
    """It holds on to every entry that it has looked up, as the kernel does."""

    def __init__(self, fs):
        self.fs, self.known = fs, set()
        fs.root.inode = 1

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.fs.top.inside.keep_house()
        self.fs.close()

    def find(self, path):
        self.fs.catch_up()
        entry = self.fs.root
        for name in filter(None, path.split("/")):
            entry = entry and self._kept(self.fs.lookup(entry, name))
        return entry

    def names(self, path=""):
        folder = self.find(path)
        return sorted(name for name in self.fs.listing(folder) if self.fs.lookup(folder, name, True))

    def open(self, path, flags=os.O_RDONLY):
        (file := file_of(self.fs, self.find(path))).open(flags)
        return file

    def read(self, path):
        file = self.open(path)
        try:
            return bytes(file.read(0, 1 << 30))
        finally:
            file.close()

    def create(self, path):
        file = namespace.create(self.fs, *self._place(path), Blueprint(stat.S_IFREG | 0o644, ME))
        self._kept(file.entry)
        return file

    def write(self, path, data):
        file = self.open(path, os.O_WRONLY | os.O_TRUNC) if self.find(path) else self.create(path)
        file.write(0, data)
        file.close()

    def make(self, path, mode=stat.S_IFDIR | 0o755, target=""):
        return self._kept(namespace.make(self.fs, *self._place(path), Blueprint(mode, ME, target)))

    def remove(self, path):
        namespace.remove(self.fs, *self._place(path))

    def rename(self, old, new, flags=0):
        namespace.rename(self.fs, *self._place(old), *self._place(new), flags)

    def notices(self):
        """Return the paths that the kernel has been told to forget since the last call."""
        self.fs.catch_up()
        self.fs.settle()
        found = set()
        with suppress(queue.Empty):
            while True:
                entry, folder, name = self.fs.invalidation.notices.get_nowait()
                found.add(folder.path_of(name) if folder else f"attributes of /{entry.path}")
        return found

    def _place(self, path):
        folder, _, name = path.rpartition("/")
        return self.find(folder), name

    def _kept(self, entry):
        if entry:
            entry.inode = entry.inode or entry.number
            self.known.add(entry)
        return entry


def assembled(source, credentials=None, *, watch=True, **options):
    """What `sixfs mount` would serve."""
    credentials = credentials or Credentials(lambda question: None, lambda text: None, ())
    request = Request(source=str(source), mountpoint=None, credentials=credentials, **options)
    fs = assemble(request, str(source), Problems()).fs
    if watch:
        fs.start_watching()
    return Driver(fs)


def bare_disk(folder, kind=capabilities.POSIX):
    fs = Filesystem(Problems())
    disk = Disk(fs, Descriptor(os.open(folder, READABLE)), LoopGuard(list))
    disk.top.ref = disk.top.ref._replace(capabilities=kind)
    fs.stack(disk.top, disk)
    return Driver(fs)


def documents_in(folder, config=CONFIGS["binary"], kind=capabilities.POSIX):
    """A writable folder that is not watched, on a disk of this `kind`."""

    def envelope():
        may_block()  # as when a passphrase's LOCK is not ready
        return new_envelope(config, [OURS.public, THEIRS.public])

    driver, keyring = bare_disk(folder, kind), safe.Keyring(identities=[OURS])
    audience = Audience([OURS.public], {"theirs.pub": [THEIRS.public]})
    policy = InferringPolicy(audience, KnownKeys(), lambda path, text: None)
    sealer = Sealer(policy, keyring, envelope, lambda: new_envelope(config, [OURS.public]))
    fs, disk = driver.fs, driver.fs.top.inside
    fs.stack(
        disk.top, stacks.OnDisk(disk, Decoding(fs, Context(keyring), 1, is_writable=True), sealer).folder()
    )
    return driver
