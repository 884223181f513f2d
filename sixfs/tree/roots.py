"""The root of a mount: a mirrored folder, a container, or a folder narrowed to one file."""

import os
from contextlib import suppress
from typing import cast

from formats import FileSource, FormatError
from sixfs.keys.readers import readers_of
from sixfs.keys.side_names import owners_of
from sixfs.tree.documents.namespace import DocumentFolder
from sixfs.tree.mirror.state import Mirror
from sixfs.tree.mirror.subjects import subject_claim, subject_root
from sixfs.tree.mirror.survey import header_of
from sixfs.tree.mirror.translation import Claim, SingleFileTranslator
from sixfs.tree.nodes import FolderNode
from sixfs.tree.vaults.folders import OrdinaryFolder
from sixfs.tree.views.kinds import SAFE
from sixfs.tree.views.protocol import ContainerModule


def folder_root(mirror: Mirror, kind: type[DocumentFolder] = OrdinaryFolder) -> DocumentFolder:
    return kind(mirror, None, Claim(".", "", ()), os.fstat(mirror.root_fd))


def subject_of(mirror: Mirror, name: str) -> Claim:
    with FileSource(name, dir_fd=mirror.root_fd) as file:
        return subject_claim(file, name, mirror.depth)


def file_root(mirror: Mirror, subject: Claim, kind: type[DocumentFolder] = OrdinaryFolder) -> FolderNode:
    folder = folder_root(mirror, kind)
    side_files = _side_files(mirror.root_fd, subject) if subject.layers == (SAFE,) else []
    folder.collisions.translator = SingleFileTranslator(mirror.depth, subject, side_files)
    return subject_root(folder, subject, lambda: _can_open_later(mirror, subject))


def _can_open_later(mirror: Mirror, subject: Claim) -> bool:
    kind = subject.layers[0]
    if not kind.is_folder:
        return False
    with FileSource(subject.stored, dir_fd=mirror.root_fd) as file:
        return cast(ContainerModule, kind.module).can_open_later(file, mirror.context)


def _side_files(dir_fd: int, subject: Claim) -> list[str]:
    """Find the swap, backup and conflict files that an earlier mount left, for editors to recover."""
    found = []
    with suppress(PermissionError):
        for stored in os.listdir(dir_fd):
            if stored.endswith(SAFE.suffix) and subject.shown in owners_of(SAFE.shown_name(stored)):
                with suppress(OSError, FormatError):
                    if readers_of(header_of(dir_fd, stored)) == readers_of(header_of(dir_fd, subject.stored)):
                        found.append(stored)
    return found
