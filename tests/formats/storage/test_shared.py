import errno
import fcntl
import os

import pytest

from formats.storage import advisory, leases
from formats.storage.shared import SharedFile
from formats.storage.syscalls import parent_of


@pytest.fixture
def opened(tmp_path):
    """Opens the file `f`, each time as another process would."""
    (tmp_path / "f").write_bytes(b"text")
    with parent_of(tmp_path / "f") as (dir_fd, name):
        yield lambda: SharedFile(name, dir_fd)


def test_a_file_is_changed_in_place_only_with_no_other_reader_and_no_hard_link(opened, tmp_path):
    with opened() as file:
        with opened():
            assert not file.take_for_writing()
        with open(tmp_path / "f", "rb"):
            assert not file.take_for_writing()
        assert file.can_change_in_place() and file.take_for_writing()
        os.link(tmp_path / "f", tmp_path / "link")
        file.refresh()
        assert not file.can_change_in_place()


def test_a_commit_keeps_others_out_and_their_wait_has_an_end(opened, monkeypatch):
    monkeypatch.setattr(advisory, "PATIENCE", 0)
    with opened() as writer, opened() as reader:
        with writer.commit_lock(), pytest.raises(OSError) as caught, reader.commit_lock():
            pass
        assert caught.value.errno == errno.EBUSY
        assert advisory.flock(reader.fd, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_on_a_filesystem_without_locks_nobody_waits(opened, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "no locks here")

    monkeypatch.setattr(advisory, "PATIENCE", 0)
    monkeypatch.setattr(fcntl, "flock", refuse)
    with opened() as one, opened() as other, one.commit_lock(), other.commit_lock():
        assert other.read_at(0, 4) == b"text"


def test_a_lease_is_refused_beside_a_writer_and_broken_by_the_next(opened, tmp_path):
    with opened() as file:
        with file.for_writing():
            assert not leases.take(file.fd)
        assert leases.take(file.fd) and leases.is_held(file.fd)
        with pytest.raises(BlockingIOError):
            os.open(tmp_path / "f", os.O_WRONLY | os.O_NONBLOCK)
        assert not leases.is_held(file.fd)
