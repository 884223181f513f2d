import errno
import os

import pytest

from formats.paths import Descriptor
from sixfs.stores.disk.reclaiming import MOST_WAITING, Reclaimer


@pytest.fixture
def stalled(monkeypatch):
    """One whose thread never gets to close anything."""
    monkeypatch.setattr(Reclaimer, "_close_each", lambda self: None)
    return Reclaimer()


def held(folder):
    paths = [os.path.realpath(f"/proc/self/fd/{fd}") for fd in os.listdir("/proc/self/fd")]
    return [path for path in paths if path.startswith(f"{folder}/")]


def test_names_go_at_once_and_few_files_wait_to_be_freed(tmp_path, stalled):
    fd = Descriptor(os.open(tmp_path, os.O_RDONLY))
    for number in range(2 * MOST_WAITING):
        (tmp_path / str(number)).touch()
        stalled.delete(os.unlink, fd, str(number))
    assert os.listdir(tmp_path) == [] and len(held(tmp_path)) == MOST_WAITING
    stalled.catch_up()
    assert held(tmp_path) == []


@pytest.mark.parametrize(("name", "code"), [("full", errno.ENOTEMPTY), ("gone", errno.ENOENT)])
def test_a_refusal_is_passed_on(tmp_path, stalled, name, code):
    (tmp_path / "full/entry").mkdir(parents=True)
    fd = Descriptor(os.open(tmp_path, os.O_RDONLY))
    with pytest.raises(OSError, match=os.strerror(code)):
        stalled.delete(os.rmdir, fd, name)
    stalled.catch_up()
    assert held(tmp_path) == [] and (tmp_path / "full/entry").is_dir()
