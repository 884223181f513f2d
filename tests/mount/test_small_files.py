"""Folders of many small files: what is read ahead, or remembered between opens, is still true."""

import errno
import os
import shutil
import time
from pathlib import Path

import pytest

from formats import safe
from formats.safe.config import DEFAULT_CONFIG
from sixfs.keys.vault.mounted import SETTLING
from tests.formats.sixcy.forging import offsets
from tests.formats.sixcy.samples import flipped, packed, text
from tests.mount.mounted import eventually, fails_with
from tests.programs import run
from tests.safe_samples import OUR_KEYRING, OURS, THEIRS, layout_of, noise, read, write
from tests.vaults import sync

FILES = {f"{number:03}": text(1 + 997 * number, number) for number in range(150)}


def contents(folder):
    """In the order of the listing, as `grep -r` goes. A file that fails has its errno."""
    found = {}
    for name in os.listdir(folder):
        try:
            found[name] = (folder / name).read_bytes()
        except OSError as error:
            found[name] = error.errno
    return found


def store(path, data):
    return write(path, data, DEFAULT_CONFIG)


@pytest.mark.parametrize("solid", [False, True])
def test_members_that_were_read_ahead_go_with_their_archive(mount, tmp_path, solid):
    (tmp_path / "x.6cy").write_bytes(packed(FILES, solid=solid))
    mounted = mount(tmp_path / "x.6cy")
    for name in os.listdir(mounted)[:20]:
        assert (mounted / name).read_bytes() == FILES[name]
    changed = {name: data[::-1] for name, data in FILES.items()}
    (tmp_path / "new").write_bytes(packed(changed, solid=solid))
    (tmp_path / "new").replace(tmp_path / "x.6cy")
    assert contents(mounted) == changed


def test_a_damaged_member_fails_alone_among_those_that_are_read_ahead(mount, tmp_path):
    data = packed(FILES)
    (tmp_path / "x.6cy").write_bytes(flipped(data, offsets(data)[40] + 100))
    mounted = mount(tmp_path / "x.6cy")
    assert contents(mounted) == contents(mounted) == FILES | {"040": errno.EIO}


def test_damaged_and_locked_files_fail_alone_in_a_search(mount, source, key):
    for name, data in FILES.items():
        store(source / f"{name}.safe", data)
    write(source / "041.safe", b"not ours", DEFAULT_CONFIG, [THEIRS.public])
    (source / "040.safe").write_bytes(flipped((source / "040.safe").read_bytes(), 2000))
    mounted = mount(source, *key)
    assert contents(mounted) == contents(mounted) == FILES | {"040": errno.EIO, "041": errno.ENOKEY}


def test_a_payload_under_another_files_lock_is_refused_at_open_in_a_search(mount, source, key):
    for name, data in list(FILES.items())[:40]:
        write(source / f"{name}.safe", data, DEFAULT_CONFIG, [OURS.public])
    names = [name.removesuffix(".safe") for name in os.listdir(source)]
    model, victim = (source / f"{name}.safe" for name in (names[0], names[30]))
    header = layout_of(model).header.text
    victim.write_bytes(header + victim.read_bytes()[len(header) :])
    mounted = mount(source, *key)
    assert os.listdir(mounted) == names
    for name in names[:30]:
        assert (mounted / name).read_bytes() == FILES[name]
    with fails_with(errno.EIO):
        os.open(mounted / names[30], os.O_RDONLY)


def test_files_under_a_retired_key_are_refused_in_a_search(mount, source, alice, tmp_path):
    alice.init(source)
    former = shutil.copytree(source, tmp_path / "former")
    alice.trust(former)
    genuine = dict(list(FILES.items())[:40])
    planted = [alice.write(former / f"planted-{number}.safe", b"forged") for number in range(8)]
    for name, data in genuine.items():
        alice.write(source / f"{name}.safe", data)
    alice.rotate(source)
    for path in planted:
        shutil.copy(path, source)
    expected = genuine | {f"planted-{number}": errno.ENOKEY for number in range(8)}
    mounted = mount(source, *alice.options, env=alice.env)
    assert contents(mounted) == contents(mounted) == expected
    assert any("retired" in one["reason"] for one in mounted.report()["problems"])


def test_a_tree_that_was_deleted_is_not_held_open(mount, source, key):
    (source / "a/b").mkdir(parents=True)
    for name, data in FILES.items():
        store(source / f"a/b/{name}.safe", data)
    mounted = mount(source, *key)
    descriptors = Path(f"/proc/{mounted.report()['pid']}/fd")
    run("rm", "-r", mounted / "a")
    assert os.listdir(source) == []
    eventually(lambda: str(source / "a") not in run("ls", "-l", descriptors, code=None).stdout.decode())


def test_a_file_that_is_opened_again_reads_after_the_kernel_has_dropped_it(mount, source, key):
    store(source / "a.safe", noise(70_000))
    mounted = mount(source, *key)
    assert (mounted / "a").read_bytes() == noise(70_000)
    with open(mounted / "a", "rb") as file:
        store(source / "a.safe", b"another program's")
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert file.read() == noise(70_000)
    assert (mounted / "a").read_bytes() == b"another program's"


def test_a_reader_sees_what_a_later_writer_saves(mount, source, key):
    store(source / "a.safe", b"old")
    mounted = mount(source, *key)
    with open(mounted / "a", "rb", buffering=0) as reader:
        with open(mounted / "a", "ab") as writer:
            writer.write(b" and new")
        assert read(source / "a.safe") == b"old and new"
        os.posix_fadvise(reader.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        assert reader.read() == b"old and new"


def test_a_deleted_file_that_was_only_read_can_be_opened_again_and_written(mount, source, key):
    store(source / "a.safe", b"old")
    mounted = mount(source, *key)
    with open(mounted / "a", "rb", buffering=0) as reader:
        (mounted / "a").unlink()
        with open(f"/proc/self/fd/{reader.fileno()}", "ab") as writer:
            writer.write(b" and new")
        assert reader.read() == b"old and new"
    assert os.listdir(source) == []


def test_entries_are_found_after_a_folder_above_them_is_renamed(mount, source, key):
    mounted = mount(source, *key)
    script = "mkdir -p a/b/c; cd a/b/c; echo 1 > x; mv ../../../a ../../../z; echo 2 > y; cat x y"
    assert run("sh", "-ec", script, cwd=mounted).stdout == b"1\n2\n"
    assert sorted(os.listdir(source / "z/b/c")) == ["x.safe", "y.safe"]


def test_a_small_file_takes_little_room_and_keeps_its_locks_as_it_grows(disk, mount, source, key):
    mounted, stored = mount(source, *key), source / "a.safe"
    (mounted / "a").write_bytes(b"abc")
    locks = layout_of(stored).header.lock_blocks
    assert stored.stat().st_size < 600
    with open(mounted / "a", "ab") as file:
        file.write(noise(3 << 20))
    mounted.unmount()
    header = layout_of(stored).header
    assert (header.config.data_encoding, header.lock_blocks) == ("binary", locks)
    assert read(stored, OUR_KEYRING) == b"abc" + noise(3 << 20)


def test_a_profile_that_is_named_holds_for_small_files_too(mount, source, key):
    mounted = mount(source, *key, "--profile", "fips-edit")
    (mounted / "a").write_bytes(b"abc")
    assert layout_of(source / "a.safe").config == safe.PROFILES["fips-edit"]


def test_every_open_of_a_file_with_fewer_readers_is_reported(mount, source, key, tmp_path):
    (tmp_path / "theirs.pub").write_bytes(THEIRS.public.pem())
    write(source / "a.safe", b"mine", DEFAULT_CONFIG, [OURS.public])
    mounted = mount(source, *key, "-r", tmp_path / "theirs.pub")
    assert [(mounted / "a").read_bytes() for _ in range(3)] == [b"mine"] * 3
    assert [one["count"] for one in mounted.report()["problems"] if "fewer readers" in one["reason"]] == [3]


def test_a_file_that_was_opened_before_is_refused_once_its_vault_is(mount, source, alice, bob, tmp_path):
    alice.init(source, bob)
    alice.write(source / "a.safe", b"A")
    bobs = shutil.copytree(source, tmp_path / "bobs")
    bob.trust(bobs)
    time.sleep(SETTLING)
    mounted = mount(source, *alice.options, env=alice.env)
    assert (mounted / "a").read_bytes() == (mounted / "a").read_bytes() == b"A"
    bob.rotate(bobs)
    sync(bobs / ".sixfs-vault", source / ".sixfs-vault")
    with fails_with(errno.ENOKEY):
        (mounted / "a").read_bytes()
