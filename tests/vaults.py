"""People with keys and machines of their own, and vaults for them. Most of this needs no command."""

import itertools
import os
import shutil
import signal
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import pytest

from formats import Locked, safe
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.files import recovered
from formats.safe.locks.header import read_header
from formats.storage import syscalls
from sixfs.actions.vault import rotation
from sixfs.actions.vault.adoption import Adoption
from sixfs.actions.vault.foreign import Search
from sixfs.errors import about
from sixfs.keys.credentials import Credentials
from sixfs.keys.packing import new_file
from sixfs.keys.recipients import LockRequest
from sixfs.keys.vault import access, locating, membership
from sixfs.keys.vault.files import lock_to
from sixfs.keys.vault.tree import Tree
from tests.preloaded import sixfs
from tests.safe_samples import write


class Person:
    def __init__(self, folder, name, passphrase=None):
        self.name, self.passphrase, self.identity = name, passphrase, safe.Identity.generate()
        self.key, self.pub, self.state = folder / name, str(folder / f"{name}.pub"), folder / f"{name}-state"
        self.key.write_bytes(self.identity.pem())
        Path(self.pub).write_bytes(self.identity.public.pem())
        self.said, self.recovery_keys = [], []

    @property
    def options(self):
        return ("--passphrase-command", f"echo {self.passphrase}") if self.passphrase else ("-i", self.key)

    @property
    def env(self):
        return os.environ | {"XDG_STATE_HOME": str(self.state)}

    def sixfs(self, *arguments, **how):
        return sixfs(*arguments, *self.options, env=self.env, **how)

    @contextmanager
    def at_work(self, *passphrases):
        """Yield credentials, on this person's machine."""
        secrets = [one.encode() for one in (self.passphrase, *passphrases) if one]
        keys = () if self.passphrase else (str(self.key),)
        with mock.patch.dict(os.environ, XDG_STATE_HOME=str(self.state)):
            yield Credentials(
                lambda question: None, self.said.append, keys, sources=[one.__bytes__ for one in secrets]
            )

    def init(self, vault, *others, hides_names=True):
        with self.at_work() as credentials:
            keys = tuple(one.pub for one in others)
            head = membership.init(str(vault), credentials, keys, None, self._keep, hides_names=hides_names)
        for other in others:
            other.trust(vault)
        return head

    def trust(self, vault, key_id=None):
        with self.at_work() as credentials:
            membership.trust(str(vault), credentials, key_id)

    def add(self, vault, other):
        new = other.passphrase and other.passphrase.encode
        with self.at_work() as credentials:
            membership.add(str(vault), credentials, () if new else (other.pub,), new, other.name)

    def rotate(self, vault, *leaving, passphrases=(), **request):
        request = rotation.Request(
            leaving=leaving,
            show_recovery_key=self._keep,
            announce=lambda head, gone: None,
            bar=no_bar,
            **request,
        )
        with self.at_work(*passphrases) as credentials:
            return rotation.rotate(str(vault), credentials, request)

    def open(self, vault):
        with self.at_work() as credentials:
            return access.read_vault(str(vault), credentials)

    def members(self, vault):
        return sorted(member.name for member in self.open(vault).head.members)

    def write(self, path, text):
        """Return where it is stored."""
        with (
            self.at_work() as credentials,
            about(path),
            new_file(str(path), DEFAULT_CONFIG, LockRequest(), credentials, overwrite=True) as (writer, _),
        ):
            writer.write(text)
        return self.stored(path)

    def read(self, path):
        with self.at_work() as credentials, about(path):
            keyrings = locating.Keyrings(credentials, str(path))
            stored, keyring = keyrings.resolve(str(path))
            with recovered(stored) as source:
                keyring = keyring or keyrings.for_loose_file(stored, read_header(source))
                with safe.open(source, keyring=keyring) as reader:
                    return reader.read_at(0, reader.size)

    def stored(self, path):
        with self.at_work() as credentials:
            return Path(locating.Keyrings(credentials, str(path)).stored_path(str(path)))

    def texts(self, vault):
        return {path: text for path, text in self.tree(vault).items() if text is not None}

    def adopt(self, vault, *named):
        """Return the paths of the files. The first failure is raised."""
        with self.at_work() as credentials, access.writing(str(vault), credentials) as opened:
            tree = Tree(str(vault), opened.keys)
            found = Search(opened, tree, credentials).find(list(map(str, named)))
            paths = sorted(one.node.plain_path for one in found if not one.node.is_folder)
            results = list(Adoption(tree, credentials.keyring(), no_bar).adopt(found))
        for _, failure in results:
            if failure:
                raise failure
        return paths

    def tree(self, vault):
        """The content of each file, and None for each folder, by the paths that a mount shows."""
        tree = Tree(str(vault), self.open(vault).keys)
        nodes = list(tree.below(tree.top, lambda node, error: pytest.fail(str(error))))
        return {node.path: None if node.is_folder else self.read(tree.on_disk(node)) for node in nodes}

    def _keep(self, pem):
        self.recovery_keys.append(safe.load_identity(pem))


def no_bar(label, total):
    return nullcontext(lambda count: None)


def key_files(vault):
    return sorted((vault / ".sixfs-vault").glob("*.safe"))


def plant(path, data, key):
    """Write a file as someone who has a vault's key, and no sixfs, could."""
    return write(path, data, DEFAULT_CONFIG, [lock_to(key)])


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] = ord("B") if data[offset] == ord("A") else ord("A")
    path.write_bytes(data)


def killed_at(step, work):
    """Run `work` in a child, with `kill -9` just before its change to a disk of that number."""
    if (child := os.fork()) == 0:
        countdown = itertools.count(step, -1)

        def deadly(call):
            def counted(*arguments, **named):
                if not next(countdown):
                    os.kill(os.getpid(), signal.SIGKILL)
                return call(*arguments, **named)

            return counted

        for name in ("link", "rename", "unlink", "fsync", "pwrite", "ftruncate", "setxattr", "fchmod"):
            setattr(os, name, deadly(getattr(os, name)))
        syscalls._libc.renameat2 = deadly(syscalls._libc.renameat2)
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


def stored_files(vault):
    return sorted(path for path in vault.rglob("*.safe") if ".sixfs-vault" not in path.parts)


def opens_with(key, path):
    """Whether the vault key `key` opens the file, for a program that knows nothing of vaults."""
    try:
        safe.open(path, keyring=safe.Keyring((), [key], [key.public])).close()
    except Locked:
        return False
    return True


def sync(source, target):
    """Bring over what `source` has, and delete nothing."""
    shutil.copytree(source, target, dirs_exist_ok=True)
