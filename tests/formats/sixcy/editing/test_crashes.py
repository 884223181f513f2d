"""A power cut or an error at every step of a commit, of clearing up after one, and of a compaction."""

import itertools
import os
import random
from contextlib import suppress

import pytest

from formats import Damaged, sixcy
from formats.sixcy.editing import chunks, draft
from tests.formats.power_cuts import SECTOR, Disk, after_a_cut, failing_step, lay_out, watch
from tests.formats.sixcy.forging import INDEX, blocks
from tests.formats.sixcy.samples import packed, stored, text

CHUNK = 1024
OLD = {"kept": text(3000), "edited": text(3 * CHUNK, 1), "gone": b"gone"}
FIRST = {"kept": OLD["kept"], "edited": b"!" + OLD["edited"][1:], "new": text(4 * CHUNK, 2)}
SECOND = {"moved": OLD["kept"], "edited": FIRST["edited"], "new": b"again"}
COMMITS = [OLD, FIRST, SECOND]


@pytest.fixture(autouse=True)
def as_in_a_large_edit(monkeypatch, cheap_keys):
    for module, name in [(draft, "MEMORY_LIMIT"), (chunks, "MOST_WAITING"), (chunks, "BATCH_SIZE")]:
        monkeypatch.setattr(module, name, 0)
    monkeypatch.setattr(os, "fsync", lambda fd: None)  # `Disk` stands in for the real one


def commit_twice(path, after_each=lambda: None, **key):
    with sixcy.edit(path, **key) as editor:
        editor.open("edited").write_at(0, b"!")
        editor.add("new", FIRST["new"])
        editor.remove("gone")
        editor.save()
        after_each()
        editor.rename("kept", "moved")
        editor.add("new", b"again")
        editor.save()
        after_each()


def commit_in(path, **key):
    """Which commit it opens as. A writer must then leave it sound, the same, and ending in its one INDEX."""
    with sixcy.open(path, **key) as archive:
        assert not archive.recovered
        found = {member.name: archive.read(member) for member in archive.members}
    with sixcy.edit(path, **key):
        pass
    assert stored(path, **key) == found
    data = path.read_bytes()
    ((offset, index, _),) = [block for block in blocks(data) if block[1].type == INDEX]
    end = offset + 84 + index.comp
    assert end + 8 + int.from_bytes(data[end : end + 8], "little") == len(data)
    return COMMITS.index(found)


def cuts(moment):
    """A disk writes a sector whole, and the superblock counts on that. Elsewhere any byte may be torn."""
    _, durable, _, current = moment
    whole = {data[:256] for data in (*durable.values(), *current.values())}
    for files in after_a_cut(moment, random.Random(0)):
        if files["a.6cy"][:256] in whole:
            yield files


def commits_after(moments, folder, **key):
    return {commit_in(lay_out(folder, files) / "a.6cy", **key) for one in moments for files in cuts(one)}


@pytest.mark.slow
@pytest.mark.parametrize("passphrase", [None, "secret"])
def test_a_cut_leaves_a_commit_and_never_one_before_the_last_that_was_done(path, monkeypatch, passphrase):
    path.write_bytes(packed(OLD, passphrase, chunk_size=CHUNK))
    marks, key, folder = [], {"passphrase": passphrase}, path.parent.with_name("cut")
    moments = watch(
        path.parent,
        monkeypatch,
        lambda disk: commit_twice(path, lambda: marks.append(len(disk.moments)), **key),
    )
    assert commits_after(moments[: marks[0]], folder, **key) == {0, 1}
    assert commits_after(moments[marks[0] - 1 :], folder, **key) == {1, 2}
    assert commits_after(moments[marks[1] - 1 :], folder, **key) == {2}


def test_a_cut_while_a_writer_clears_up_is_cleared_up_too(path, monkeypatch):
    path.write_bytes(old := packed(OLD, chunk_size=CHUNK))
    with sixcy.edit(path) as editor:
        editor.add("gone", b"here")
        editor.add("gone", b"gone")
    new = path.read_bytes()
    path.write_bytes(new[:256] + old[256:] + new[len(old) :] + text(3 * SECTOR))
    assert stored(path) == OLD
    moments = watch(path.parent, monkeypatch, lambda disk: commit_in(path))
    assert len(moments) == 2 and path.read_bytes() == new
    assert commits_after(moments, path.parent.with_name("cut")) == {0}


def test_this_simulation_notices_a_commit_that_does_not_sync(path, monkeypatch):
    path.write_bytes(packed(OLD, chunk_size=CHUNK))
    monkeypatch.setattr(Disk, "_synced", lambda self, fd: None)
    moments = watch(path.parent, monkeypatch, lambda disk: commit_twice(path))
    with pytest.raises((AssertionError, Damaged)):
        commits_after(moments, path.parent.with_name("cut"))


def test_an_error_at_any_step_is_raised_and_leaves_a_commit(path, monkeypatch):
    for failing in itertools.count():
        path.write_bytes(packed(OLD, chunk_size=CHUNK))
        done = []
        with failing_step(monkeypatch, failing), suppress(OSError):
            commit_twice(path, lambda done=done: done.append(None))
        assert commit_in(path) in (len(done), len(done) + 1)
        if len(done) == 2:
            break
    assert failing > 10


def test_a_save_is_tried_again_after_a_failed_write_but_never_after_a_failed_sync(path, monkeypatch):
    outcomes = []
    for failing in range(3):  # the block, the INDEX, and the sync
        path.write_bytes(packed(OLD))
        with suppress(OSError), sixcy.edit(path) as editor:
            editor.add("new", b"new")
            with failing_step(monkeypatch, failing), pytest.raises(OSError):
                editor.save()
        outcomes.append(stored(path))
    assert outcomes == [OLD | {"new": b"new"}, OLD | {"new": b"new"}, OLD]


def test_a_cut_or_an_error_during_a_compaction_leaves_the_archive(path, monkeypatch):
    path.write_bytes(packed(OLD, chunk_size=CHUNK, solid=True))
    commit_twice(path)
    before = path.read_bytes()
    for failing in range(4):
        with failing_step(monkeypatch, failing), pytest.raises(OSError):
            sixcy.compact(path)
        assert (commit_in(path), os.listdir(path.parent)) == (2, ["a.6cy"])
    path.write_bytes(before)
    moments = watch(path.parent, monkeypatch, lambda disk: sixcy.compact(path))
    assert commits_after(moments, path.parent.with_name("cut")) == {2}
    assert path.stat().st_size < len(before)
