"""Filesystems that cannot be mounted here, as their manual pages describe them."""

import errno
import fcntl
import os
import stat
import threading
from contextlib import suppress

import pytest

from formats import safe
from formats.safe.editing.journal import journal_name
from formats.storage import capabilities, lockfiles
from formats.storage.leftovers import lock_name
from formats.storage.probing import probed
from formats.storage.syscalls import parent_of
from tests.safe_samples import BLOCK, OUR_KEYRING, noise, read, write

OLD = noise(20 * BLOCK)


def refuse(code):
    def refusal(*arguments, **options):
        raise OSError(code, os.strerror(code))

    return refusal


def edit(path):
    with safe.edit(path, keyring=OUR_KEYRING) as editor:
        editor.write_at(0, b"new")
    assert (read(path), os.listdir(path.parent)) == (b"new" + OLD[3:], [path.name])


@pytest.fixture
def remote(monkeypatch):
    monkeypatch.setattr(capabilities, "filesystem_type", lambda fd: 0x6969)
    monkeypatch.setattr(os, "major", lambda device: 0)


@pytest.fixture
def folder(tmp_path):
    with parent_of(tmp_path / "any") as (dir_fd, _):
        yield dir_fd


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL])
@pytest.mark.parametrize("is_linked", [False, True], ids=["patched", "replaced"])
def test_a_save_does_without_all_that_a_filesystem_may_refuse(tmp_path, monkeypatch, code, is_linked):
    def fsync(fd, real=os.fsync):
        (refuse(code) if stat.S_ISDIR(os.fstat(fd).st_mode) else real)(fd)

    def open_(path, flags, *rest, real=os.open, **options):
        return (refuse(code) if flags & os.O_TMPFILE == os.O_TMPFILE else real)(path, flags, *rest, **options)

    for name in ("fchmod", "fchown", "utime", "listxattr", "posix_fallocate"):
        monkeypatch.setattr(os, name, refuse(code))
    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "open", open_)
    monkeypatch.setattr(fcntl, "flock", refuse(code))
    (tmp_path / "d").mkdir()
    path = write(tmp_path / "d/f.safe", OLD)
    if is_linked:
        os.link(path, tmp_path / "link")
    edit(path)


def test_on_nfs_and_cifs_no_lock_is_taken_since_ours_would_bar_each_other(tmp_path, monkeypatch, remote):
    calls = []
    for name in ("flock", "fcntl"):
        monkeypatch.setattr(fcntl, name, lambda *arguments: calls.append(arguments))
    edit(write(tmp_path / "f.safe", OLD))
    assert calls == []


def test_on_cifs_the_file_is_not_open_when_it_is_replaced(tmp_path, monkeypatch, remote):
    def rename(old, new, *, real=os.rename, **folders):
        for fd in os.listdir("/proc/self/fd"):
            with suppress(FileNotFoundError):
                assert os.readlink(f"/proc/self/fd/{fd}") != str(tmp_path / new)
        real(old, new, **folders)

    path = write(tmp_path / "f.safe", OLD)
    monkeypatch.setattr(os, "rename", rename)
    edit(path)


def test_on_nfs_a_rename_that_is_done_but_reported_as_failed_loses_nothing(tmp_path, monkeypatch, remote):
    def rename(*names, real=os.rename, **folders):
        real(*names, **folders)
        monkeypatch.setattr(os, "rename", real)
        refuse(errno.ENOENT)()

    path = write(tmp_path / "f.safe", OLD)
    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(safe.Conflict):
        edit(path)
    assert read(path) == b"new" + OLD[3:]


def test_a_journal_that_another_machine_may_be_writing_is_left_alone(tmp_path, remote):
    path = write(tmp_path / "f.safe", OLD)
    (tmp_path / journal_name("f.safe")).write_bytes(b"sixfs-journal\n")
    assert read(path) == OLD and len(os.listdir(tmp_path)) == 2


def test_a_lock_file_keeps_out_every_spelling_of_the_name(folder):
    order = []

    def second():
        with lockfiles.lock_file(folder, "F.safe"):
            order.append("second")

    with lockfiles.lock_file(folder, "f.safe"):
        (waiter := threading.Thread(target=second)).start()
        waiter.join(0.3)
        order.append("first")
    waiter.join()
    assert (order, os.listdir(folder)) == (["first", "second"], [])


def test_a_lock_file_that_a_crash_left_is_broken(tmp_path, monkeypatch, remote):
    monkeypatch.setattr(lockfiles, "STALE_AFTER", 0.1)
    path = write(tmp_path / "f.safe", OLD)
    (tmp_path / lock_name("f.safe")).touch()
    edit(path)


@pytest.mark.parametrize(
    "step", [2 * 10**9, 10**9, 10**7, 100, 1], ids=["vfat", "sftp", "exfat", "ntfs", "ext4"]
)
def test_the_probe_finds_the_step_of_times_and_leaves_nothing(folder, monkeypatch, remote, step):
    monkeypatch.setattr(os, "utime", lambda fd, ns, real=os.utime: real(fd, ns=(0, ns[1] - ns[1] % step)))
    found = probed(folder)
    assert (found.time_step_ns, found.no_safe_save, os.listdir(folder)) == (step, None, [])


@pytest.mark.parametrize(
    ("call", "code", "is_refused"),
    [("pwrite", errno.ESPIPE, True), ("rename", errno.EPERM, True), ("pwrite", errno.ENOSPC, False)],
)
def test_a_source_is_read_only_for_what_it_lacks_and_not_for_being_full(
    folder, monkeypatch, remote, call, code, is_refused
):
    monkeypatch.setattr(os, call, refuse(code))
    assert (bool(probed(folder).no_safe_save), os.listdir(folder)) == (is_refused, [])
