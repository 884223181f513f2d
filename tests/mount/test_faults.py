"""Things go wrong under a live mount. Each gives an errno and a line in the status, and the mount lives."""

import errno
import os
import resource
import shutil
import subprocess
import sys

import pytest

from formats.safe.editing.journal import journal_name
from tests.mount.mounted import eventually, fails_with, needs_root
from tests.programs import DATA, run
from tests.safe_samples import BLOCK, noise, read, write

BIG = noise(100 * BLOCK)


@pytest.fixture
def each_format(source):
    """A file in the mount for each format, and the file on disk that it comes from."""
    write(source / "f.safe", BIG)
    (source / "plain").write_bytes(BIG)
    for name, sample in (
        ("a.6cy", "6cy/multichunk.6cy"),
        ("s.slz", "slz/x86.slz"),
        ("t.ntcf", "ntcf/flow-zstd.ntcf"),
    ):
        shutil.copyfile(DATA / sample, source / name)
    return lambda mounted: {
        mounted / "f": source / "f.safe",
        mounted / "plain": source / "plain",
        max(
            (p for p in (mounted / "a.6cy").rglob("*") if p.is_file()), key=lambda p: p.stat().st_size
        ): source / "a.6cy",
        mounted / "s": source / "s.slz",
        mounted / "t.ntcf" / "rows.csv": source / "t.ntcf",
    }


def test_a_source_that_is_truncated_during_a_read_gives_eio(mount, source, key, each_format):
    mounted = mount(source, *key, "--cache-size", "1K")
    for path, stored in each_format(mounted).items():
        with open(path, "rb") as file:
            os.truncate(stored, 100)
            with fails_with(errno.EIO):
                file.read()
        assert any(problem.startswith(f"{path.relative_to(mounted)}: ") for problem in mounted.problems())


@pytest.mark.parametrize("fault", ["deleted", "replaced", "unreadable"])
def test_a_reader_keeps_the_version_that_it_opened(mount, source, key, each_format, fault):
    expected = [path.read_bytes() for path in each_format(mount(source, *key))]
    mounted = mount(source, *key, "--cache-size", "1K")
    for (path, stored), content in zip(each_format(mounted).items(), expected, strict=True):
        with open(path, "rb") as file:
            stored.chmod(0)
            if fault != "unreadable":
                stored.unlink()
            if fault == "replaced":
                stored.write_bytes(b"junk")
            assert file.read() == content


def test_a_single_source_that_is_deleted_says_so(mount, source):
    mounted = mount(shutil.copy(DATA / "6cy" / "solid.6cy", source))
    (source / "solid.6cy").unlink()
    with fails_with(errno.ENOENT):
        mounted.names("anything")
    assert "solid.6cy has been moved or deleted" in mounted.status()


def test_a_source_folder_that_is_deleted_says_so(mount, source, key):
    mounted = mount(source, *key)
    source.rmdir()
    with pytest.raises(OSError):
        (mounted / "new").write_text("text")
    run("ls", mounted, code=None)
    assert "the folder has been deleted" in mounted.status()


def test_a_source_that_turns_read_only_fails_the_save_and_keeps_the_old_version(mount, source, key):
    needs_root()
    run("mount", "-t", "tmpfs", "tmpfs", source)
    try:
        stored, mounted = write(source / "f.safe", BIG), mount(source, *key)
        with fails_with(errno.EROFS), open(mounted / "f", "r+b") as file:
            file.write(b"new")
            run("mount", "-o", "remount,ro", source)
        assert read(stored) == (mounted / "f").read_bytes() == BIG
        assert mounted.problems() == ["f: not saved: Read-only file system"]
        mounted.unmount(unsaved=["f"])
    finally:
        run("umount", "--lazy", source)


@pytest.mark.parametrize("suffix", [".safe", ".slz", ".6cy", ".ntcf"])
def test_a_fifo_or_a_symlink_loop_with_one_of_our_suffixes(mount, source, key, suffix):
    os.mkfifo(source / f"fifo{suffix}")
    (source / f"loop{suffix}").symlink_to(f"loop{suffix}")
    mounted = mount(source, *key, "--passphrase-command", "echo x")
    assert mounted.names() == [f"fifo{suffix}", f"loop{suffix}"]
    assert (mounted / f"fifo{suffix}").is_fifo()
    with fails_with(errno.ELOOP):
        (mounted / f"loop{suffix}").read_bytes()


def test_a_mount_point_inside_the_source_is_hidden(mount, source, key):
    (source / "sub").mkdir()
    mounted = mount(source, *key, at=source / "sub" / "mount")
    (mounted / "sub" / "f").write_text("text")
    assert run("find", ".", cwd=mounted).stdout == b".\n./sub\n./sub/f\n"
    with fails_with(errno.ELOOP):
        (mounted / "sub" / "mount").stat()
    assert "sub/mount: a sixfs mount point is not shown" in mounted.status()


def test_a_mount_point_beside_a_file_leaves_that_file_its_name(mount, source, key):
    stored = write(source / "notes.safe", b"text")
    assert [mount(stored, *key, at=None).path.name for _ in range(2)] == ["notes", "notes (2)"]
    mounted = mount(source, *key)
    assert [name for name in mounted.names() if not (mounted / name).is_symlink()] == ["notes"]
    assert (mounted / "notes").read_bytes() == b"text"


def test_two_mounts_inside_their_common_source_hide_each_other(mount, source, key):
    one, other = mount(source, *key, at=source / "one"), mount(source, *key, at=source / "other")
    run("sh", "-c", 'for i in $(seq 30); do find "$1" & find "$2"; wait; done', "sh", one, other, timeout=60)
    assert one.names() == other.names() == []


def test_a_folder_can_be_mounted_over_itself(mount, source, key):
    write(source / "f.safe", BIG)
    mounted = mount(source, *key, at=source)
    with open(source / "f", "r+b") as file:
        file.write(b"new")
    (source / "g").write_text("text")
    mounted.unmount()
    assert (read(source / "f.safe"), sorted(os.listdir(source))) == (b"new" + BIG[3:], ["f.safe", "g.safe"])


def test_when_descriptors_run_short_opens_fail_and_nothing_is_lost(mount, source, key):
    for number in range(40):
        write(source / f"{number}.safe", b"old")
    mounted = mount(source, *key, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48)))
    files = []
    with fails_with(errno.EMFILE):
        for number in range(40):  # a small file that is only read takes no descriptor
            files.append(open(mounted / str(number), "r+b"))  # noqa: SIM115
    assert "Too many open files" in mounted.status()
    for file in files:
        file.close()
    eventually(lambda: mounted.report()["open_files"] == 0)
    assert {(mounted / str(number)).read_bytes() for number in range(40)} == {b"old"}


def test_a_file_that_cannot_be_looked_at_does_not_spoil_the_listing(mount, source, key):
    (source / journal_name("a.safe")).mkdir()
    for name in "ab":
        write(source / f"{name}.safe", b"text")
    mounted = mount(source, *key)
    assert (mounted.names(), (mounted / "b").read_bytes()) == (["a", "b"], b"text")
    assert mounted.problems() == ["a: not a regular file"]


def test_a_bug_in_a_handler_gives_eio_and_its_place_but_not_its_message(mount, source, key, tmp_path):
    write(source / "f.safe", b"secret")
    script = """if True:
        from sixfs.cli.main import main
        from sixfs.layers.documents.summary import Plaintext
        Plaintext.view_at = lambda self, offset, length: {}[self.read_at(offset, length)]
        main()
    """
    command = [sys.executable, "-c", script, "mount", "-f", source, tmp_path / "mount", *key]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as daemon:
        mounted = mount.adopt(daemon.stdout.readline().decode().strip())
        with fails_with(errno.EIO):
            (mounted / "f").read_bytes()
        assert (mounted.names(), mounted.problems()) == (["f"], ["f: a bug in sixfs: KeyError at <string>:4"])
        daemon.terminate()
        assert b"secret" not in daemon.communicate(timeout=30)[1]
