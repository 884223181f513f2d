import errno
import fcntl
import os

import pytest

from formats.storage.capabilities import POSIX
from formats.storage.leftovers import sweep
from formats.storage.pending import created
from formats.storage.syscalls import parent_of


@pytest.fixture(params=["O_TMPFILE", "no O_TMPFILE"])
def folder(request, tmp_path, monkeypatch):
    def refusing(path, flags, *rest, real=os.open, **options):
        if flags & os.O_TMPFILE == os.O_TMPFILE:
            raise OSError(errno.EOPNOTSUPP, "not on this filesystem")
        return real(path, flags, *rest, **options)

    if request.param == "no O_TMPFILE":
        monkeypatch.setattr(os, "open", refusing)
    return tmp_path


def sweep_all(folder):
    with parent_of(folder / "any") as (dir_fd, _):
        for name in os.listdir(folder):
            sweep(dir_fd, name, POSIX)


@pytest.mark.parametrize("moment", range(4))
def test_a_sweep_just_before_any_lock_or_rename_spares_a_file_in_the_making(folder, monkeypatch, moment):
    steps = []

    def preceded(real):
        def step(*arguments, **options):
            steps.append(real)
            if len(steps) == moment + 1:
                sweep_all(folder)
            return real(*arguments, **options)

        return step

    (folder / "file").write_bytes(b"old")
    for module, name in [(fcntl, "flock"), (os, "link"), (os, "rename")]:
        monkeypatch.setattr(module, name, preceded(getattr(module, name)))
    with created(folder / "file", overwrite=True) as file:
        file.write(b"new")
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"file": b"new"}


def test_a_sweep_removes_only_what_a_dead_writer_left(tmp_path):
    for name in (".sixfs-0123456789abcdef.tmp", ".sixfs-notes.tmp"):
        (tmp_path / name).touch()
    sweep_all(tmp_path)
    assert os.listdir(tmp_path) == [".sixfs-notes.tmp"]
