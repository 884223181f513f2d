"""How a mirrored folder shows what is not a SAFE file, and names that are wanted twice."""

import errno
import os
import shutil

import pytest

from formats import slz
from tests.mount.mounted import fails_with
from tests.programs import DATA
from tests.safe_samples import read, write


def compress(path, data):
    with slz.create(path) as writer:
        writer.write(data)


@pytest.fixture
def colliding(mount, source, key):
    write(source / "x.txt.safe", b"safe")
    (source / "x.txt").write_bytes(b"plain")
    compress(source / "x.txt.slz", b"slz")
    return mount(source, *key)


def contents(mounted):
    return {name: (mounted / name).read_bytes() for name in mounted.names()}


def test_suffixes_match_in_any_letter_case(mount, source, key):
    write(source / "a.SaFe", b"a")
    compress(source / "b.SLZ", b"b")
    shutil.copy(DATA / "6cy" / "solid.6cy", source / "c.6CY")
    shutil.copy(DATA / "ntcf" / "empty.ntcf", source / "d.Ntcf")
    (source / ".safe").write_bytes(b"no stem")
    mounted = mount(source, *key)
    assert [(mounted / name).read_bytes() for name in ("a", "b", "d.Ntcf/count", ".safe")] == [
        b"a",
        b"b",
        b"0\n",
        b"no stem",
    ]
    assert (mounted / "c.6CY").is_dir()
    (mounted / "a").write_bytes(b"edited")
    assert read(source / "a.SaFe") == b"edited"


def test_the_order_is_safe_then_plain_then_slz(colliding):
    assert (colliding / "x (3).txt").read_bytes() == b"slz"
    assert contents(colliding) == {"x.txt": b"safe", "x (2).txt": b"plain", "x (3).txt": b"slz"}


def test_a_file_that_really_has_a_numbered_name_keeps_it(colliding, source):
    (source / "x (2).txt").write_bytes(b"real")
    assert contents(colliding) == {
        "x.txt": b"safe",
        "x (2).txt": b"real",
        "x (3).txt": b"plain",
        "x (4).txt": b"slz",
    }


def test_a_name_that_an_editor_frees_is_not_taken_by_a_file_that_collides_with_it(colliding, source):
    (colliding / "x.txt").rename(colliding / "x.txt~")
    assert colliding.names() == ["x (2).txt", "x (3).txt", "x.txt~"]
    (colliding / "x.txt").write_bytes(b"saved")
    assert (read(source / "x.txt.safe"), (source / "x.txt").read_bytes()) == (b"saved", b"plain")


def test_files_whose_names_collide_can_be_deleted_by_the_names_that_were_listed(colliding, source):
    for name in reversed(colliding.names()):
        (colliding / name).unlink()
    assert os.listdir(source) == []


@pytest.mark.parametrize("name", ["x (2).txt", "x (3).txt"])
def test_plain_and_slz_files_cannot_be_written_or_replaced(colliding, name):
    before = contents(colliding)
    assert not (colliding / name).stat().st_mode & 0o222
    with pytest.raises(OSError, match=r"Read-only|Permission denied"):
        (colliding / name).write_bytes(b"plaintext")
    with pytest.raises(OSError, match=r"Read-only|Permission denied"):
        os.truncate(colliding / name, 0)
    with fails_with(errno.EROFS):
        (colliding / "x.txt").rename(colliding / name)
    assert contents(colliding) == before


def test_a_renamed_file_keeps_its_kind(colliding, source):
    shutil.copy(DATA / "6cy" / "solid.6cy", source)
    (colliding / "x (3).txt").rename(colliding / "z")
    (colliding / "x (2).txt").rename(colliding / "y")
    (colliding / "solid.6cy").rename(colliding / "old.6cy")
    for old, new in [("y", "y.safe"), ("y", "y.6cy"), ("old.6cy", "old")]:
        with fails_with(errno.EPERM):
            (colliding / old).rename(colliding / new)
    assert sorted(os.listdir(source)) == ["old.6cy", "x.txt.safe", "y", "z.slz"]
    assert (colliding / "z").read_bytes() == b"slz"
    assert colliding.names("old.6cy")


def test_only_a_damaged_container_can_be_removed(mount, source, key):
    shutil.copy(DATA / "6cy" / "solid.6cy", source)
    (source / "bad.ntcf").write_bytes(b"junk")
    mounted = mount(source, *key)
    with fails_with(errno.EIO):
        mounted.names("bad.ntcf")
    (mounted / "bad.ntcf").rmdir()
    with fails_with(errno.EROFS):
        (mounted / "solid.6cy").rmdir()
    assert os.listdir(source) == ["solid.6cy"]


def test_a_folder_that_is_in_the_way_on_disk_is_never_replaced(mount, source, key):
    (source / "x.safe").mkdir()
    mounted = mount(source, *key)
    with fails_with(errno.EEXIST):
        (mounted / "x").touch()
    assert "x.safe is taken" in mounted.problems()[0]


def test_the_daemon_never_follows_a_symlink(mount, source, key, tmp_path):
    (source / "d").mkdir()
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "private").write_text("private")
    mounted = mount(source, *key)
    folder = os.open(mounted / "d", os.O_RDONLY)
    try:
        (source / "d").rmdir()
        (source / "d").symlink_to(tmp_path / "outside")
        for flags in (os.O_RDONLY, os.O_CREAT):
            with fails_with(errno.ENOTDIR):
                os.open("private", flags, dir_fd=folder)
    finally:
        os.close(folder)
    assert os.listdir(tmp_path / "outside") == ["private"]
