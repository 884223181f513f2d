"""Limits that hold for every store: descriptors, memory, syncs, change times and depth."""

import errno
import os
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from formats import sixcy
from formats.paths import make_folders, reachable
from tests.formats.sixcy.samples import stored
from tests.mount.mounted import fails_with, needs_root, sync
from tests.programs import DATA, run, sixfs
from tests.safe_samples import OUR_KEYRING, noise, read, write


def limited(kind, most):
    return lambda: resource.setrlimit(kind, (most, most))


def peak(mounted):
    return int(Path(f"/proc/{mounted.pid}/status").read_text().partition("VmHWM:")[2].split()[0]) >> 10


@pytest.mark.parametrize("size", [10, 3 << 20])
def test_out_of_descriptors_an_open_is_refused_and_every_open_file_is_saved(disk, mount, source, key, size):
    for number in range(0, 40, 2):
        write(source / f"{number}.safe", noise(200_000))
    mounted, files, data = (
        mount(source, *key, preexec_fn=limited(resource.RLIMIT_NOFILE, 256)),
        [],
        noise(size),
    )
    with fails_with(errno.EMFILE):
        for number in range(40):
            files.append(open(mounted / str(number), "wb", buffering=0))  # noqa: SIM115
            files[-1].write(data)
    with ThreadPoolExecutor(len(files)) as pool:
        list(pool.map(lambda file: file.close(), files))
    mounted.unmount()
    assert len(files) > 10 and {
        read(source / f"{number}.safe", OUR_KEYRING) for number in range(len(files))
    } == {data}


@pytest.mark.parametrize(
    ("kind", "count", "size"), [("archive", 120, 7), ("archive", 600, 0.9), ("folder", 120, 4)]
)
def test_files_that_are_written_at_once_share_one_budget(mount, source, key, kind, count, size):
    needs_root()
    mounted = mount(source / "a.6cy", "--write") if kind == "archive" else mount(source, *key)
    files, piece = [os.open(mounted / str(n), os.O_RDWR | os.O_CREAT) for n in range(count)], noise(300_000)
    for _ in range(pieces := int(size * (1 << 20)) // len(piece)):
        for fd in files:
            os.write(fd, piece)
    for fd in files if kind == "folder" else ():
        os.fsync(fd)
    for fd in files:
        os.close(fd)
    assert peak(mounted) < 350 and (mounted / str(count - 1)).read_bytes() == piece * pieces


def test_a_file_that_was_closed_before_a_sync_is_in_it_while_another_program_syncs(mount, tmp_path):
    mounted, end = mount(archive := tmp_path / "a.6cy", "--write"), time.monotonic() + 4

    def sync_again_and_again():
        while time.monotonic() < end:
            with open(mounted / "other", "wb") as file:
                file.write(b"other")
                os.fsync(file.fileno())

    with ThreadPoolExecutor() as pool:
        other, number = pool.submit(sync_again_and_again), 0
        while time.monotonic() < end:
            (mounted / "doc").write_bytes(text := b"%d" % (number := number + 1))
            sync(mounted)
            with sixcy.open(archive) as opened:
                assert [opened.read(one) for one in opened.members if one.name == "doc"] == [text]
        other.result()


@pytest.mark.parametrize("kind", ["folder", "archive"])
def test_a_file_that_nobody_touched_keeps_its_ctime_across_mounts(mount, source, key, kind):
    arguments = (source / "a.6cy", "--write") if kind == "archive" else (source, *key)
    script = """mkdir d; for f in new appended edited moved chmodded touched d/inner; do echo old > $f; done
        ln -s new link; sleep 0.3; echo more >> appended; sed -i s/old/new/ edited; mv moved d/moved
        chmod 600 chmodded; touch -d yesterday touched; sleep 0.5"""
    mounted = mount(*arguments)
    run("sh", "-ec", script, cwd=mounted)
    first = run("find", "-mindepth", "1", "-printf", "%p %C@ %T@ %i\\n", cwd=mounted).stdout
    mounted.unmount()
    second = run("find", "-mindepth", "1", "-printf", "%p %C@ %T@ %i\\n", cwd=mount(*arguments)).stdout
    times = [
        sorted(line.split()[: 3 + (kind == "folder")] for line in text.splitlines())
        for text in (first, second)
    ]
    assert times[0] == times[1] and len(times[0]) == 9


def nest(top, depth, name):
    """Make folders so deep, and return the path of the last."""
    for _ in range(depth):
        os.mkdir(reachable(top := f"{top}/{name}"))
    return top


def put(path, data):
    with open(reachable(path), "wb") as file:
        file.write(data)


@pytest.mark.parametrize(("depth", "name"), [(200, "d" * 30), (1100, "d")])
def test_every_command_reaches_what_a_mount_has_stored(
    mount, source, alice, tmp_path, request, depth, name, hides_names
):
    request.addfinalizer(lambda: run("rm", "-rf", source, tmp_path / "out"))  # pytest's own way is recursive
    alice.init(source, hides_names=hides_names)
    mounted = mount(source, *alice.options, env=alice.env)
    below = nest(mounted, depth, name).removeprefix(str(mounted))
    put(f"{mounted}{below}/f", b"deep")
    put(f"{mounted}{below}/t.ntcf", (DATA / "ntcf/flow-zstd.ntcf").read_bytes())
    os.symlink("f", reachable(f"{mounted}{below}/link"))
    packing = sixfs("pack", mounted, "-o", tmp_path / "a.6cy", code=0 if depth <= 256 else None)
    assert depth <= 256 or b"deeper than 256" in packing.stderr
    mounted.unmount()
    make_folders(f"{source}{below}")
    put(f"{source}{below}/plain", b"adopted")
    alice.sixfs("vault", "adopt", source, "--yes")
    alice.sixfs("vault", "rotate", source)
    assert alice.sixfs("verify", source).stdout.count(b": ok") == 4
    assert int(alice.sixfs("query", source, "--recursive", "--count").stdout) > 0
    alice.sixfs("unpack", source, "-o", tmp_path / "out")
    for file, data in [("link", b"deep"), ("plain", b"adopted")]:
        with open(reachable(f"{tmp_path}/out{below}/{file}"), "rb") as opened:
            assert opened.read() == data


def test_lock_reaches_any_depth(source, alice, bob, request):
    request.addfinalizer(lambda: run("rm", "-rf", source))
    path = f"{nest(source, 200, 'd' * 30)}/f.safe"
    write(path, b"deep", locks=[alice.identity.public])
    alice.sixfs("lock", "add", source, "-r", bob.pub)
    assert bob.sixfs("unpack", path, "-o", "-").stdout == b"deep"


def test_an_archive_refuses_a_path_that_it_could_never_store_and_commits_the_rest(mount, tmp_path):
    mounted, name = mount(archive := tmp_path / "a.6cy", "--write"), "n" * 255
    deep = nest(mounted, 255, name)
    (mounted / "kept").write_text("kept")
    last = os.open(reachable(deep), os.O_RDONLY)
    with fails_with(errno.ENAMETOOLONG):
        os.mkdir(name, dir_fd=last)
    os.close(last)
    put(f"{deep}/f", b"deep")
    (mounted / ("m" * 250)).mkdir()
    with fails_with(errno.ENAMETOOLONG):
        (mounted / name).rename(mounted / ("m" * 250) / name)
    mounted.unmount()
    assert sorted(stored(archive).values()) == [b"deep", b"kept"]


def test_an_archive_refuses_what_would_pass_the_largest_file_and_commits_the_rest(mount, tmp_path):
    mounted = mount(
        archive := tmp_path / "a.6cy", "--write", preexec_fn=limited(resource.RLIMIT_FSIZE, 20 << 20)
    )
    (mounted / "kept").write_text("kept")
    with fails_with(errno.ENOSPC):
        (mounted / "large").write_bytes(noise(30 << 20))
    mounted.unmount(unsaved=["large"])
    assert stored(archive) == {"kept": b"kept"}


def test_an_archive_that_another_program_has_replaced_refuses_the_very_next_change(mount, tmp_path):
    mounted = mount(archive := tmp_path / "a.6cy", "--write")
    archive.unlink()
    with fails_with(errno.EIO):
        (mounted / "new").touch()


@pytest.mark.parametrize("disk", ["ext4"], indirect=True)
@pytest.mark.parametrize("flag", ["i", "a"])
def test_a_file_that_no_save_could_replace_is_not_opened_for_writing(disk, mount, source, key, flag):
    run("chattr", f"+{flag}", write(source / "f.safe", b"old"))
    mounted = mount(source, *key)
    with fails_with(errno.EPERM):
        (mounted / "f").write_text("new")
    assert (mounted / "f").read_text() == "old"
