"""Another program changes the source at the worst moment of a save."""

import os
import shutil

import pytest

from sixfs.layers.documents.shared import Shared
from sixfs.layers.names import Names
from tests.filesystems import documents_in
from tests.safe_samples import write


@pytest.fixture
def driver(tmp_path):
    (tmp_path / "d").mkdir()
    write(tmp_path / "d/f.safe", b"old")
    with documents_in(tmp_path) as driver:
        yield driver


def contents(tmp_path):
    paths = (str(path.relative_to(tmp_path).with_suffix("")) for path in tmp_path.rglob("*.safe"))
    with documents_in(tmp_path) as driver:
        return sorted(map(driver.read, paths))


@pytest.mark.parametrize("race", ["takes the name", "deletes the folder"])
def test_a_conflict_copy_finds_another_place(driver, tmp_path, monkeypatch, race):
    def claim_and_lose(shared, folder, name, label, tag):
        monkeypatch.undo()
        shown, stored = shared.claim_copy(folder, name, label, tag)
        if race == "takes the name":
            write(tmp_path / "d" / stored, b"their copy")
        else:
            shutil.rmtree(tmp_path / "d")
        return shown, stored

    (file := driver.open("d/f", os.O_WRONLY)).write(0, b"our")
    write(tmp_path / "new", b"theirs").replace(tmp_path / "d/f.safe")
    monkeypatch.setattr(Shared, "claim_copy", claim_and_lose)
    file.close()
    assert contents(tmp_path) == [b"our", *[b"their copy", b"theirs"] * (race == "takes the name")]


def test_an_open_file_that_replaced_another_is_saved_though_its_first_name_went(
    driver, tmp_path, monkeypatch
):
    def remove_too_late(names, entry):
        monkeypatch.undo()
        (tmp_path / "d/new.safe").unlink()
        names.remove(entry)

    (file := driver.create("d/new")).write(0, b"new")
    file.flush()
    monkeypatch.setattr(Names, "remove", remove_too_late)
    driver.rename("d/new", "d/f")
    file.write(3, b" and more")
    file.close()
    assert contents(tmp_path) == [b"new and more"] and driver.names("d") == ["f"]
