"""The entries that hold no data, and so are passed through as they are: symlinks, FIFOs, sockets, devices."""

import os

from sixfs.tree.mirror.entries import Stored
from sixfs.tree.nodes import Attributes, Changes, LinkNode


class Special(Stored):
    """The kernel opens a FIFO, a socket or a device itself. What goes through it never reaches the daemon."""

    def attributes(self) -> Attributes:
        attributes = Attributes.of(self.status, self.status.st_mode, self.status.st_size)
        attributes.device = self.status.st_rdev
        return attributes

    def matches(self, status: os.stat_result) -> bool:
        """A socket's listener is found by its node, which must outlast a touch or a chmod in the source."""
        kept, self.status = self.status, status
        return (kept.st_mode ^ status.st_mode) >> 12 == 0 and kept.st_rdev == status.st_rdev

    def change(self, changes: Changes) -> None:
        self.mirror.writable()
        with self.mirror.lock:
            self.status = self.change_on_disk(changes)


class Link(Special, LinkNode):
    def matches(self, status: os.stat_result) -> bool:
        return Stored.matches(self, status)

    def target(self) -> str:
        with self.place() as (dir_fd, name):
            return os.readlink(name, dir_fd=dir_fd)
