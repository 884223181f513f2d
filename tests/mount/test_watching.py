"""On a local disk the kernel answers by itself, and still hears of what other programs change."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.formats.sixcy.samples import packed
from tests.mount.mounted import eventually, needs_root
from tests.programs import run
from tests.safe_samples import write

SECOND = 1.5
"""A second, and what a busy machine adds to it."""


def state(folder):
    return {
        str(path.relative_to(folder)): path.is_file() and path.stat().st_size for path in folder.rglob("*")
    }


def answered_by_the_kernel(mounted, look):
    """Whether `look` returns while the daemon is stopped, long after the kernel last asked."""
    run("sh", "-c", look, cwd=mounted)
    time.sleep(SECOND)
    mounted.signal(signal.SIGSTOP)
    with subprocess.Popen(["sh", "-c", f'cd "$0"; {look}', mounted], start_new_session=True) as program:
        try:
            return program.wait(3) == 0
        except subprocess.TimeoutExpired:
            return False
        finally:
            mounted.signal(signal.SIGCONT)


@pytest.fixture
def source(source):
    (source / "d/e").mkdir(parents=True)
    write(source / "d/e/f.safe", b"text")
    (source / "d/a.6cy").write_bytes(packed({"in/side": b"member"}))
    return source


def test_a_second_stat_or_miss_sends_no_request(mount, source, key):
    look = "test -s d/e/f -a -d d/e -a -s d/a.6cy/in/side -a ! -e d/gone -a ! -e d/a.6cy/in/gone"
    assert answered_by_the_kernel(mount(source, *key), look)


@pytest.mark.parametrize("options", [(), ("--write",)])
def test_nor_does_it_in_a_mounted_archive(mount, source, options):
    assert answered_by_the_kernel(mount(source / "d/a.6cy", *options), "test -s in/side -a ! -e in/gone")


@pytest.mark.parametrize("disk", ["exfat", "sshfs"], indirect=True)
def test_a_source_that_cannot_be_watched_is_asked_again(disk, mount, source, key):
    assert not answered_by_the_kernel(mount(source, *key), "test -s d/e/f")


def change_everything(source):
    write(source / "d/e/f.safe", b"longer text")
    write(source / "d/gone.safe", b"back")
    (source / "d/a.6cy").write_bytes(packed({"out": b"1"}))
    return {"d": False, "d/e": False, "d/e/f": 11, "d/gone": 4, "d/a.6cy": False, "d/a.6cy/out": 1}


def shows(mounted, expected):
    """Names come first, since a listing would tell the kernel of the changes."""
    sizes = {name: (mounted / name).is_file() and (mounted / name).stat().st_size for name in expected}
    return sizes == expected and not (mounted / "d/a.6cy/in").exists() and state(mounted.path) == expected


@pytest.mark.parametrize(
    "code",
    [
        "",
        "from sixfs.stores.disk import watching; watching._most_watches = lambda: 2",
        "import inotify_simple, os; inotify_simple.INotify = lambda **how: os.open('/' * 5000, 0)",
    ],
    ids=["watched", "too few watches", "no inotify"],
)
def test_another_programs_changes_show_within_a_second(mount, source, key, code):
    mounted = mount.after(code, source, *key)
    assert "d/a.6cy/in/side" in state(mounted.path) and not (mounted / "d/gone").exists()
    expected = change_everything(source)
    time.sleep(SECOND)
    assert shows(mounted, expected)


def test_changes_whose_events_were_lost_show_too(mount, source, key):
    mounted = mount(source, *key)
    assert "d/a.6cy/in/side" in state(mounted.path) and not (mounted / "d/gone").exists()
    mounted.signal(signal.SIGSTOP)
    for _ in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
        (source / "churn").mkdir()
        (source / "churn").rmdir()
    expected = change_everything(source)
    mounted.signal(signal.SIGCONT)
    time.sleep(SECOND)
    assert shows(mounted, expected) and answered_by_the_kernel(mounted, "test -s d/e/f")


def test_a_filesystem_that_is_mounted_in_the_source_shows(mount, source, key):
    needs_root()
    mounted = mount(source, *key)
    assert (mounted / "d/e/f").exists()
    run("mount", "-t", "tmpfs", "none", source / "d/e")
    try:
        (source / "d/e/other").touch()
        eventually(lambda: not (mounted / "d/e/f").exists() and (mounted / "d/e/other").exists(), SECOND)
    finally:
        run("umount", "--lazy", source / "d/e")
    eventually((mounted / "d/e/f").exists, SECOND)


def test_a_mount_beside_an_archive_costs_none_of_the_kernels_answers(mount, source):
    needs_root()
    mounted = mount(source / "d/a.6cy")
    mount.callback(run, "umount", "--lazy", source / "d/e")
    look = f"test -s in/side && {{ mountpoint -q {source}/d/e || mount -t tmpfs none {source}/d/e; }}"
    assert answered_by_the_kernel(mounted, look)


def test_a_shell_keeps_its_folder_when_the_archive_changes(mount, source):
    mounted = mount(source / "d/a.6cy")
    folder = os.open(mounted / "in", os.O_RDONLY)
    (source / "d/a.6cy").write_bytes(packed({"in/other": b""}))
    time.sleep(SECOND)
    assert (os.readlink(f"/proc/self/fd/{folder}"), os.listdir(folder)) == (str(mounted / "in"), ["other"])
    os.close(folder)


def test_beyond_the_bound_the_kernel_forgets_all_but_what_is_in_use(mount, source, key):
    for number in range(100):
        (source / f"many/{number}").mkdir(parents=True)
        for name in range(20):
            (source / f"many/{number}/{name}").touch()
    mounted = mount.after("from sixfs.fuse.inodes import Inodes; Inodes.most = 67", source, *key)
    with (
        open(mounted / "d/e/f", "rb") as file,
        subprocess.Popen(
            ["sh", "-c", "read line; /bin/pwd"], cwd=mounted / "many/7", stdin=-1, stdout=-1
        ) as shell,
    ):
        numbers = {path: path.stat().st_ino for path in mounted.path.rglob("*")}
        eventually(lambda: mounted.report()["inodes"] <= 52)
        assert os.readlink(f"/proc/self/fd/{file.fileno()}") == str(mounted / "d/e/f")
        assert shell.communicate(b"\n")[0].decode().strip() == str(mounted / "many/7")
    assert {path: path.stat().st_ino for path in numbers} == numbers


def test_the_listing_of_one_large_folder_stays_within_the_bound(mount, source, key):
    names = {f"file-{number}" for number in range(3000)}
    for name in names:
        (source / name).write_text(name)
    mounted = mount.after(
        "from sixfs.fuse import inodes, notices; inodes.Inodes.most = 100; notices.PAUSE = 60", source, *key
    )
    assert set(os.listdir(mounted.path)) >= names
    assert mounted.report()["inodes"] <= 102
    assert all((mounted / name).read_text() == name for name in names)
