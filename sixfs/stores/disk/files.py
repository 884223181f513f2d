"""A file on disk that is open for reading."""

from formats.storage.capabilities import Capabilities
from formats.storage.copies import CopyableFile
from sixfs.vfs.budgets import Descriptors
from sixfs.vfs.entries import Entry
from sixfs.vfs.store import Opened


class DiskFile(Opened):
    """Without true inodes, an open file is lost with its name, or else lingers and keeps its folder there.

    So it goes on with a private copy: when the mount deletes it, and on a network, at once if it is small.
    """

    grows = True

    def __init__(self, file: CopyableFile, capabilities: Capabilities, budget: Descriptors) -> None:
        """The file has taken one descriptor of the `budget`."""
        self.source = file.content
        self._file, self._capabilities, self._budget = file, capabilities, budget

    def close(self) -> None:
        self._budget.give_back(1)
        self._file.close()

    def follow(self, entry: Entry, found: Entry) -> None:
        if not self._file.is_set_aside:
            self._file.catch_up()
            entry.version, entry.stat = found.version, found.stat._replace(mode=entry.stat.mode)

    def let_go(self, *, is_ours: bool = True) -> None:
        capabilities = self._capabilities
        if not (capabilities.has_true_inodes if is_ours else capabilities.is_local):
            self._file.set_aside(if_small=capabilities.keeps_deleted_files or not is_ours)
