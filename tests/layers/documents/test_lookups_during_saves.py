"""A file stays in its folder all through a save, though its name on disk may lead nowhere for a moment."""

import os
from contextlib import contextmanager

import pytest

from formats.storage import capabilities
from tests.filesystems import documents_in
from tests.safe_samples import read, write


def listed(driver):
    return {name: driver.find(name) for name in driver.names()}


def edited(driver, name):
    file = driver.open(name, os.O_RDWR) if driver.find(name) else driver.create(name)
    file.write(0, b"new")
    return file


@pytest.fixture
def tree(tmp_path):
    driver, folder = documents_in(tmp_path, kind=capabilities.OTHER_DISK), tmp_path
    write(folder / "old.safe", b"old")
    return driver, folder


def test_a_file_is_found_between_the_two_halves_of_a_rename(tree, monkeypatch):
    (driver, folder), rename, seen = tree, os.rename, []
    file = edited(driver, "old")

    def rename_in_halves(source, target, *, src_dir_fd, dst_dir_fd):
        os.unlink(target, dir_fd=dst_dir_fd)
        seen.append((driver.find("old"), listed(driver)))
        rename(source, target, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)

    monkeypatch.setattr(os, "rename", rename_in_halves)
    file.close()
    assert seen == [(file.entry, {"old": file.entry})]
    assert read(folder / "old.safe") == b"new"


@pytest.mark.parametrize("name", ["old", "new", "OLD"])
def test_a_listing_has_a_file_that_was_saved_behind_the_scan(tree, monkeypatch, name):
    (driver, _), scandir = tree, os.scandir
    file = edited(driver, name)

    @contextmanager
    def scan_that_misses_it(fd):
        with scandir(fd) as found:
            others = [entry for entry in found if entry.name != f"{name}.safe"]
            file.close()
            yield others

    monkeypatch.setattr(os, "scandir", scan_that_misses_it)
    assert listed(driver).keys() == {"old", name}


def test_a_saved_file_that_is_then_deleted_in_the_source_is_gone(tree):
    driver, folder = tree
    file = edited(driver, "old")
    file.flush()
    (folder / "old.safe").unlink()
    assert (driver.find("old"), listed(driver)) == (None, {})
    file.close()
