"""A daemon that is killed, and a disk that is full."""

import errno
import itertools
import os
import random
import threading
import time
from contextlib import suppress

import pytest

from tests.formats.sixcy import samples
from tests.mount.mounted import eventually, fails_with, needs_root, sync
from tests.programs import run, sixfs
from tests.safe_samples import BLOCK, CONFIGS, noise, read, write

BASE = noise(40 * BLOCK)


def version(number):
    """The number stands in three blocks, so that a mixture of versions shows."""
    stamp = b"%08d" % number
    return stamp + BASE[8 : 20 * BLOCK] + stamp + BASE[20 * BLOCK :] + stamp * (1 + number % 3 * 1000)


def in_place(path, data):
    with open(path, "r+b") as file:
        file.write(data)
        file.truncate()


def by_renaming(path, data):
    path.with_suffix(".new").unlink(missing_ok=True)  # an earlier kill may have left it
    path.with_suffix(".new").write_bytes(data)
    path.with_suffix(".new").rename(path)


def keep_saving(path, save, saved):
    with suppress(OSError):
        for number in itertools.count(saved[path.name] + 1):
            save(path, version(number))
            saved[path.name] = number


def kill_under_load(mounted, saves, saved, chance):
    total = sum(saved.values())
    writers = [threading.Thread(target=keep_saving, args=(mounted / n, s, saved)) for n, s in saves.items()]
    for writer in writers:
        writer.start()
    eventually(lambda: sum(saved.values()) > total + 8, within=60)
    time.sleep(chance.uniform(0, 0.2))
    mounted.kill()
    for writer in writers:
        writer.join()


def test_after_kill_9_under_load_each_file_is_its_last_version_or_the_next(mount, source, key, tmp_path):
    saves = {f"{name}-{save.__name__}": save for name in CONFIGS for save in (in_place, by_renaming)}
    for name in saves:
        write(source / f"{name}.safe", version(0), CONFIGS[name.rpartition("-")[0]])
    saved, chance = dict.fromkeys(saves, 0), random.Random(0)
    for _ in range(8):
        mounted = mount(source, *key, at=tmp_path / "mount")  # on top of the dead one, which it clears
        for name in saves:
            data = (mounted / name).read_bytes()
            assert data in (version(saved[name]), version(saved[name] + 1))
            assert read(source / f"{name}.safe") == data
            saved[name] = int(data[:8])
        kill_under_load(mounted, saves, saved, chance)
    mounted = mount(source, *key, at=tmp_path / "mount")
    assert set(saves) <= set(mounted.names())
    mounted.unmount()
    sixfs("verify", *key, *source.iterdir())


def test_after_kill_9_under_load_an_archive_is_a_commit_with_all_that_was_synced(mount, source, tmp_path):
    def synced(save):
        return lambda path, data: (save(path, data), sync(path))

    saves = {"a": synced(in_place), "b": synced(by_renaming), "not synced": in_place}
    archive, saved, chance = source / "a.6cy", dict.fromkeys(saves, 0), random.Random(0)
    archive.write_bytes(samples.packed(dict.fromkeys(saves, version(0)), chunk_size=BLOCK))
    for _ in range(5):
        left = samples.contents(archive.read_bytes())
        mounted = mount(archive, "--write", at=tmp_path / "mount")
        assert (
            samples.stored(archive)
            == left
            == {name: (mounted / name).read_bytes() for name in mounted.names()}
        )
        for name in saves:
            number = int(left[name][:8])
            assert left[name] == version(number)
            assert number <= saved[name] + 1 and (number >= saved[name] or name == "not synced")
            saved[name] = number
        kill_under_load(mounted, saves, saved, chance)
    mount(archive, "--write", at=tmp_path / "mount").unmount()
    sixfs("verify", archive)


@pytest.fixture
def small_disk(source):
    needs_root()
    run("mount", "-t", "tmpfs", "-o", "size=6m", "tmpfs", source)
    yield source
    run("umount", "--lazy", source)


def fill(folder, leaving):
    space = os.statvfs(folder)
    (folder / "ballast").write_bytes(bytes(space.f_bavail * space.f_frsize - leaving))


@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_a_full_disk_gives_enospc_and_the_old_version(small_disk, mount, key, config):
    stored = write(small_disk / "f.safe", BASE, config)
    mounted, before = mount(small_disk, *key), stored.read_bytes()

    def append():
        with open(mounted / "f", "ab") as file:
            file.write(noise(4 * BLOCK))

    def overwrite():
        with open(mounted / "f", "r+b", buffering=0) as file:
            file.write(noise(8 * BLOCK, 1))
            os.fsync(file.fileno())

    fill(small_disk, leaving=6 * BLOCK)  # room for the journal of the append, but not for the append too
    for edit in (
        append,
        overwrite,
        *(lambda n=n: (mounted / "f").write_bytes(noise(n, 2)) for n in (1 << 20, 16 << 20)),
    ):
        with fails_with(errno.ENOSPC):
            edit()
        assert (mounted / "f").read_bytes() == BASE
        assert stored.read_bytes() == before
    with fails_with(errno.ENOSPC):
        (mounted / "new").write_bytes(BASE)
    assert "f: No space left on device" in mounted.problems()
    (mounted / "ballast").unlink()
    append()
    mounted.unmount(unsaved=["new"])
    assert (read(stored), os.listdir(small_disk)) == (BASE + noise(4 * BLOCK), ["f.safe"])


def test_on_a_full_disk_a_rename_over_a_file_fails_and_keeps_both(small_disk, mount, key):
    stored, mounted = write(small_disk / "f.safe", BASE), mount(small_disk, *key)
    (mounted / "new").write_bytes(noise(len(BASE), 1))
    fill(small_disk, leaving=BLOCK)
    with fails_with(errno.ENOSPC):
        (mounted / "new").rename(mounted / "f")
    assert (read(stored), (mounted / "new").read_bytes()) == (BASE, noise(len(BASE), 1))
    mounted.unmount(unsaved=["f"])


def test_on_a_full_disk_a_write_to_an_archive_fails_and_all_before_it_is_committed(small_disk, mount):
    (archive := small_disk / "a.6cy").write_bytes(samples.packed({"f": BASE}))
    mounted = mount(archive, "--write")
    (mounted / "fits").write_bytes(noise(1 << 20, 1))
    (mounted / "shrinks").write_bytes(bytes(20 << 20))
    for name in ("f", "new"):
        with fails_with(errno.ENOSPC):
            (mounted / name).write_bytes(noise(8 << 20, 2))
    assert (mounted.names(), (mounted / "f").read_bytes()) == (["f", "fits", "shrinks"], BASE)
    mounted.unmount(unsaved=["f", "new"])
    assert samples.stored(archive) == {"f": BASE, "fits": noise(1 << 20, 1), "shrinks": bytes(20 << 20)}


@pytest.mark.parametrize("is_freed", [True, False])
def test_a_commit_that_finds_the_disk_full_is_reported_and_tried_again(small_disk, mount, is_freed):
    (archive := small_disk / "a.6cy").write_bytes(before := samples.packed({"f": b"old"}))
    mounted = mount(archive, "--write")
    with open(mounted / "f", "r+b", buffering=0) as file:
        file.write(BASE)
        fill(small_disk, leaving=BLOCK)
        with fails_with(errno.ENOSPC):
            os.fsync(file.fileno())
    assert "NOT SAVED" in mounted.status() and archive.read_bytes() == before
    if is_freed:
        (small_disk / "ballast").unlink()
    mounted.unmount(unsaved=[] if is_freed else ["."])
    assert samples.stored(archive) == {"f": BASE if is_freed else b"old"}
