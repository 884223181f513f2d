"""A call is given up at each `may_block()` in turn, and made again as the event loop would."""

import itertools
import os
import threading

import pytest

from formats import blocking, safe
from formats.blocking import WouldBlock, hurried, may_block, no_return
from formats.safe.editing import draft, editor
from formats.safe.payload import armor, reader
from formats.storage import capabilities
from sixfs.vfs.entries import Changes
from sixfs.vfs.files import file_of
from tests.filesystems import documents_in
from tests.safe_samples import noise, read, write

OLD, NEW = noise(300_000), noise(200_000, 1)


class Hurry(set):
    """Stands in for the set of hurried threads, and lets only the `may_block()` of one number raise."""

    def __init__(self, number):
        self.countdown = number + 1

    def __contains__(self, thread):
        if not super().__contains__(thread):
            return False
        self.countdown -= 1
        return self.countdown == 0


class Loop:
    """Calls as `sixfs.fuse.calls` does, and checks that a call which was given up had changed nothing."""

    def __init__(self, driver, folder):
        self.driver, self.folder, self.retries = driver, folder, 0

    def __call__(self, function, *arguments):
        before = self._all_that_shows()
        try:
            with hurried():
                return function(*arguments)
        except WouldBlock:
            assert self._all_that_shows() == before, function
            self.retries += 1
        return function(*arguments)

    def opened(self, name, flags):
        file = file_of(self.driver.fs, self(self.driver.find, name))
        self(file.open, flags)
        return file

    def _all_that_shows(self):
        files = {path.name: path.read_bytes() for path in self.folder.iterdir()}
        opened = [
            entry.file for entry in self.driver.fs.top.dentries.entries() if entry.file and entry.file.users
        ]
        return files, [(one.entry.name, one.state, one.read(0, 1 << 20)) for one in opened]


def save_twice_while_new(call):
    file = call(call.driver.create, "new")
    call(file.write, 0, NEW)
    call(file.flush)
    call(file.write, len(NEW), b"more")
    call(file.flush)
    call(file.close)
    return {"f": OLD, "new": NEW + b"more"}


def create_empty(call):
    file = call(call.driver.create, "new")
    call(file.close)
    return {"f": OLD, "new": b""}


def edit_in_place(call):
    file = call.opened("f", os.O_RDWR)
    call(file.write, 5, b"!")
    call(file.sync)
    call(file.write, len(OLD), NEW)
    call(file.change, Changes(mode=0o600, mtime_ns=10**18))
    call(file.autosave)
    call(file.resize, len(OLD) + 1)
    call(file.close)
    return {"f": OLD[:5] + b"!" + OLD[6:] + NEW[:1]}


def rewrite(call):
    file = call.opened("f", os.O_WRONLY | os.O_TRUNC)
    call(file.flush)
    call(file.write, 0, NEW)
    call(file.flush)
    call(file.end_rewrite)
    call(file.close)
    return {"f": NEW}


def rename_a_copy_over_it(call):
    file = call(call.driver.create, "copy")
    call(file.write, 0, NEW)
    call(file.close)
    call(call.driver.rename, "copy", "f")
    return {"f": NEW}


def rename_it_away_and_create_it(call):
    call(call.driver.rename, "f", "f~")
    file = call(call.driver.create, "f")
    call(file.write, 0, NEW)
    call(file.close)
    call(call.driver.remove, "f~")
    return {"f": NEW}


def lose_a_race_for_a_new_name(call):
    file = call(call.driver.create, "new")
    call(file.write, 0, NEW)
    write(call.folder / "new.safe", b"theirs")
    call(file.flush)
    call(file.write, len(NEW), b"more")
    call(file.close)
    return {"f": OLD, "new": b"theirs", "new (conflict": NEW + b"more"}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [capabilities.POSIX, capabilities.REMOTE], ids=["local", "remote"])
@pytest.mark.parametrize("profile", safe.PROFILES)
@pytest.mark.parametrize(
    "work",
    [
        save_twice_while_new,
        create_empty,
        edit_in_place,
        rewrite,
        rename_a_copy_over_it,
        rename_it_away_and_create_it,
        lose_a_race_for_a_new_name,
    ],
)
def test_wherever_a_call_is_given_up_every_byte_is_saved_once(tmp_path, monkeypatch, work, profile, kind):
    # With these limits, every `may_block()` that depends on a size is reached.
    for module, name in [(armor, "QUICK_SIZE"), (reader, "QUICK_BLOCKS"), (editor, "QUICK_BLOCKS")]:
        monkeypatch.setattr(module, name, -1)
    monkeypatch.setattr(draft, "MEMORY_LIMIT", 128 << 10)
    monkeypatch.setattr(os, "fsync", lambda fd: None)
    for number in itertools.count():
        (folder := tmp_path / str(number)).mkdir()
        call = Loop(documents_in(folder, safe.PROFILES[profile], kind), folder)
        write(call.folder / "f.safe", OLD, safe.PROFILES[profile])
        monkeypatch.setattr(blocking, "hurried_threads", Hurry(number))
        expected = work(call)
        assert {path.stem[:13]: read(path) for path in call.folder.iterdir()} == expected
        if not call.retries:
            break
    assert number > 0


def test_after_the_first_change_a_call_runs_to_its_end_and_the_next_can_be_given_up_again():
    with hurried():
        no_return()
        may_block()
    with pytest.raises(WouldBlock), hurried():
        may_block()


def test_one_threads_change_does_not_let_another_block():
    with pytest.raises(WouldBlock), hurried():
        (other := threading.Thread(target=no_return)).start()
        other.join()
        may_block()
