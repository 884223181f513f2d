"""`sixfs mount --write` and `sixfs compact`."""

import errno
import json
import os
import shutil
import threading

import pytest

from formats import sixcy
from tests.formats.sixcy.samples import FOLDER, contents, packed, sample, stored, text
from tests.formats.sixcy.trees import make_tree, snapshot
from tests.mount.mounted import eventually, fails_with, sync
from tests.programs import DATA, PASSPHRASE, run, sixfs
from tests.sources import disk_of, sshfs

KEY = {"input": PASSPHRASE.encode()}


@pytest.fixture
def archive(source):
    (source / "a.6cy").write_bytes(packed({"a": b"old", "d/b": b"b"}))
    return source / "a.6cy"


def test_a_tree_that_is_copied_into_a_new_archive_is_as_if_packed(disk, mount, source, tmp_path):
    tree = make_tree(tmp_path / "tree")
    mounted = mount(source / "new.6cy", "--write")
    reading = mount(source / "new.6cy")
    assert reading.names() == []
    run("cp", "-a", f"{tree}/.", mounted)
    assert snapshot(mounted.path) == snapshot(tree)
    sync(mounted)
    eventually(lambda: reading.names() == mounted.names())
    (mounted / "big.bin").rename(mounted / "big")
    mounted.end()
    (tree / "big.bin").rename(tree / "big")
    assert sixcy.compact(source / "new.6cy") < 10_000 and stored(source / "new.6cy")
    assert eventually(lambda: snapshot(reading.path) == snapshot(tree))


def test_a_change_is_committed_by_itself_but_a_file_that_is_open_is_not(mount, archive):
    mounted = mount(archive, "--write")
    with open(mounted / "a", "wb", buffering=0) as old, open(mounted / "new", "wb", buffering=0) as new:
        old.write(b"half")
        new.write(b"half")
        os.close(os.dup(old.fileno()))  # as when a shell starts a program
        (mounted / "d/b").rename(mounted / "d/c")
        eventually(lambda: "d/c" in contents(archive.read_bytes()))
        assert stored(archive) == {"a": b"old", "d/c": b"b"}
        os.fsync(new.fileno())
        assert stored(archive) == {"a": b"old", "d/c": b"b", "new": b"half"}
        with open(mounted / "a", "rb"):
            old.close()
            sync(mounted)
            assert stored(archive)["a"] == b"half"


def test_a_file_that_is_renamed_over_another_while_open_is_not_lost_with_it(mount, archive):
    mounted = mount(archive, "--write")
    with open(mounted / "temporary", "wb", buffering=0) as file:
        file.write(b"new")
        (mounted / "temporary").rename(mounted / "a")
        sync(mounted)
        assert stored(archive) == {"a": b"new", "d/b": b"b"}


def test_an_eject_or_a_signal_commits_and_it_can_be_opened_again_at_once(mount, archive):
    mounted = mount(archive, "--write")
    (mounted / "first").write_bytes(text(5 << 20))
    run("fusermount3", "-u", mounted)
    again = mount(archive, "--write")
    (again / "first").rename(again / "second")
    with open(again / "a", "wb", buffering=0) as rewritten, open(again / "log", "ab", buffering=0) as log:
        rewritten.write(b"half")
        log.write(b"line")
        said = sixfs("unmount", "--force", again, code=1).stderr.decode()
    assert "a: not saved: " in said and "it keeps its old version" in said
    copy = said.partition("what was written is in ")[2].splitlines()[0]
    assert stored(archive) == {
        "a": b"old",
        copy: b"half",
        "d/b": b"b",
        "log": b"line",
        "second": text(5 << 20),
    }


def test_reading_leaves_the_archive_as_it_is_and_entries_keep_their_numbers(mount, source):
    shutil.copy(FOLDER / "unicode_nested.6cy", archive := source / "a.6cy")
    mounted = mount(archive, "--write")
    numbers = {
        path: path.stat().st_ino for path in mounted.path.rglob("*") if path.is_dir() or path.read_bytes()
    }
    mounted.end()
    assert archive.read_bytes() == sample("unicode_nested")
    mounted = mount(archive, "--write", at=mounted.path)
    assert {path: path.stat().st_ino for path in numbers} == numbers
    path = next(path for path in numbers if path.is_file())
    assert path.rename(mounted / "moved").stat().st_ino == numbers[path]
    path.touch()
    assert path.stat().st_ino != numbers[path]
    for code, action in [(errno.EPERM, os.mkfifo), (errno.EPERM, lambda new: os.link(path, new))]:
        with fails_with(code):
            action(mounted / "new")


@pytest.mark.parametrize("of_folder", [False, True])
def test_another_mount_reads_only_whole_commits_and_sees_the_last(mount, archive, of_folder):
    def version(number):
        return b"%08d" % number * (20_000 + number)

    def keep_writing():
        for number in range(1, 61):
            (writing / "a").write_bytes(version(number))
            (writing / "ballast").write_bytes(os.urandom(200_000))
            sync(writing)

    archive.write_bytes(
        packed({"a": version(0)} | {f"many/{n}": b"" for n in range(1000)}, chunk_size=1 << 16)
    )
    writing, reading = mount(archive, "--write"), mount(archive.parent if of_folder else archive)
    file, seen = reading / ("a.6cy/a" if of_folder else "a"), [0]
    with open(file, "rb") as from_the_start:
        (writer := threading.Thread(target=keep_writing)).start()
        while writer.is_alive():
            data = file.read_bytes()
            assert data == version(int(data[:8])) and int(data[:8]) >= seen[-1]
            seen.append(int(data[:8]))
        assert from_the_start.read() == version(0)
    eventually(lambda: file.read_bytes() == version(60))
    assert len(set(seen)) > 2 and reading.problems() == []


def test_a_new_archive_is_encrypted_if_a_passphrase_is_given(mount, source):
    options = (archive := source / "new.6cy"), "--write", "--passphrase-file", "-"
    assert b"--open-index" in sixfs("mount", *options, code=2, **KEY).stderr and not archive.exists()
    mounted = mount(*options, "--open-index", **KEY)
    mounted.end()
    for passphrase in (["--passphrase-command", "echo wrong"], []):
        assert b"passphrase" in sixfs("mount", "--write", archive, *passphrase, code=3).stderr
    assert (stored(archive, passphrase=PASSPHRASE), os.listdir(source)) == ({}, ["new.6cy"])


def test_what_cannot_be_written_is_refused_by_name_and_left_alone(mount, archive, source):
    shutil.copy(FOLDER / "index_cut.6cy", source)
    shutil.copy(DATA / "slz/x86.slz", source)
    before = snapshot(source)
    for arguments, code, cause in [
        (["index_cut.6cy"], 4, "recovered"),
        (["x86.slz"], 1, "--write is for a .6cy"),
        (["new.safe"], 1, "--write is for a .6cy"),
        (["a.6cy", "--passphrase-command", "echo secret"], 1, "not encrypted"),
        (["a.6cy", "--recursive"], 2, "--recursive"),
    ]:
        said = sixfs("mount", "--write", *arguments, cwd=source, code=code).stderr.decode()
        assert said.startswith(f"sixfs: {arguments[0]}: ") and cause in said
    assert snapshot(source) == before
    mounted = mount(archive, "-o", "write")
    for command in (["mount", "--write"], ["compact"]):
        assert f"mounted for writing at {mounted}" in sixfs(*command, archive, code=1).stderr.decode()


def test_compact_saves_what_info_says(archive):
    with sixcy.edit(archive) as editor:
        editor.add("large", os.urandom(1 << 20))
        editor.save()
        editor.remove("large")
    promised, size = (
        json.loads(sixfs("info", archive, "--json").stdout)["compact_saves"],
        archive.stat().st_size,
    )
    said = sixfs("compact", archive).stdout.decode()
    assert said == f"{archive}: {size - archive.stat().st_size:,} bytes saved\n"
    assert size - archive.stat().st_size == pytest.approx(promised, rel=0.001)
    assert stored(archive) == {"a": b"old", "d/b": b"b"}


def test_once_another_program_has_replaced_the_archive_nothing_is_written_or_silent(mount, archive):
    mounted = mount(archive, "--write")
    with open(mounted / "ours", "wb", buffering=0) as file:
        file.write(b"ours")
        archive.write_bytes(theirs := packed({"theirs": b"theirs"}))
        with fails_with(errno.EIO):
            os.fsync(file.fileno())
    with fails_with(errno.EIO):
        (mounted / "more").mkdir()
    assert (mounted / "ours").read_bytes() == b"ours"
    mounted.unmount(unsaved=["."])
    assert archive.read_bytes() == theirs


def test_of_two_machines_the_second_to_write_is_told(tmp_path):
    with disk_of("sshfs", tmp_path) as disk:
        (disk.path / "a.6cy").write_bytes(packed({"a": b"old"}))
        (tmp_path / "other").mkdir()
        with (
            sshfs(disk.behind, other := tmp_path / "other"),
            pytest.raises(sixcy.Conflict),
            sixcy.edit(other / "a.6cy") as second,
        ):
            second.add("second", b"second")
            with sixcy.edit(disk.path / "a.6cy") as first:
                first.add("first", b"first")
        assert stored(disk.behind / "a.6cy") == {"a": b"old", "first": b"first"}
