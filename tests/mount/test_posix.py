"""Entries that hold no data, name limits, disk usage and the trash."""

import errno
import os
import shutil
import socket
import stat

import pytest

from tests.mount.mounted import fails_with, needs_root
from tests.programs import DATA, run, sixfs
from tests.safe_samples import noise

KINDS = {"fifo": stat.S_IFIFO, "socket": stat.S_IFSOCK, "character": stat.S_IFCHR, "block": stat.S_IFBLK}


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
def test_a_special_file_is_made_changed_moved_and_deleted_as_it_is(mount, source, key, kind):
    needs_root()
    device = os.makedev(1, 3) if kind in (stat.S_IFCHR, stat.S_IFBLK) else 0
    mounted = mount(source, *key)
    os.mknod(mounted / "a.safe", kind | 0o600, device)
    os.chown(mounted / "a.safe", 7, 8)
    os.chmod(mounted / "a.safe", 0o640)
    os.utime(mounted / "a.safe", (5, 6))
    (mounted / "b").write_text("replaced")
    (mounted / "a.safe").rename(mounted / "b")
    for folder in (source, mounted.path, mount(source, *key).path):
        found = (folder / "b").stat()
        assert (found.st_mode, found.st_rdev, found.st_uid, found.st_mtime) == (kind | 0o640, device, 7, 6)
    (mounted / "c").write_text("replaces")
    (mounted / "c").rename(mounted / "b")
    assert os.listdir(source) == ["b.safe"]


def test_a_fifo_and_a_socket_carry_data_and_a_device_cannot_be_opened(mount, source, key, monkeypatch):
    needs_root()
    mounted = mount(source, *key)
    assert run("sh", "-c", "mkfifo p; echo text > p & cat p", cwd=mounted, timeout=20).stdout == b"text\n"
    with monkeypatch.context() as patch, socket.socket(socket.AF_UNIX) as server:
        patch.chdir(mounted)
        server.bind("s")
        server.listen()
        os.utime(source / "s")
        mounted.names()
        with socket.socket(socket.AF_UNIX) as client:
            client.connect("s")
    os.mknod(mounted / "null", stat.S_IFCHR | 0o666, os.makedev(1, 3))
    with fails_with(errno.EACCES):
        (mounted / "null").read_bytes()


def test_gpg_agent_starts_in_a_mount(mount, source, key, tmp_path_factory):
    mounted = mount(source, *key, at=tmp_path_factory.mktemp("g"))  # a socket's path must be short
    ask = "gpg-connect-agent --homedir . --no-autostart"
    script = f"cd {mounted}; test -S S.gpg-agent && {ask} 'getinfo version' /bye; {ask} killagent /bye"
    said = run("gpg-agent", "--homedir", mounted, "--daemon", "sh", "-c", script)
    assert said.stdout.startswith(b"D 2.")


@pytest.mark.parametrize("excess", [1, 6, 700])
def test_a_name_over_the_limit_gives_enametoolong_everywhere(mount, source, key, excess):
    shutil.copy(DATA / "6cy/solid.6cy", source)
    shutil.copy(DATA / "ntcf/empty.ntcf", source)
    mounted = mount(source, *key)
    (mounted / "f").touch()
    name = "n" * (os.pathconf(mounted, "PC_NAME_MAX") + excess)
    calls = [os.stat, os.mkdir, os.rmdir, os.unlink, os.mkfifo, os.readlink, lambda path: open(path, "w")]  # noqa: SIM115
    calls += [lambda path: os.symlink("f", path), (mounted / "f").rename, lambda path: os.truncate(path, 0)]
    for call in calls:
        with fails_with(errno.ENAMETOOLONG):
            call(mounted / name)
    for folder in ("solid.6cy", "empty.ntcf", "empty.ntcf/columns"):
        with fails_with(errno.ENAMETOOLONG):
            (mounted / folder / name).stat()


def test_an_entry_of_the_source_with_a_longer_name_stays_within_reach(mount, source, key):
    (source / ("n" * 255)).write_text("text")
    assert (mount(source, *key) / ("n" * 255)).read_text() == "text"


@pytest.mark.parametrize("option", ["-k", "--apparent-size"])
def test_du_counts_an_archives_members_and_not_the_archive_too(mount, source, tmp_path, option):
    (tmp_path / "f").write_bytes(noise(1 << 20))
    sixfs("pack", tmp_path / "f", "-o", source / "a.6cy")
    for path in (mount(source / "a.6cy"), mount(source) / "a.6cy"):
        assert run("du", "-sk", option, path).stdout.split()[0] == b"1024"


@pytest.mark.parametrize("sample", ["6cy/solid.6cy", "ntcf/empty.ntcf"])
def test_a_sound_container_is_deleted_by_way_of_the_trash(mount, source, key, home, sample):
    name = os.path.basename(shutil.copy(DATA / sample, source))
    mounted = mount(source, *key, at=home / "vault")
    with fails_with(errno.EROFS):
        (mounted / name).rmdir()
    assert "move it to the trash" in mounted.status()
    run("gio", "trash", mounted / name, env=os.environ | {"GIO_USE_VFS": "local"})
    trashed = f".Trash-{os.getuid()}/files/{name}"
    assert (source / trashed).read_bytes() == (DATA / sample).read_bytes()
    run("gio", "remove", mounted / trashed, env=os.environ | {"GIO_USE_VFS": "local"})
    assert not list(source.rglob(name))


def test_a_rename_over_a_file_of_the_same_content_changes_its_folders_time(mount, source, key):
    mounted = mount(source, *key)
    (mounted / "folder").mkdir()
    for name in ("copy", "folder/original"):
        (mounted / name).write_text("same")
    os.utime(mounted / "folder", (5, 5))
    (mounted / "copy").rename(mounted / "folder/original")
    assert (mounted / "folder").stat().st_mtime > 5
