"""What programs expect of any folder."""

import errno
import fcntl
import mmap
import os
import stat

import pytest

from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE, rename
from tests.mount.mounted import eventually, fails_with
from tests.programs import run
from tests.safe_samples import BLOCK, OUR_KEYRING, noise, read, write


@pytest.fixture
def mounted(mount, source, key):
    return mount(source, *key)


def stored(source, name):
    return read(source / f"{name}.safe", OUR_KEYRING)


def renameat2(old, new, flags):
    rename(-100, str(old), -100, str(new), flags)


def test_a_new_file_is_stored_encrypted_under_its_name_and_safe(mounted, source):
    (mounted / "a.txt").write_text("secret")
    (mounted / "empty").touch()
    (mounted / "photos.6cy").write_text("only a name")
    assert sorted(os.listdir(source)) == ["a.txt.safe", "empty.safe", "photos.6cy.safe"]
    assert (stored(source, "a.txt"), stored(source, "empty")) == (b"secret", b"")
    assert b"secret" not in (source / "a.txt.safe").read_bytes()


def test_a_file_is_listed_before_its_first_save_and_keeps_its_folder_from_being_removed(mounted):
    (mounted / "d").mkdir()
    with open(mounted / "d" / "f", "w"):
        assert mounted.names("d") == ["f"]
        with fails_with(errno.ENOTEMPTY):
            (mounted / "d").rmdir()


def test_a_shell_redirection_never_saves_an_empty_file_first(mounted, source):
    write(source / "f.safe", b"old")
    fd = os.open(mounted / "f", os.O_WRONLY | os.O_TRUNC)
    os.close(os.dup(fd))
    assert read(source / "f.safe") == b"old"
    os.write(fd, b"n")
    os.close(fd)
    assert read(source / "f.safe") == b"n"


def test_truncating_alone_is_saved_too(mounted, source):
    write(source / "f.safe", b"old")
    run("sh", "-c", ": > f", cwd=mounted)
    mounted.unmount()
    assert read(source / "f.safe") == b""


def test_fsync_saves_and_a_reader_closing_does_not(mounted, source):
    write(source / "f.safe", b"old")
    with open(mounted / "f", "r+b", buffering=0) as file:
        file.write(b"new")
        assert (mounted / "f").read_bytes() == b"new"
        assert read(source / "f.safe") == b"old"
        os.fsync(file.fileno())
        assert read(source / "f.safe") == b"new"


def test_handles_share_one_file_and_appends_go_to_its_end(mounted, source):
    with open(mounted / "f", "ab", buffering=0) as one, open(mounted / "f", "ab", buffering=0) as other:
        for _ in range(3):
            one.write(b"a")
            other.write(b"b")
        fcntl.flock(one, fcntl.LOCK_EX)
        with fails_with(errno.EAGAIN):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert stored(source, "f") == b"ababab"


def test_growing_a_file_fills_it_with_zeros(mounted, source):
    with open(mounted / "f", "wb") as file:
        file.write(b"abcdef")
        file.truncate(2)
        file.seek(3 * BLOCK)
        file.write(b"z")
    os.truncate(mounted / "f", 5 * BLOCK)
    assert stored(source, "f") == b"ab".ljust(3 * BLOCK, b"\0") + b"z".ljust(2 * BLOCK, b"\0")


def test_a_size_that_could_never_be_stored_is_refused(mounted):
    (mounted / "f").write_text("kept")
    with fails_with(errno.EFBIG):
        os.truncate(mounted / "f", 1 << 60)
    assert (mounted / "f").read_text() == "kept"


def test_a_shared_mapping_is_saved_even_if_it_outlives_its_descriptor(mounted, source):
    data = noise(3 * BLOCK)
    write(source / "f.safe", data)
    with open(mounted / "f", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    mapping[BLOCK : BLOCK + 2] = b"hi"
    mapping.close()
    mounted.unmount()
    assert read(source / "f.safe") == data[:BLOCK] + b"hi" + data[BLOCK + 2 :]


def test_an_unlinked_file_stays_usable_and_never_comes_back(mounted, source):
    write(source / "f.safe", b"old")
    with open(mounted / "f", "r+b", buffering=0) as file:
        (mounted / "f").unlink()
        file.write(noise(4 << 20))
        os.fsync(file.fileno())
        assert os.fstat(file.fileno()).st_nlink == 0
        with open(f"/proc/self/fd/{file.fileno()}", "rb") as again:
            assert again.read() == noise(4 << 20)
    mounted.unmount()
    assert os.listdir(source) == []


def test_an_open_file_follows_its_own_and_its_folders_renames(mounted, source):
    (mounted / "a").mkdir()
    with open(mounted / "a" / "f", "wb", buffering=0) as file:
        file.write(b"one ")
        (mounted / "a" / "f").rename(mounted / "a" / "g")
        (mounted / "a").rename(mounted / "b")
        file.write(b"two")
    assert [path.name for path in source.rglob("*")] == ["b", "g.safe"]
    assert stored(source, "b/g") == b"one two"


def test_an_open_temporary_file_replaces_its_target_whole(mounted, source):
    write(source / "f.safe", b"old")
    with open(mounted / "f", "rb") as reader, open(mounted / "temporary", "wb", buffering=0) as file:
        file.write(b"new")
        (mounted / "temporary").rename(mounted / "f")
        assert read(source / "f.safe") == b"new"
        file.write(b"er")
        assert reader.read() == b"old"
    assert read(source / "f.safe") == b"newer"
    assert os.listdir(source) == ["f.safe"]


def test_noreplace_and_exchange(mounted):
    (mounted / "a").write_text("a")
    (mounted / "b").write_text("b")
    (mounted / "d").mkdir()
    with fails_with(errno.EEXIST):
        renameat2(mounted / "a", mounted / "b", RENAME_NOREPLACE)
    renameat2(mounted / "a", mounted / "b", RENAME_EXCHANGE)
    renameat2(mounted / "a", mounted / "d", RENAME_EXCHANGE)
    renameat2(mounted / "b", mounted / "c", RENAME_NOREPLACE)
    assert [(mounted / name).read_text() for name in "cd"] == ["a", "b"]
    assert (mounted / "a").is_dir()
    assert mounted.names() == ["a", "c", "d"]


def test_symlinks_may_dangle_and_may_replace_a_file(mounted, source):
    (mounted / "f").write_text("text")
    (mounted / "lock").symlink_to("me@host.1234")
    os.utime(mounted / "lock", (5, 6), follow_symlinks=False)
    assert (os.readlink(source / "lock"), (source / "lock").lstat().st_mtime) == ("me@host.1234", 6)
    (mounted / "lock").rename(mounted / "f")
    assert os.listdir(source) == ["f"]
    assert (mounted / "f").is_symlink()


def test_modes_and_times_survive_a_remount(mount, mounted, source, key):
    fd = os.open(mounted / "object", os.O_CREAT | os.O_RDWR, 0o444)
    os.write(fd, b"text")
    os.utime(fd, ns=(1, 1_234_567_891))
    os.close(fd)
    (mounted / "d").mkdir(0o750)
    (mounted / "f").write_text("text")
    (mounted / "f").chmod(0o711)
    seen = (mounted / "f").stat().st_mtime_ns
    mounted.unmount()
    mounted = mount(source, *key)
    modes = [stat.S_IMODE((mounted / name).stat().st_mode) for name in ("object", "d", "f")]
    assert modes == [0o444, 0o750, 0o711]
    assert [(mounted / name).stat().st_mtime_ns for name in ("object", "f")] == [1_234_567_891, seen]


def test_the_time_that_an_editor_sees_before_closing_does_not_move(mounted, source):
    write(source / "f.safe", b"old")
    with open(mounted / "f", "wb", buffering=0) as file:
        file.write(b"new")
        seen = os.fstat(file.fileno()).st_mtime_ns
    assert (mounted / "f").stat().st_mtime_ns == (source / "f.safe").stat().st_mtime_ns == seen


def test_statfs_gives_the_true_name_limit_and_du_the_true_size(mounted):
    limit = os.statvfs(mounted).f_namemax
    (mounted / ("n" * limit)).write_bytes(bytes(100_000))
    with fails_with(errno.ENAMETOOLONG):
        (mounted / ("n" * (limit + 1))).touch()
    assert (limit, (mounted / ("n" * limit)).stat().st_blocks) == (250, 196)


def test_what_cannot_be_supported_gets_the_errno_that_programs_fall_back_on(mounted):
    (mounted / "f").touch()
    with fails_with(errno.EPERM):
        os.link(mounted / "f", mounted / "g")
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(mounted / "f", "user.a", b"b")
    with fails_with(errno.EOPNOTSUPP):
        os.open(mounted, os.O_TMPFILE | os.O_RDWR)
    os.mknod(mounted / "g")
    assert mounted.names() == ["f", "g"]


def test_a_large_folder_lists_each_name_once_and_the_kernel_gives_them_all_back(mounted, source):
    names = [f"{number:04}" for number in range(1500)]
    for name in names:
        (source / name).touch()
    assert mounted.names() == names
    for name in names:
        (mounted / name).unlink()
    eventually(lambda: mounted.report()["inodes"] < 10)
