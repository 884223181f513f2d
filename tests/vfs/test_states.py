"""A document goes through its states as the FUSE layer drives it, with no mount."""

import errno
import os
from types import SimpleNamespace

import pytest

from formats.safe.editing.draft import Draft
from formats.safe.editing.target import Target
from formats.storage import capabilities
from sixfs.vfs import autosave
from sixfs.vfs.files import Writer, file_of
from sixfs.vfs.states import SAVED_ON, TRANSITIONS, Event, State
from tests.filesystems import documents_in
from tests.safe_samples import read, write


class Desk:
    """The document `f`, which holds "old". Each method is a step in a test's story."""

    def __init__(self, driver, folder, monkeypatch):
        self.driver, self.stored, self._patch = driver, write(folder / "f.safe", b"old"), monkeypatch
        self.file, self.now = file_of(driver.fs, driver.find("f")), 1.0
        monkeypatch.setattr(autosave, "time", SimpleNamespace(monotonic=lambda: self.now))

    def act(self, story):
        for step in story.split():
            getattr(self if hasattr(self, step) else self.file, step)()
        return self.file.state, read(self.stored) if self.stored.exists() else None

    def unsaved(self):
        return [problem.path for problem in self.driver.fs.problems.failed_saves()]

    def open(self):
        self.file.open(os.O_RDWR)

    def open_empty(self):
        self.file.open(os.O_WRONLY | os.O_TRUNC)

    def rotate(self):
        self.driver.rename("f", "f.1")
        self.file = self.driver.create("f")

    def append(self):
        self.file.write(self.file.entry.stat.size, b"+")

    def truncate(self):
        self.file.resize(0)

    def stop(self):
        self.file.cut_short([Writer(reads=False, appends=False, has_created=False)])

    def stop_appender(self):
        self.file.cut_short([Writer(reads=False, appends=True, has_created=False)])

    def stop_creator(self):
        self.file.cut_short([Writer(reads=False, appends=False, has_created=True)])

    def overwrite(self):
        self.file.write(0, b"-")

    def copies(self):
        return [read(path) for path in self.stored.parent.glob("f (unfinished *).safe")]

    def remove(self):
        self.driver.remove("f")

    def wait(self):
        self.now += 9
        if self.file.is_autosave_due():
            self.file.autosave()

    def failed_flush(self):
        self._fail(Target, "replace", self.file.flush)

    def failed_wait(self):
        self._fail(Target, "replace", self.wait)

    def failed_append(self):
        self._fail(Draft, "write_at", self.append)

    def _fail(self, owner, name, step):
        def full(*arguments, **options):
            raise OSError(errno.ENOSPC, "No space left on device")

        with self._patch.context() as patch, pytest.raises(OSError, match="No space"):
            patch.setattr(owner, name, full)
            step()


@pytest.fixture(params=[capabilities.POSIX, capabilities.REMOTE], ids=["local", "remote"])
def desk(request, tmp_path, monkeypatch):
    return Desk(documents_in(tmp_path, kind=request.param), tmp_path, monkeypatch)


@pytest.mark.parametrize(
    ("story", "state", "on_disk"),
    [
        ("open", State.SAVED, b"old"),
        ("open append", State.CHANGED, b"old"),
        ("open append flush", State.SAVED, b"old+"),
        ("open append sync", State.SAVED, b"old+"),
        ("open append wait append", State.CHANGED, b"old+"),
        ("open append close", State.CLOSED, b"old+"),
        ("open open append close", State.CHANGED, b"old"),
        ("truncate", State.CLOSED, b""),
        ("open_empty flush wait", State.EMPTIED, b"old"),
        ("open_empty sync", State.SAVED, b""),
        ("open_empty close", State.CLOSED, b""),
        ("open_empty append wait wait", State.REWRITING, b"old"),
        ("open_empty append flush append wait", State.SAVED, b"++"),
        ("open truncate append wait", State.REWRITING, b"old"),
        ("open truncate flush", State.SAVED, b""),
        ("open open_empty end_rewrite close append wait", State.SAVED, b"+"),
        ("open append stop_appender close", State.CLOSED, b"old+"),
        ("open stop close", State.CLOSED, b"old"),
        ("open_empty append sync stop close", State.CLOSED, b"+"),
        ("rotate flush", State.CREATED, None),
        ("rotate append wait", State.SAVED, b"+"),
        ("open append remove append flush sync wait close", State.REMOVED, None),
        ("open append failed_flush flush", State.SAVED, b"old+"),
        ("open append failed_flush wait", State.SAVED, b"old+"),
        ("open append failed_wait close", State.CLOSED, b"old+"),
    ],
)
def test_a_story_that_ends_well(desk, story, state, on_disk):
    assert (*desk.act(story), desk.unsaved()) == (state, on_disk, [])


@pytest.mark.parametrize(
    ("story", "state"),
    [
        ("open append failed_flush", State.FAILED),
        ("open append failed_flush close", State.CLOSED),
        ("open append failed_wait", State.CHANGED),
        ("open failed_append append wait", State.BROKEN),
        ("open failed_append append close", State.CLOSED),
    ],
)
def test_a_story_that_leaves_the_old_version_and_a_failed_save(desk, story, state):
    assert (*desk.act(story), desk.unsaved()) == (state, b"old", ["f"])


@pytest.mark.parametrize(
    ("story", "on_disk", "copies", "is_reported"),
    [
        ("open_empty append wait", b"old", [b"+"], False),
        ("open_empty append wait append wait", b"old", [b"++"], False),
        ("open_empty append append wait overwrite wait", b"old", [b"-+"], False),
        ("open_empty append append wait truncate overwrite wait", b"old", [b"-"], False),
        ("open_empty append wait append failed_wait append wait", b"old", [b"+++"], False),
        ("open_empty append failed_wait wait", b"old", [b"+"], False),
        ("open_empty append wait append close", b"++", [], False),
        ("open_empty append wait sync", b"+", [], False),
        ("open_empty append wait remove close", None, [], False),
        ("open_empty append wait append failed_flush close", b"old", [b"+"], True),
        ("open_empty stop close", b"old", [], True),
        ("open_empty append stop_appender end_rewrite close", b"old", [b"+"], True),
        ("open_empty append wait append stop close", b"old", [b"++"], True),
        ("open overwrite stop close", b"old", [b"-ld"], True),
        ("rotate append stop_creator close", None, [b"+"], True),
        ("rotate append wait stop_creator close", None, [b"+"], True),
    ],
)
def test_what_is_unfinished_lies_in_one_copy_until_it_is_finished(desk, story, on_disk, copies, is_reported):
    assert (desk.act(story)[1], desk.copies(), desk.unsaved()) == (on_disk, copies, ["f"] * is_reported)


def test_a_copy_that_a_user_has_renamed_stays(desk):
    desk.act("open_empty append wait")
    [copy] = desk.stored.parent.glob("f (*")
    kept = copy.rename(copy.with_name("kept.safe"))
    desk.act("append wait")
    assert desk.copies() == [b"++"]
    assert (desk.act("close")[1], desk.copies(), read(kept)) == (b"++", [], b"+")


@pytest.mark.parametrize("step", ["flush", "sync"])
def test_after_a_lost_write_a_program_that_asks_for_a_save_is_refused(desk, step):
    with pytest.raises(OSError, match="a write had failed") as caught:
        desk.act(f"open failed_append append {step}")
    assert caught.value.errno == errno.ENOSPC


def test_a_failed_save_is_forgotten_when_the_file_is_deleted(desk):
    desk.act("open append failed_flush close remove")
    assert desk.unsaved() == []


def test_steady_writes_do_not_put_the_save_off(desk):
    desk.act("open")
    for _ in range(8):
        desk.act("append")
        desk.now += 1
    assert desk.file.is_autosave_due()


def test_the_table_reaches_every_state_and_can_save_from_each_that_is_saved():
    reached = {state for row in TRANSITIONS.values() for state in row.values()}
    assert reached | {State.CREATED} == set(TRANSITIONS) == set(State)
    assert all(TRANSITIONS[state][Event.SAVE] is State.SAVING for state in set().union(*SAVED_ON.values()))


def test_whatever_a_program_does_to_an_open_document_is_in_the_table():
    by_programs = set(Event) - {Event.OPEN, Event.SAVE, Event.SUCCEED, Event.FAIL, Event.POSTPONE}
    for state in set(State) - {State.CLOSED, State.SAVING}:
        assert by_programs <= set(TRANSITIONS[state]), state


@pytest.mark.parametrize(
    ("size", "saves_whole", "last_cost", "pause", "is_due"),
    [
        (1 << 20, True, 60, 0, True),
        (1 << 30, False, 0.1, 0, True),
        (1 << 30, False, 60, 0, False),
        (1 << 30, True, 0.1, 0, False),
        (1 << 30, True, 0.1, 3, True),
    ],
)
def test_only_a_large_file_waits_longer(monkeypatch, size, saves_whole, last_cost, pause, is_due):
    clock = iter([-last_cost, 0, 1, 9, 9 + pause])
    monkeypatch.setattr(autosave, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with (timer := autosave.Timer()):
        pass
    timer.changed(size // 2)
    timer.changed(size // 2)
    assert timer.is_due(size, saves_whole=saves_whole) == is_due
