import os

import pytest

from formats.paths import Descriptor
from sixfs.stores.disk import descriptors
from sixfs.stores.disk.loops import LoopGuard


@pytest.fixture(params=["openat2", "an older kernel"])
def walk(request, tmp_path, monkeypatch):
    if request.param != "openat2":
        monkeypatch.setattr(descriptors, "open_beneath", lambda *arguments: None)
    root = Descriptor(os.open(tmp_path, os.O_RDONLY))

    def walk(path):
        fd = descriptors.walk(root, path.decode().split("/"), LoopGuard(list))
        assert not os.get_inheritable(fd)
        return os.listdir(fd)

    return walk


def test_a_walk_follows_no_symlink_at_any_step(tmp_path, walk):
    (tmp_path / "a/b/c").mkdir(parents=True)
    (tmp_path / "to-a").symlink_to("a")
    (tmp_path / "a/to-b").symlink_to("b")
    assert walk(b"a/b") == ["c"] and sorted(walk(b".")) == ["a", "to-a"]
    for path in (b"to-a/b", b"a/to-b"):
        with pytest.raises(NotADirectoryError):
            walk(path)
    with pytest.raises(FileNotFoundError):
        walk(b"a/gone")


def test_a_walk_goes_deeper_than_a_path_can(tmp_path, walk, monkeypatch):
    names = ["x" * 200] * 30
    monkeypatch.chdir(tmp_path)
    for name in [*names, "end"]:
        os.mkdir(name)
        os.chdir(name)
    assert walk("/".join(names).encode()) == ["end"]
