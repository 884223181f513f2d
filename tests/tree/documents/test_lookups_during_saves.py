"""A file stays in its folder all through a save, though its name on disk may lead nowhere for a moment."""

import os
from contextlib import contextmanager

import pytest

from formats.storage import capabilities
from sixfs.tree.nodes import Caller
from tests.safe_samples import read, write

ME = Caller(os.geteuid(), os.getegid())


def listed(root):
    return {name: node for name, find in root.entries() if (node := find())}


def edited(root, name):
    node = root.lookup(name) or root.create(name, 0o644, ME)
    if not node.is_open:
        node.open(os.O_RDWR)
    node.write(0, b"new")
    return node


@pytest.fixture
def tree(new_tree):
    root, folder = new_tree(kind=capabilities.OTHER_DISK)
    write(folder / "old.safe", b"old")
    return root, folder


def test_a_file_is_found_between_the_two_halves_of_a_rename(tree, monkeypatch):
    (root, folder), rename, seen = tree, os.rename, []
    node = edited(root, "old")

    def rename_in_halves(source, target, *, src_dir_fd, dst_dir_fd):
        os.unlink(target, dir_fd=dst_dir_fd)
        seen.append((root.lookup("old"), listed(root)))
        rename(source, target, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)

    monkeypatch.setattr(os, "rename", rename_in_halves)
    node.close()
    assert seen == [(node, {"old": node})]
    assert read(folder / "old.safe") == b"new"


@pytest.mark.parametrize("name", ["old", "new", "OLD"])
def test_a_listing_has_a_file_that_was_saved_behind_the_scan(tree, monkeypatch, name):
    (root, _), scandir = tree, os.scandir
    node = edited(root, name)

    @contextmanager
    def scan_that_misses_it(fd):
        with scandir(fd) as found:
            others = [entry for entry in found if entry.name != f"{name}.safe"]
            node.close()
            yield others

    monkeypatch.setattr(os, "scandir", scan_that_misses_it)
    assert listed(root).keys() == {"old", name}


def test_a_saved_file_that_is_then_deleted_in_the_source_is_gone(tree):
    root, folder = tree
    node = edited(root, "old")
    node.flush()
    (folder / "old.safe").unlink()
    assert (root.lookup("old"), listed(root)) == (None, {})
    node.close()
