"""A power cut at every step of a save, with what was not yet synced kept, dropped or torn."""

import itertools
import os
import random
import shutil

import pytest

from formats import FormatError, Unsupported, safe
from formats.safe.editing import draft, journal
from tests.formats import power_cuts
from tests.formats.power_cuts import Disk, after_a_cut, failing_step, watch
from tests.programs import DATA
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, noise, read, write

OLD = noise(9 * BLOCK + 100)
EDITS = {
    "one byte": lambda data: data[:BLOCK] + b"!" + data[BLOCK + 1 :],
    "append": lambda data: data + noise(2 * BLOCK, 1),
    "shorten": lambda data: data[: 7 * BLOCK + 5],
    "rewrite": lambda data: noise(6 * BLOCK, len(data)),
}


def save(path, data):
    with safe.edit(path, keyring=OUR_KEYRING) as editor:
        editor.truncate(0)
        editor.write_at(0, data)


def lay_out(folder, files):
    return power_cuts.lay_out(folder, files) / "f.safe"


def versions_after(moments, folder):
    chance = random.Random(0)
    for moment in moments:
        for files in after_a_cut(moment, chance):
            yield read(lay_out(folder, files))
            assert not list(folder.glob("*.journal"))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "MEMORY_LIMIT", 3 * BLOCK)  # so that blocks are staged, as in a large edit
    monkeypatch.setattr(os, "fsync", lambda fd: None)  # `Disk` stands in for the real one
    (tmp_path / "live").mkdir()
    return tmp_path / "live" / "f.safe"


@pytest.fixture
def half_saved(path, monkeypatch):
    """The files that a cut leaves when the first patch has been applied."""
    write(path, OLD)
    before = path.read_bytes()
    moments = watch(path.parent, monkeypatch, lambda disk: save(path, EDITS["one byte"](OLD)))
    folders = ({name: current[inode] for name, inode in names.items()} for _, _, names, current in moments)
    return next(files for files in folders if files["f.safe"] != before)


@pytest.mark.slow
@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_a_cut_leaves_the_old_version_or_the_new_and_after_the_save_the_new(path, monkeypatch, config, edit):
    write(path, OLD, config)
    moments = watch(path.parent, monkeypatch, lambda disk: (disk.note(), save(path, edit(OLD)), disk.note()))
    assert set(versions_after(moments, path.parent.with_name("cut"))) == {OLD, edit(OLD)}
    assert set(versions_after(moments[-1:], path.parent.with_name("cut"))) == {edit(OLD)}


@pytest.mark.slow
@pytest.mark.parametrize("second", EDITS.values(), ids=EDITS)
def test_a_journal_that_comes_back_never_undoes_a_later_save(path, monkeypatch, second):
    first, marks = OLD[:-1] + b"!", []
    write(path, OLD)
    moments = watch(
        path.parent,
        monkeypatch,
        lambda disk: (save(path, first), marks.append(len(disk.moments)), save(path, second(first))),
    )
    assert set(versions_after(moments[marks[0] :], path.parent.with_name("cut"))) == {first, second(first)}


def test_a_cut_during_recovery_is_recovered_from(path, monkeypatch, half_saved):
    lay_out(path.parent, half_saved)
    moments = watch(path.parent, monkeypatch, lambda disk: read(path))
    assert set(versions_after(moments, path.parent.with_name("cut"))) == {EDITS["one byte"](OLD)}


def test_this_simulation_notices_a_save_that_does_not_sync(path, monkeypatch):
    write(path, OLD)
    monkeypatch.setattr(Disk, "_synced", lambda self, fd: None)
    moments = watch(path.parent, monkeypatch, lambda disk: save(path, EDITS["one byte"](OLD)))
    with pytest.raises(FormatError):
        list(versions_after(moments, path.parent.with_name("cut")))


@pytest.mark.slow
@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
@pytest.mark.parametrize("edit", EDITS.values(), ids=EDITS)
def test_an_error_at_any_step_leaves_one_version_or_the_other(path, monkeypatch, config, edit):
    for failing in itertools.count():
        write(path, OLD, config)
        with failing_step(monkeypatch, failing):
            try:
                save(path, edit(OLD))
                break
            except OSError:
                pass
        assert read(path) in (OLD, edit(OLD))
        assert os.listdir(path.parent) == ["f.safe"]
    assert failing > 3 and read(path) == edit(OLD)


@pytest.mark.parametrize("other", ["another file", "another version of it"])
def test_a_journal_is_never_applied_to_a_file_that_was_replaced_since(path, half_saved, other):
    theirs = OLD[:-1] + b"?"
    if other == "another file":
        write(path, theirs)
    else:
        save(path, theirs)
    before = path.read_bytes()
    assert read(lay_out(path.parent, half_saved | {"f.safe": before})) == theirs
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["f.safe"])


def test_a_journal_holds_no_plaintext(half_saved):
    assert OLD[BLOCK + 1 : BLOCK + 33] not in half_saved[journal.journal_name("f.safe")]


def test_a_journal_of_a_later_version_is_left_for_a_later_sixfs(path, half_saved):
    name = journal.journal_name("f.safe")
    later = half_saved[name][:14] + b"\0\2" + half_saved[name][16:]
    with pytest.raises(Unsupported, match="version 2"):
        read(lay_out(path.parent, half_saved | {name: later}))
    assert (path.parent / name).read_bytes() == later


def test_a_stored_journal_of_version_1_is_finished(tmp_path):
    folder = shutil.copytree(DATA / "journal-1", tmp_path / "copy")
    assert read(folder / "f.safe") == b"old " * BLOCK + b"new"
    assert os.listdir(folder) == ["f.safe"]
