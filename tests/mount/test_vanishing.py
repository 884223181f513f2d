"""An open file keeps working, whatever happens to its name or its folder, in the mount or in the source."""

import os
import shutil
import time

import pytest

from tests.mount.mounted import eventually
from tests.programs import DATA
from tests.safe_samples import BLOCK, OUR_KEYRING, noise, read, write
from tests.sources import MATRIX

OLD, MORE = noise(10 * BLOCK), noise(3 << 20, 1)
EVERYWHERE = pytest.mark.parametrize("disk", [*MATRIX, "rclone"], indirect=True)


def uncached(file):
    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return os.pread(file.fileno(), 1 << 25, 0)


def stored_files(folder):
    return {str(path.relative_to(folder)): read(path, OUR_KEYRING) for path in folder.rglob("*.safe")}


def recreated(top):
    """As git does when it switches branches."""
    kept = (top / "d/f.safe").read_bytes()
    shutil.rmtree(top)
    (top / "d").mkdir(parents=True)
    (top / "d/f.safe").write_bytes(kept)


def swapped(top):
    top.rename(top.with_name("old"))
    shutil.copytree(top.with_name("old"), top)


def moved_out(top):
    top.rename(top.parent.with_name("trash"))


@pytest.mark.parametrize("edit", [b"my edit", MORE], ids=["small", "staged"])
@pytest.mark.parametrize("change", [recreated, swapped, moved_out, shutil.rmtree])
def test_an_edit_is_saved_under_its_path_after_its_folder_has_gone(mount, source, key, change, edit):
    (source / "top/d").mkdir(parents=True)
    write(source / "top/d/f.safe", OLD)
    mounted = mount(source, *key)
    with open(mounted / "top/d/f", "r+b", buffering=0) as file, open(mounted / "top/d/new", "wb") as new:
        change(source / "top")
        file.truncate(5)
        os.pwrite(file.fileno(), edit, 5)
        new.write(edit)
        assert uncached(file) == OLD[:5] + edit
    assert stored_files(source / "top") == {"d/f.safe": OLD[:5] + edit, "d/new.safe": edit}
    assert (mounted / "top/d/f").read_bytes() == OLD[:5] + edit


@pytest.mark.parametrize("disk", ["exfat", "ntfs", "sshfs", "rclone"], indirect=True)
@pytest.mark.parametrize("is_recreated", [True, False])
def test_on_any_disk_an_edit_outlives_its_folder(disk, mount, source, key, is_recreated):
    (source / "d").mkdir()
    before = write(source / "d/f.safe", OLD).read_bytes()
    mounted, folder = mount(source, *key), (disk.behind if disk.kind == "sshfs" else source) / "d"
    with open(mounted / "d/f", "ab", buffering=0) as file, open(mounted / "d/new", "wb", buffering=0) as new:
        file.write(MORE)
        new.write(b"new")
        shutil.rmtree(folder, ignore_errors=True)  # a FUSE source keeps a folder that has open files
        if is_recreated:
            folder.mkdir(exist_ok=True)
            (folder / "f.safe").write_bytes(before)
        time.sleep(1.1)  # until the kernel has forgotten what it knew of the source
        file.write(b"end")
    mounted.unmount()
    assert sorted(stored_files(folder.parent).values(), key=len)[-1] == OLD + MORE + b"end"
    assert b"new" in stored_files(folder.parent).values()


def test_an_edit_follows_a_folder_that_is_renamed_in_the_source(mount, source, key):
    (source / "d").mkdir()
    write(source / "d/f.safe", b"old")
    with open(mount(source, *key) / "d/f", "ab") as file:
        file.write(b" and new")
        (source / "d").rename(source / "e")
    assert stored_files(source) == {"e/f.safe": b"old and new"}


@pytest.mark.parametrize("taker", ["file", "symlink"])
def test_if_the_folders_name_is_taken_the_edit_is_kept_above_it(mount, source, key, tmp_path, taker):
    (source / "d").mkdir()
    write(source / "d/f.safe", b"old")
    mounted = mount(source, *key)
    with open(mounted / "d/f", "ab") as file:
        file.write(b" and new")
        shutil.rmtree(source / "d")
        (source / "d").touch() if taker == "file" else (source / "d").symlink_to(tmp_path)
    [copy] = source.glob("f (conflict *")
    assert (
        read(copy) == b"old and new" and f"took its folder; your edits are in {copy.stem}" in mounted.status()
    )


@pytest.mark.parametrize("is_recreated", [True, False])
def test_a_single_file_is_saved_after_its_own_folder_has_gone(mount, source, key, is_recreated):
    before = write(source / "f.safe", b"old").read_bytes()
    mounted = mount(source / "f.safe", *key)
    with open(mounted / "f", "ab") as file:
        file.write(b" and new")
        shutil.rmtree(source)
        if is_recreated:
            source.mkdir()
            (source / "f.safe").write_bytes(before)
    assert (mounted / "f").read_bytes() == read(source / "f.safe") == b"old and new"


def test_a_mount_goes_on_in_a_source_folder_that_was_made_again(mount, source, key):
    mounted = mount(source, *key)
    source.rmdir()
    source.mkdir()
    write(source / "f.safe", b"text")
    assert eventually((mounted / "f").exists)


@EVERYWHERE
@pytest.mark.parametrize("size", [100, 9 << 20])
def test_a_file_that_is_deleted_or_replaced_in_the_mount_stays_readable(disk, mount, source, key, size):
    data = noise(size)
    for name in ("deleted", "replaced"):
        write(source / f"{name}.safe", data)
    (source / "plain").write_bytes(data)
    mounted = mount(source, *key)
    (mounted / "new").write_text("new")
    with (
        open(mounted / "deleted", "rb") as deleted,
        open(mounted / "replaced", "rb") as replaced,
        open(mounted / "plain", "rb") as plain,
    ):
        (mounted / "deleted").unlink()
        (mounted / "plain").unlink()
        (mounted / "new").rename(mounted / "replaced")
        assert mounted.names() == ["replaced"]
        assert uncached(deleted) == uncached(replaced) == uncached(plain) == data


@EVERYWHERE
def test_a_deleted_file_can_be_written_after_its_folder_has_gone_too(disk, mount, source, key):
    mounted = mount(source, *key)
    (mounted / "d").mkdir()
    (mounted / "d/old").write_bytes(OLD)
    with (
        open(mounted / "d/old", "a+b", buffering=0) as old,
        open(mounted / "d/new", "w+b", buffering=0) as new,
    ):
        for file in (old, new):
            file.write(MORE)
        shutil.rmtree(mounted / "d", ignore_errors=disk.kind == "ntfs")  # which keeps a folder for open files
        for file in (old, new):
            file.write(MORE)
            os.fsync(file.fileno())
        assert (uncached(old), uncached(new)) == (OLD + 2 * MORE, 2 * MORE)
    mounted.unmount()
    eventually(lambda: [path.name for path in source.rglob("*")] == ["d"] * (disk.kind == "ntfs"))


@EVERYWHERE
@pytest.mark.parametrize("fate", ["deleted", "replaced"])
def test_a_reader_keeps_its_version_when_the_source_loses_it(disk, mount, source, key, tmp_path, fate):
    write(source / "f.safe", OLD)
    (source / "plain").write_bytes(OLD)
    shutil.copyfile(DATA / "slz/x86.slz", source / "s.slz")
    expected = [OLD, OLD, (mount(DATA / "slz/x86.slz") / "x86").read_bytes()]
    mounted, folder = mount(source, *key), disk.behind if disk.kind == "sshfs" else source
    with (
        open(mounted / "f", "rb") as f,
        open(mounted / "plain", "rb") as plain,
        open(mounted / "s", "rb") as s,
    ):
        for name in ("f.safe", "plain", "s.slz"):
            if fate == "deleted":
                (folder / name).unlink()
            else:
                write(folder / name, b"another")
                (source / name).read_bytes()  # which fills the kernel's cache of the source
        time.sleep(1.1)
        assert [uncached(file) for file in (f, plain, s)] == expected
