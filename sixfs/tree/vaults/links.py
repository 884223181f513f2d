"""A vault's symlink: a SAFE file that holds the target, and has a mark in its salt."""

import stat
from contextlib import suppress

from formats import FileSource, FormatError, safe
from formats.safe.payload.layout import Layout, read_layout
from sixfs.keys import salts
from sixfs.keys.vault.files import link_target
from sixfs.tree.mirror.special import Link
from sixfs.tree.nodes import Attributes, Stale


class EncryptedLink(Link):
    def attributes(self) -> Attributes:
        with self.place() as (dir_fd, name):
            layout = _layout(dir_fd, name)
        return Attributes.of(self.status, stat.S_IFLNK | 0o777, layout.size if layout else 0)

    def target(self) -> str:
        with (
            self.place() as (dir_fd, name),
            FileSource(name, dir_fd=dir_fd) as file,
            safe.open(file, keyring=self.mirror.keyring) as reader,
        ):
            if not salts.is_symlink(reader.keys.salt):
                raise Stale
            return link_target(reader)


def is_link(dir_fd: int, name: str) -> bool:
    """This takes no key. A mark that was forged fails the key commitment when the link is read."""
    layout = _layout(dir_fd, name)
    return layout is not None and salts.is_symlink(layout.salt)


def _layout(dir_fd: int, name: str) -> Layout | None:
    with suppress(OSError, FormatError), FileSource(name, dir_fd=dir_fd) as file:
        return read_layout(file)
    return None
