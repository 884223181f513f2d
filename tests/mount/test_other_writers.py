"""Sync tools, second mounts and growing logs change the source underneath."""

import errno
import os
import shutil
import threading

import pytest

from formats import BytesSource
from tests.mount.mounted import eventually, fails_with
from tests.programs import DATA
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, layout_of, noise, read, write


def by_replacing(path, data):
    write(path, data)


def in_place(path, data):
    shutil.copyfile(write(path.parent.parent / "theirs.safe", data), path)


each_way = pytest.mark.parametrize("change", [by_replacing, in_place])


def conflict_copy(source):
    [copy] = source.glob("*conflict*")
    return copy


@each_way
def test_the_next_open_shows_the_new_content(mount, source, key, change):
    write(source / "f.safe", b"first")
    path = mount(source, *key) / "f"
    for data in (b"first", b"other", b"a longer one", b""):
        change(source / "f.safe", data)
        assert path.read_bytes() == data
        assert path.stat().st_size == len(data)


def test_new_and_deleted_files_are_noticed(mount, source, key):
    mounted = mount(source, *key)
    assert not (mounted / "f").exists()
    write(source / "f.safe", b"new")
    assert (mounted.names(), (mounted / "f").read_bytes()) == (["f"], b"new")
    (source / "f.safe").unlink()
    with fails_with(errno.ENOENT):
        (mounted / "f").read_bytes()


def test_a_replaced_archive_and_plain_file_show_their_new_content(mount, source):
    shutil.copyfile(DATA / "6cy" / "solid.6cy", source / "a.6cy")
    (source / "plain").write_text("one")
    mounted = mount(source)
    member = mounted.names("a.6cy")[0]
    assert (mounted / "plain").read_text() == "one"
    shutil.copyfile(DATA / "6cy" / "empty_archive.6cy", source / "a.6cy")
    (source / "plain").write_text("two")
    assert (mounted.names("a.6cy"), (mounted / "plain").read_text()) == ([], "two")
    eventually(lambda: not (mounted / "a.6cy" / member).exists())


def test_an_open_plain_file_follows_what_is_appended(mount, source):
    (source / "log").write_bytes(b"one\n")
    with (
        open(mount(source) / "log", "rb", buffering=0) as reader,
        open(source / "log", "ab", buffering=0) as log,
    ):
        assert reader.read() == b"one\n"
        log.write(b"two\n")
        assert eventually(reader.read) == b"two\n"


def test_a_reader_keeps_its_version_while_a_second_mount_saves(mount, source, key):
    data = noise(100 * BLOCK)
    write(source / "f.safe", data)
    one, other = mount(source, *key), mount(source, *key)
    with open(one / "f", "rb") as reader:
        with open(other / "f", "r+b") as writer:
            writer.write(b"new")
        assert (one / "f").read_bytes() == b"new" + data[3:]
        assert reader.read() == data


def test_a_file_that_is_saved_again_and_again_always_reads_whole(mount, source, key):
    write(source / "f.safe", b"\0")
    one, other, done = mount(source, *key), mount(source, *key), threading.Event()

    def save():
        for number in range(1, 150):
            (other / "f").write_bytes(bytes([number]) * (1 + number * 1000))
        done.set()

    (writer := threading.Thread(target=save)).start()
    seen = set()
    while writer.is_alive():
        data = (one / "f").read_bytes()
        assert data == data[:1] * (1 + data[0] * 1000)
        seen.add(data[0])
    assert done.is_set() and len(seen) > 1


@each_way
@pytest.mark.parametrize("config", CONFIGS.values(), ids=CONFIGS)
def test_a_change_under_unsaved_edits_loses_neither_version(mount, source, key, change, config):
    data = noise(10 * BLOCK)
    stored = write(source / "f.txt.safe", data, config)
    mounted = mount(source, *key)
    with open(mounted / "f.txt", "r+b", buffering=0) as file:
        file.write(b"ours")
        change(stored, b"theirs")
        os.fsync(file.fileno())
        file.write(b", and more")
    assert (mounted / "f.txt").read_bytes() == read(stored) == b"theirs"
    copy = conflict_copy(source)
    assert read(copy) == (mounted / copy.stem).read_bytes() == b"ours, and more" + data[14:]
    assert (
        f"f.txt: conflict: another program changed the file; your edits are in {copy.stem}"
        in mounted.status()
    )


def test_of_two_mounts_the_second_to_save_keeps_a_conflict_copy(mount, source, key):
    data = noise(10 * BLOCK)
    stored = write(source / "f.safe", data)
    with open(mount(source, *key) / "f", "r+b") as second, open(mount(source, *key) / "f", "r+b") as first:
        first.write(b"1")
        second.seek(-1, os.SEEK_END)
        second.write(b"2")
    assert (read(stored), read(conflict_copy(source))) == (b"1" + data[1:], data[:-1] + b"2")


def test_touching_an_open_file_underneath_is_no_change(mount, source, key):
    stored, mounted = write(source / "f.safe", b"old text"), mount(source, *key)
    with open(mounted / "f", "r+b", buffering=0) as file:
        file.write(b"new")
        os.utime(stored, (1, 1))
        assert (mounted / "f").read_bytes() == b"new text"
    assert (read(stored), os.listdir(source)) == (b"new text", ["f.safe"])


def test_two_who_create_one_name_both_keep_their_files(mount, source, key):
    mounted = mount(source, *key)
    with open(mounted / "f", "w") as file:
        file.write("ours")
        write(source / "f.safe", b"theirs")
    assert sorted((mounted / name).read_text() for name in mounted.names()) == ["ours", "theirs"]


def test_a_file_that_is_deleted_under_unsaved_edits_is_put_back(mount, source, key):
    stored = write(source / "f.safe", b"old text")
    with open(mount(source, *key) / "f", "r+b") as file:
        file.write(b"new")
        stored.unlink()
    assert read(stored) == b"new text"


@pytest.mark.parametrize("blocks", [10, 600])
@pytest.mark.parametrize("history", ["opened", "patched", "replaced", "created"])
def test_a_file_of_any_size_that_is_overwritten_in_place_loses_neither_version(
    mount, source, key, blocks, history
):
    data, theirs, stored = noise(blocks * BLOCK), noise(blocks * BLOCK, 1), source / "f.safe"
    if history != "created":
        write(stored, b"short" if history == "replaced" else data)
    with open(mount(source, *key) / "f", "w+b" if history == "created" else "r+b", buffering=0) as file:
        if history != "opened":
            data = b"saved" + data[5:]
            file.write(data)
            os.fsync(file.fileno())
        os.pwrite(file.fileno(), b"ours", BLOCK)
        in_place(stored, theirs)
    assert read(conflict_copy(source), OUR_KEYRING) == data[:BLOCK] + b"ours" + data[BLOCK + 4 :]
    assert (read(stored), len(os.listdir(source))) == (theirs, 2)


def test_a_large_file_is_not_saved_under_a_program_that_is_about_to_overwrite_it(mount, source, key):
    data = noise(600 * BLOCK)
    stored = write(source / "f.safe", data)
    with open(mount(source, *key) / "f", "r+b", buffering=0) as file:
        file.write(b"ours")
        with open(stored, "r+b"):
            os.fsync(file.fileno())
    assert (read(stored), read(conflict_copy(source))) == (data, b"ours" + data[4:])


def test_a_writer_that_leaves_a_large_file_as_it_was_is_no_conflict(mount, source, key):
    data = noise(600 * BLOCK)
    stored = write(source / "f.safe", data)
    with open(mount(source, *key) / "f", "r+b", buffering=0) as file:
        file.write(b"ours")
        open(stored, "r+b").close()
    assert (read(stored), os.listdir(source)) == (b"ours" + data[4:], ["f.safe"])


def test_with_no_lease_on_a_large_file_the_copy_says_what_it_lacks(mount, source, key):
    stored = write(source / "f.safe", noise(600 * BLOCK))
    mounted = mount(source, *key)
    with open(stored, "r+b"), open(mounted / "f", "r+b", buffering=0) as file:
        file.write(b"ours" * 1024)
        in_place(stored, noise(600 * BLOCK, 1))
    copy = conflict_copy(source)
    assert "incomplete" in copy.name and "zeros" in mounted.status()
    assert read(copy)[:4096] == b"ours" * 1024
    assert read(stored) == noise(600 * BLOCK, 1)


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_block_swapped_for_its_older_self_is_caught(mount, source, key, when):
    stored = write(source / "f.safe", noise(100 * BLOCK))
    old, mounted = stored.read_bytes(), mount(source, *key)
    with open(mounted / "f", "r+b") as file:
        file.seek(-1, os.SEEK_END)
        file.write(b"!")
    mounted.unmount()
    path, layout = mount(source, *key) / "f", layout_of(stored)
    entry = len(layout.header.text) + 72 + 99 * layout.config.entry_size

    def swap():
        with open(stored, "r+b") as file:
            for offset, length in ((entry, layout.config.entry_size), (len(old) - BLOCK, BLOCK)):
                file.seek(offset)
                file.write(old[offset : offset + length])

    if when == "before":
        swap()
    with fails_with(errno.EIO), open(path, "rb") as file:
        swap()
        file.read()


def test_listing_a_folder_never_spoils_a_save_in_it(mount, source, key):
    write(source / "f.safe", b"old")
    mounted, other, is_done = mount(source, *key), mount(source, *key), threading.Event()

    def keep_listing():
        while not is_done.is_set():
            other.names()

    lister = threading.Thread(target=keep_listing)
    lister.start()
    try:
        for number in range(100):
            (mounted / "f").write_bytes(b"%d" % number)
    finally:
        is_done.set()
        lister.join()
    assert (read(source / "f.safe"), mounted.problems()) == (b"99", [])


def test_a_backup_that_reads_during_a_save_gets_one_whole_version(mount, source, key):
    stored = write(source / "mbox.safe", old := noise(1 << 20))
    mounted = mount(source, *key)
    with open(stored, "rb", buffering=0) as backup:
        start = backup.read(500_000)
        with open(mounted / "mbox", "ab") as mbox:
            mbox.write(b"new mail")
        assert read(BytesSource(start + backup.read())) == old
    inode = stored.stat().st_ino
    with open(mounted / "mbox", "ab") as mbox:
        mbox.write(b", and more")
    assert (read(stored), stored.stat().st_ino) == (old + b"new mail, and more", inode)
