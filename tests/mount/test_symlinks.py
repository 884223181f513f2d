"""A symlink in a writable mount never leads into the source, where a write would not be encrypted."""

import errno
import os

import pytest

from tests.mount.mounted import fails_with, needs_root
from tests.programs import run, sixfs


@pytest.fixture
def mounted(mount, source, key, tmp_path):
    (source / "d").mkdir()
    (source / "up").symlink_to("..")
    (source / "top").symlink_to("/")
    (tmp_path / "outside").symlink_to("source")
    return mount(source, *key, at=tmp_path / "mount")


def test_every_way_into_the_source_is_refused_when_made_and_when_followed(mounted, source):
    targets = [
        "../source/leak",
        f"{source}/leak",
        f"{source}/d/../leak",
        "d/../../source/leak",
        "../outside/leak",
    ]
    targets += [
        "up/source/leak",
        f"top{source}/leak",
        f"/proc/self/root{source}/leak",
        "/proc/self/cwd/source/leak",
        "/proc/self/cwd",
    ]
    for number, target in enumerate(targets):
        with fails_with(errno.EACCES):
            (mounted / "made").symlink_to(target)
        (source / f"planted{number}").symlink_to(target)
        (source / f"chain{number}").symlink_to(f"planted{number}")
        for name in (f"planted{number}", f"chain{number}"):
            with fails_with(errno.EACCES):
                (mounted / name).write_text("secret")
            (mounted / name).lstat()
        (mounted / f"planted{number}").unlink()
    assert not (source / "leak").exists() and "a symlink into the source" in mounted.status()


def test_a_link_is_judged_where_it_lies_now(mounted, source):
    (mounted / "d" / "link").symlink_to("../source/leak")
    (mounted / "d" / "link").rename(mounted / "link")
    with fails_with(errno.EACCES):
        (mounted / "link").write_text("secret")


def test_a_link_through_another_mount_is_refused(mounted, mount, source):
    (source / "second").symlink_to(source / "leak")
    (source / "first").symlink_to(mount(source, "--read-only") / "second")
    with fails_with(errno.EACCES):
        (mounted / "first").write_text("secret")


def test_a_link_in_an_archive_and_one_through_a_bind_mount_are_refused(mounted, source, tmp_path):
    needs_root()
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree" / "link").symlink_to(source / "leak")
    sixfs("pack", tmp_path / "tree", "-o", source / "x.6cy")
    (source / "bound").symlink_to(tmp_path / "tree" / "leak")
    run("mount", "--bind", source, tmp_path / "tree")
    try:
        for name in ("x.6cy/link", "bound"):
            with fails_with(errno.EACCES):
                (mounted / name).write_text("secret")
    finally:
        run("umount", tmp_path / "tree")


def test_other_links_work_and_a_read_only_mount_shows_them_all(mounted, mount, source, key, tmp_path):
    targets = [
        "d",
        "no/where",
        "../mount/d",
        str(mounted / "d"),
        "/etc/hostname",
        "../elsewhere",
        "loop7/x",
        "loop7",
    ]
    for number, target in enumerate(targets):
        (mounted / f"loop{number}").symlink_to(target)
        assert os.readlink(mounted / f"loop{number}") == target
    (source / "inside").symlink_to(source / "d")
    assert os.readlink(mount(source, "--read-only") / "inside") == str(source / "d")


def test_over_its_own_source_a_link_leads_into_the_mount(mount, source, key):
    mounted = mount(source, *key, at=source)
    (mounted / "link").symlink_to(source / "file")
    (mounted / "link").write_text("secret")
    mounted.unmount()
    assert sorted(os.listdir(source)) == ["file.safe", "link"]


def test_a_link_to_a_folder_above_the_source_is_refused_and_one_beside_it_is_not(mounted, source, tmp_path):
    for target in ("..", "/", tmp_path, tmp_path.parent, "d/../.."):
        with fails_with(errno.EACCES):
            (mounted / "made").symlink_to(target)
    with fails_with(errno.EACCES):
        (mounted / "up" / "source" / "leak").write_text("secret")
    (tmp_path / "beside").mkdir()
    (mounted / "made").symlink_to("../beside")
    assert os.listdir(mounted / "made") == [] and not (source / "leak").exists()
