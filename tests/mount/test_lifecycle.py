"""Mounting, unmounting, and the habits that people bring from other mounts."""

import errno
import json
import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from tests.mount.mounted import ALONE, fails_with, needs_root
from tests.programs import DATA, SIXFS, run, sixfs
from tests.safe_samples import read, write


@pytest.fixture
def archive(source):
    return Path(shutil.copy(DATA / "6cy" / "solid.6cy", source / "photos.6cy"))


def test_the_default_mount_point_lies_beside_the_source_and_goes_with_the_mount(mount, source, archive):
    first, second, folder = mount(archive, at=None), mount(archive, at=None), mount(source, at=None)
    assert [first.path, second.path] == [source / "photos", source / "photos (2)"]
    assert folder.path == source.with_name("source-mount")
    folder.unmount()
    first.unmount()
    run("fusermount3", "-u", second)
    assert second.has_ended(within=20)
    assert [path.name for path in source.parent.rglob("*")] == ["source", "photos.6cy"]


def test_a_mount_point_that_was_there_before_stays(mount, archive, tmp_path):
    (tmp_path / "mine").mkdir()
    mounted = mount(archive, at=tmp_path / "mine")
    assert b"mounted there already" in sixfs("mount", archive, mounted, code=1).stderr
    mounted.unmount()
    assert (tmp_path / "mine").is_dir()


@pytest.mark.parametrize(
    ("sample", "names"),
    [("6cy/empty_archive.6cy", []), ("slz/x86.slz", ["download"]), ("ntcf/empty.ntcf", ["count"])],
)
def test_a_single_source_is_recognised_by_its_magic_bytes(mount, source, sample, names):
    mounted = mount(shutil.copy(DATA / sample, source / "download"))
    assert set(names) <= set(mounted.names())
    with fails_with(errno.EROFS):
        (mounted / "new").touch()


@pytest.mark.parametrize(
    ("name", "code", "cause"),
    [
        ("absent", 1, "No such file"),
        ("text", 4, "not in any of the formats"),
        ("bad.ntcf", 4, ""),
        ("fifo.safe", 1, "regular"),
    ],
)
def test_a_bad_source_gives_one_line_and_leaves_nothing(source, name, code, cause):
    (source / "text").write_text("text")
    (source / "bad.ntcf").write_text("text")
    os.mkfifo(source / "fifo.safe")
    said = sixfs("mount", name, cwd=source, code=code).stderr.decode()
    assert said.startswith(f"sixfs: {name}: ") and cause in said and said.count("\n") == 1
    assert len(os.listdir(source)) == 3


def test_an_unknown_fuse_option_gives_one_line_and_leaves_nothing(source, archive):
    said = sixfs("mount", archive, "-o", "nonsense", code=1).stderr
    assert b"nonsense" in said and said.count(b"\n") == 1
    assert os.listdir(source) == ["photos.6cy"]


def test_without_fuse_mount_says_what_to_install_and_the_rest_works(archive):
    bare = os.environ | {"PATH": "/nowhere"}
    assert b"install the package fuse3" in sixfs("mount", archive, env=bare, code=1).stderr
    assert sixfs("verify", archive, env=bare).stdout.endswith(b": ok\n")


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP])
def test_a_signal_leaves_no_file_half_written_and_unmounts(mount, source, key, tmp_path, number):
    edited, emptied = write(source / "edited.safe", b"old text"), write(source / "emptied.safe", b"kept")
    command = [SIXFS, "mount", "-f", source, tmp_path / "mount", *key]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as daemon:
        mounted = mount.adopt(daemon.stdout.readline().decode().strip())
        descriptors = (
            os.open(mounted / "edited", os.O_WRONLY),
            os.open(mounted / "emptied", os.O_WRONLY | os.O_TRUNC),
        )
        os.write(descriptors[0], b"new")
        daemon.send_signal(number)
        assert daemon.wait(30) == 1 and b"the last save of 2 files had failed" in daemon.stderr.read()
    for fd in descriptors:
        with fails_with(errno.ENOTCONN):
            os.close(fd)
    (copy,) = source.glob("* (unfinished *")
    assert (read(edited), read(copy), read(emptied)) == (b"old text", b"new text", b"kept")
    assert not mounted.path.exists()


@pytest.mark.parametrize("command", ["fusermount3 -u", "fusermount3 -uz", "umount"])
def test_other_ways_to_unmount_lose_nothing(mount, source, key, command):
    stored, mounted = write(source / "f.safe", b"old"), mount(source, *key)
    other = write(source / "g.safe", b"old")
    run("sh", "-c", f'echo new > "$1/f" && : > "$1/g" && {command} "$1"', "sh", mounted)
    assert mounted.has_ended(within=20)
    assert (read(stored), read(other)) == (b"new\n", b"")


def test_unmounting_a_busy_mount_says_who_is_using_it(mount, archive):
    mounted = mount(archive)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, cwd=mounted) as user:
        assert f"in use by cat (process {user.pid})" in sixfs("unmount", mounted, code=1).stderr.decode()
    assert mounted.names()


def test_a_dead_mount_is_reported_and_cleared(mount, source, archive):
    mount(archive, at=None).kill()
    assert "dead" in sixfs("status", source / "photos").stdout.decode()
    again = mount(archive, at=None)
    assert again.path == source / "photos" and again.names()
    again.kill()
    sixfs("unmount", f"{again}/")
    assert os.listdir(source) == ["photos.6cy"]
    assert b"not a sixfs mount" in sixfs("unmount", source, code=1).stderr


def test_idle_waits_until_nothing_is_open(mount, source):
    (source / "plain").touch()
    mounted = mount(source, "--idle", "3s")
    with open(mounted / "plain"):
        assert not mounted.has_ended(within=4.5)
    assert mounted.has_ended(within=20)


def test_status_lists_the_mounts(mount, source, key):
    mounted = mount(source, *key, "--read-only")
    assert f"{mounted}: {source}\n  read-only, process {mounted.pid}\n" in sixfs("status").stdout.decode()
    [report] = json.loads(sixfs("status", mounted / "anything", "--json").stdout)
    assert (report["pid"], report["source"], report["state"]) == (mounted.pid, str(source), "running")


@pytest.mark.parametrize("locale", ["C", "C.UTF-8"])
def test_any_bytes_can_be_in_the_paths_and_never_reach_a_terminal_live(mount, tmp_path, key, locale):
    odd = os.fsdecode(b"a b,ro\\040%41 \xc3\xa9\xff\x1b[31m\t'")
    (source := tmp_path / f"s{odd}").mkdir()
    (source / f"{odd}\n.safe").write_bytes(b"junk")
    environment = os.environ | {"LC_ALL": locale, "PYTHONCOERCECLOCALE": "0"}
    mounted = mount(source, *key, at=tmp_path / f"m{odd}", env=environment)
    (mounted / odd).write_text("text")
    with fails_with(errno.EIO):
        (mounted / f"{odd}\n").read_bytes()
    assert (source / f"{odd}.safe").exists()
    status = sixfs("status", mounted, env=environment).stdout.decode()
    assert status.count("a b,ro\\040%41 é\\xff\\x1b[31m\\x09'") == 3 and "\x1b" not in status
    sixfs("unmount", mounted, env=environment)


@pytest.mark.parametrize(
    "command", ["mount --fstab fstab $PWD/mount", "mount -t fuse.sixfs -o $3 source mount"]
)
def test_mount_8_and_an_fstab_line_work(source, key, tmp_path, command):
    """In namespaces of its own, where sixfs can be in /usr/local/sbin and nothing outlives the test."""
    needs_root()
    stored = write(source / "f.safe", b"old")
    (tmp_path / "mount").mkdir()
    options = f"noauto,nofail,x-gvfs-show,identity={key[1]},cache-size=16M,noatime,nodiratime,lazytime"
    (tmp_path / "fstab").write_text(f"{source} {tmp_path / 'mount'} fuse.sixfs {options} 0 0\n")
    script = f"""set -e
        mount -t tmpfs tmpfs /usr/local/sbin && ln -s "$1" /usr/local/sbin
        {command} && echo new > mount/f && grep -F "$2" /proc/mounts && umount mount"""
    line = run(*ALONE, "sh", "-c", script, "sh", SIXFS, tmp_path, options, cwd=tmp_path).stdout
    assert b"fuse.sixfs rw,nosuid,nodev,noatime" in line
    assert read(stored) == b"new\n"


FSTAB_OPTIONS = (
    "atime,diratime,nodiratime,relatime,norelatime,strictatime,nostrictatime,lazytime,nolazytime,iversion,"
    "noiversion,mand,nomand,silent,loud,sync,async,dirsync,exec,noexec,dev,nodev,suid,nosuid,symfollow,"
    "nosymfollow,owner,noowner,group,nogroup,user,user=alice,users,nousers,uhelper=udisks2,X-mount.mkdir,"
    "x-systemd.automount,comment=a,_netdev,defaults,nonempty"
)


def test_no_option_that_mount_8_knows_fails_a_mount_or_lets_in_a_setuid_program(mount, archive):
    mounted = mount(archive, "-o", FSTAB_OPTIONS)
    assert mounted.names() and "nosymfollow has no effect" in mounted.said
    options = run("findmnt", "-no", "OPTIONS", mounted).stdout.decode().split(",")
    assert {"nosuid", "nodev", "noexec"} <= set(options)


def test_the_daemon_can_leave_no_core_dump(mount, source, key):
    mounted = mount(source, *key)
    assert resource.prlimit(mounted.pid, resource.RLIMIT_CORE) == (0, 0)
