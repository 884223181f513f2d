"""A save of a file with several names, with a power cut or an error at every step."""

import itertools
import os
import random
import shutil

import pytest

from formats import safe
from formats.safe.config import DEFAULT_CONFIG
from formats.safe.editing import draft, target
from formats.safe.locks.recipients import new_envelope
from formats.storage import links
from tests.formats.power_cuts import after_a_cut, failing_step, watch
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, OURS, THEIRS, noise, read, write

OLD = noise(3 * BLOCK + 100)
EDITS = {
    "one byte": (OLD[:BLOCK] + b"!" + OLD[BLOCK + 1 :], None),
    "rewrite": (noise(4 * BLOCK, 1), None),
    "empty": (b"", None),
    "new key, shorter": (b"short", DEFAULT_CONFIG),
    "new key, longer": (OLD + noise(BLOCK, 2), CONFIGS["binary"]),
}


def save(path, data, config):
    with safe.edit(path, keyring=OUR_KEYRING) as editor:
        editor.truncate(0)
        editor.write_at(0, data)
        if config:
            editor.reseal(new_envelope(config, [OURS.public, THEIRS.public]))


def link(top, mark=None):
    """The file lies in the folder of its journal, so that one folder's cuts are all that count."""
    (top / "far/away").mkdir(parents=True)
    os.link(top / "home/f.safe", top / "far/away/g.safe")
    os.setxattr(top / "home/f.safe", links.MARK, mark) if mark else links.mark(
        str(top / "home/f.safe"), "home"
    )
    return top / "home/f.safe", top / "far/away/g.safe"


@pytest.fixture(params=CONFIGS.values(), ids=CONFIGS)
def names(request, tmp_path, monkeypatch):
    monkeypatch.setattr(draft, "MEMORY_LIMIT", 2 * BLOCK)
    monkeypatch.setattr(target, "LEASE_PAUSE", 0)
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    (tmp_path / "live/home").mkdir(parents=True)
    write(tmp_path / "live/home/f.safe", OLD, request.param)
    return link(tmp_path / "live")


@pytest.mark.slow
@pytest.mark.parametrize(("new", "config"), EDITS.values(), ids=EDITS)
def test_a_cut_leaves_the_old_version_or_the_new_under_any_name(names, tmp_path, monkeypatch, new, config):
    mark, chance, seen = os.getxattr(names[0], links.MARK), random.Random(0), []
    moments = watch(
        names[0].parent, monkeypatch, lambda disk: (disk.note(), save(names[1], new, config), disk.note())
    )
    for moment in moments:
        seen.append(set())
        for number, files in enumerate(after_a_cut(moment, chance)):
            shutil.rmtree(cut := tmp_path / "cut", ignore_errors=True)
            (cut / "home").mkdir(parents=True)
            for name, content in files.items():
                (cut / "home" / name).write_bytes(content)
            seen[-1].add(read(link(cut, mark)[number % 2]))
            assert os.listdir(cut / "home") == ["f.safe"]
    assert set().union(*seen) == {OLD, new} and seen[-1] == {new} and names[0].samefile(names[1])


@pytest.mark.slow
@pytest.mark.parametrize("is_open_elsewhere", [False, True])
@pytest.mark.parametrize(("new", "config"), EDITS.values(), ids=EDITS)
def test_an_error_at_any_step_leaves_one_version_under_both(
    names, monkeypatch, new, config, is_open_elsewhere
):
    before = names[0].read_bytes()
    for failing in itertools.count():
        names[0].write_bytes(before)
        with open(names[0] if is_open_elsewhere else os.devnull, "rb"), failing_step(monkeypatch, failing):
            try:
                save(names[0], new, config)
                break
            except OSError:
                pass
        assert read(names[1]) == read(names[0]) in (OLD, new)
    assert failing > 3 and read(names[1]) == new and os.listdir(names[0].parent) == ["f.safe"]
