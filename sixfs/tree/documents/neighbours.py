"""Finds the documents that a name may be a side file of, for the recipient policy."""

import os
from contextlib import suppress

from sixfs.keys.policy import Name
from sixfs.tree.documents.saving import Saveable
from sixfs.tree.mirror.entries import StoredFolder


def named(folder: StoredFolder, name: str) -> Name:
    """This takes those documents' locks in turn, so the caller must hold no document's."""
    path, sealer, neighbours = folder.path_of(name), folder.mirror.sealer, {}
    for wanted in sealer.policy.neighbours_wanted(path) if sealer else ():
        with suppress(OSError):
            if isinstance(node := folder.lookup(os.path.basename(wanted)), Saveable):
                with node.lock:
                    if file := node.identify():
                        neighbours[wanted] = file
    return Name(path, neighbours)
