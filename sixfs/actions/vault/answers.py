"""What a mounted vault tells the commands that have no key: `status`, and a double click."""

import threading
from typing import Any

from sixfs.actions.vault.inspection import survey
from sixfs.keys.vault import locating
from sixfs.keys.vault.mounted import MountedVault
from sixfs.keys.vault.tree import Tree


class Answers:
    def __init__(self, vault: MountedVault, root: str, root_fd: int, words: list[str]) -> None:
        """`words` are the stored names that lead to what is mounted."""
        self._vault, self._root, self._root_fd, self._words = vault, root, root_fd, words
        self._surveying = threading.Lock()  # so that a source that hangs holds up only one thread

    def __call__(self, question: dict[str, Any]) -> Any:
        """`locate` has a path on disk, whose shown path is wanted. Any other question is for remarks."""
        if not self._surveying.acquire(timeout=1):
            return None
        try:
            tree, vault = Tree(self._root, self._vault.last_keys(), self._root_fd), self._vault.vault
            top = locating.find(tree, self._words)
            if path := question.get("locate"):
                node = locating.find(tree, locating.words_of(self._root, path)[1])
                above = (top if top.is_folder else top.parent).chain()
                return "/".join(one.name for one in node.chain()[len(above) :])
            return list(survey(vault, tree, top)) if vault else None
        finally:
            self._surveying.release()
