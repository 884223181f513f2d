"""The one file that a mount is of, whether it lies on a disk or on a server."""

import os
from collections.abc import Callable

from formats import Source
from sixfs.tree.mirror.members import ContentFolder
from sixfs.tree.mirror.translation import Claim
from sixfs.tree.nodes import FileNode, FolderNode
from sixfs.tree.views.kinds import recognise
from sixfs.tree.views.layers import peeled


def subject_claim(file: Source, name: str, depth: int) -> Claim:
    """Work out how it is shown. Its magic bytes decide, whatever its name."""
    kind = recognise(file, name)
    shown, inner = peeled(kind.shown_name(name), 0 if kind.is_folder else depth - 1)
    return Claim(name, shown, (kind, *inner))


def subject_root(
    folder: FolderNode, subject: Claim, can_open_later: Callable[[], bool] = lambda: False
) -> FolderNode:
    """The subject itself if it is a container, and else the folder that shows it.

    It is opened or checked once, so that damage or a missing key shows before anything is mounted.
    """
    node = folder.lookup(subject.shown)
    if isinstance(node, ContentFolder):
        if not can_open_later():
            node.entries()
            node.latest()[1].unlock()
        if subject.layers[0].is_folder:
            node.parent = None
            return node
    elif isinstance(node, FileNode):
        node.open(os.O_RDONLY)
        node.close()
    return folder
