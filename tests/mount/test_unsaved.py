"""What is not saved yet gets saved, and what could not be saved is heard of."""

import errno
import json
import os
import subprocess
import time
from contextlib import suppress

import pytest

from tests.mount.mounted import eventually, fails_with
from tests.programs import SIXFS, run, sixfs
from tests.safe_samples import OUR_KEYRING, read, write
from tests.sources import disk_of


@pytest.fixture(params=["ext4", "exfat", "ntfs"])
def small_disk(request, tmp_path):
    with disk_of(request.param, tmp_path, size="8M") as disk:
        yield disk.path


def fill(folder):
    """It starts no program, since an exec would flush the files that the test has open."""
    for name in ("ballast", "crumbs", "dust"):  # after a sync, ext4 has blocks to spare again
        with suppress(OSError), open(folder / name, "wb", buffering=0) as file:
            with fails_with(errno.ENOSPC):
                while True:
                    file.write(bytes(1024))
            os.fsync(file.fileno())


def test_on_a_full_disk_an_open_for_writing_fails_and_reading_and_deleting_work(small_disk, mount, key):
    write(small_disk / "log.safe", b"first\n")
    fill(small_disk)
    mounted = mount(small_disk, *key)
    for script in ("echo 42 > new", "echo second >> log", "echo second > log"):
        assert b"No space left" in run("sh", "-c", script, cwd=mounted, code=2).stderr
    assert (mounted / "log").read_text() == "first\n"
    (mounted / "ballast").unlink()
    eventually(lambda: not run("sh", "-c", "echo second >> log", cwd=mounted, code=None).returncode)
    mounted.unmount()
    assert read(small_disk / "log.safe") == b"first\nsecond\n"


def test_unmount_and_status_name_each_file_whose_last_save_failed(small_disk, mount, key):
    for name in ("a", "mended", "deleted"):
        write(small_disk / f"{name}.safe", b"old")
    mounted = mount(small_disk, *key)
    descriptors = [
        os.open(mounted / name, os.O_CREAT | os.O_WRONLY) for name in ("a", "b\x9b", "mended", "deleted")
    ]
    fill(small_disk)
    for fd in descriptors:
        os.write(fd, bytes(200_000))
        with fails_with(errno.ENOSPC):
            os.close(fd)
    (mounted / "ballast").unlink()
    (mounted / "deleted").unlink()
    (mounted / "mended").write_text("new")
    for number in range(250):  # more routine lines than the status keeps
        with fails_with(errno.EPERM):
            (mounted / f".sixfs-{number:016}.tmp").mkdir()
    [report] = json.loads(sixfs("status", "--json", mounted).stdout)
    assert [problem["path"] for problem in report["failed_saves"]] == ["a", "b\x9b"]
    _, apart = mounted.status().split("NOT SAVED")
    assert apart.count("No space left on device") == 2 and "tmp" not in apart
    mounted.unmount(unsaved=["a", "b\\u009b"])
    assert read(small_disk / "a.safe") == b"old"


def test_a_save_that_fails_while_the_mount_ends_is_named_too(small_disk, mount, key):
    write(small_disk / "f.safe", b"old")
    script = """if True:
        import time
        from sixfs.vfs.files import OpenFile, may_block
        end = OpenFile.end_rewrite
        OpenFile.end_rewrite = lambda self: (may_block(), time.sleep(2), end(self))
    """
    mounted = mount.after(script, small_disk, *key, stderr=subprocess.PIPE)
    with open(mounted / "f", "wb"):  # a file that is only emptied is saved after its last close
        fill(small_disk)
    assert mounted.report()["failed_saves"] == []
    mounted.unmount(unsaved=["f"])
    assert mounted.daemon.wait(30) == 1 and b"f: not saved" in mounted.daemon.stderr.read()


def test_sixfs_edit_fails_if_the_editors_save_did(small_disk, key):
    stored = write(small_disk / "f.safe", b"old")
    editor = 'save() { head -c 9000000 /dev/zero > "$1"; true; }; save'
    said = run(SIXFS, "edit", stored, *key, env=os.environ | {"EDITOR": editor}, code=1).stderr
    assert b"f: not saved: No space left" in said and read(stored) == b"old"


def test_files_that_stay_open_outlive_a_crash_unless_they_are_half_rewritten(disk, mount, source, key):
    for name in ("appended", "rewritten", "rotated", "cut"):
        write(source / f"{name}.safe", b"old\n")
    mounted = mount(source, *key)
    (mounted / "rotated").rename(mounted / "rotated.1")
    names = {"new": 0, "appended": 0, "rotated": 0, "cut": 0, "rewritten": os.O_TRUNC}
    descriptors = [os.open(mounted / n, os.O_CREAT | os.O_WRONLY | os.O_APPEND | f) for n, f in names.items()]
    open(mounted / "cut", "wb").close()  # as logrotate's copytruncate
    expected = {"new": b"line\n", "appended": b"old\nline\n", "rotated": b"line\n", "cut": b"line\n"}
    for fd in descriptors:
        os.write(fd, b"line\n")
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)  # the kernel hands the data over

    def stored():
        with suppress(FileNotFoundError):  # not saved yet, or exFAT or NTFS is amid the rename of a save
            return {name: read(disk.behind / f"{name}.safe", OUR_KEYRING) for name in expected}

    eventually(lambda: stored() == expected, within=60)
    time.sleep(1)
    mounted.kill()
    for fd in descriptors:
        with fails_with(errno.ENOTCONN):
            os.close(fd)
    assert (stored(), read(source / "rewritten.safe")) == (expected, b"old\n")
