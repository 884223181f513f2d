"""The tables that `sixfs query` finds in a vault, whose names may be hidden."""

import os
from functools import partial

from formats.ntcf.many.finding import ReopenedFile
from formats.ntcf.many.members import Found
from formats.paths import reachable
from formats.remote.walking import is_left_out
from formats.storage.folders import entries_below
from sixfs.errors import about
from sixfs.keys.vault.finding import has_key_folder
from sixfs.keys.vault.locating import Keyrings, Located
from sixfs.keys.vault.tree import Node
from sixfs.views.tables import Choice


def tables_at(place: Located, is_table: Choice, prefix: str, *, only_hidden: bool = False) -> list[Found]:
    """A table in a folder is named by `prefix` and its path below that."""

    def fail(node: Node, error: OSError) -> None:
        with about(place.label(node)):
            raise error

    def found(node: Node, name: str) -> Found:
        return Found(name, place.label(node), None, partial(ReopenedFile.at, place.tree.on_disk(node)))

    if not (top := place.node).is_folder:
        return [found(top, place.label(top))]
    start = len(top.plain_path) + bool(top.parent)
    nodes = (one for one in place.tree.below(top, fail) if one.meaning.token or not only_hidden)
    tables = (
        (one, one.plain_path[start:]) for one in nodes if one.meaning.is_safe and is_table(one.plain_name)
    )
    return [found(one, prefix + path) for one, path in tables if not any(map(is_left_out, path.split("/")))]


def hidden_below(folder: str, is_table: Choice, prefix: str, keyrings: Keyrings) -> list[Found]:
    """Those with hidden names in the vaults below a folder."""
    entries = entries_below(folder, wants=lambda below, name: not is_left_out(name))
    vaults = (one for one in entries if one.is_folder and has_key_folder(reachable(one.path)))
    return [
        table
        for vault in vaults
        if (place := keyrings.locate(vault.path))
        for table in tables_at(place, is_table, os.path.join(prefix + vault.below, ""), only_hidden=True)
    ]
