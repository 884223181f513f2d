"""Sources that are not ext4: sticks that ignore case and keep coarse times, and servers that others use."""

import errno
import os
import shutil
import stat
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats.storage.syscalls import RENAME_EXCHANGE, rename
from tests.mount.mounted import eventually, fails_with
from tests.programs import DATA, run, sixfs
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, noise, read, write
from tests.sources import MATRIX, sshfs


def on(*kinds):
    return pytest.mark.parametrize("disk", kinds, indirect=True)


def contents(folder):
    return {path.name: read(path, OUR_KEYRING) for path in folder.iterdir()}


@pytest.mark.parametrize("made", ["in the mount", "before"])
def test_a_rename_that_changes_only_the_case_keeps_the_entry(disk, mount, source, key, made):
    (source / "plain").write_text("plain")
    shutil.copyfile(DATA / "6cy/codec_zstd.6cy", source / "a.6cy")
    (source / "d").mkdir()
    if made == "before":
        write(source / "é.txt.safe", b"precious")
    mounted = mount(source, *key)
    if made == "in the mount":
        (mounted / "é.txt").write_text("precious")
    (mounted / "d/inner").write_text("inner")
    renames = {"é.txt": "É.TXT", "plain": "Plain", "a.6cy": "A.6cy", "d": "D"}
    for old, new in renames.items():
        eventually(lambda: mounted.report()["open_files"] == 0)
        run("mv", "-T", old, new, cwd=mounted)
    mounted.unmount()
    mounted = mount(source, *key)
    texts = [(mounted / name).read_text() for name in ("É.TXT", "Plain", "D/inner")]
    assert texts == ["precious", "plain", "inner"] and (mounted / "A.6cy/words.txt").read_bytes()
    spelled = str.lower if disk.kind == "ntfs" else str  # lowntfs-3g lists every name in lower case
    assert mounted.names() == sorted(map(spelled, renames.values()))


@on("exfat", "ntfs")
def test_a_file_survives_a_rename_to_itself_through_another_spelling_of_its_folder(disk, mount, source, key):
    mounted = mount(source, *key)
    (mounted / "d").mkdir()
    (mounted / "d/f").write_text("precious")
    (mounted / "d/f").rename(mounted / "D/f")
    mounted.unmount()
    assert contents(source / "d") == {"f.safe": b"precious"}


@on("ext4", "sshfs")
def test_where_case_counts_a_rename_to_another_case_replaces_that_file(disk, mount, source, key):
    mounted = mount(source, *key)
    (mounted / "a").write_text("small")
    (mounted / "A").write_text("capital")
    (mounted / "a").rename(mounted / "A")
    assert contents(source) == {"A.safe": b"small"}


@on("exfat", "ntfs")
def test_two_spellings_of_an_open_file_are_one_file(disk, mount, source, key):
    write(source / "log.safe", b"")
    mounted = mount(source, *key)
    with open(mounted / "log", "ab", buffering=0) as one, open(mounted / "LOG", "ab", buffering=0) as other:
        one.write(b"1")
        other.write(b"2")
    mounted.unmount()
    assert contents(source) == {"log.safe": b"12"}


def test_the_mount_shows_no_time_that_the_disk_then_drops(disk, mount, source, key):
    write(source / "old.safe", b"old")
    mounted, seen = mount(source, *key), {}
    for name in ("old", "new", "dated"):
        with open(mounted / name, "ab", buffering=0) as file:
            file.write(b"text")
            if name == "dated":
                os.utime(file.fileno(), ns=(0, 1_700_000_001_999_999_999))
            seen[name] = os.fstat(file.fileno()).st_mtime_ns
            time.sleep(1.1)  # so that the save falls in another second
        assert (mounted / name).stat().st_mtime_ns == seen[name]
    mounted.unmount()
    mounted = mount(source, *key)
    assert {name: (mounted / name).stat().st_mtime_ns for name in seen} == seen
    assert 0 <= 1_700_000_001_999_999_999 - seen["dated"] < disk.time_step_ns


@on("exfat", "rclone")
def test_what_the_source_cannot_hold_is_refused_plainly_and_leaves_nothing(disk, mount, source, key):
    mounted = mount(source, *key)
    with fails_with(errno.EPERM):
        (mounted / "link").symlink_to("anything")
    with fails_with(errno.EPERM):
        os.mkfifo(mounted / "fifo")
    assert mounted.problems() == [
        "link: the source's filesystem has no symlinks",
        "fifo: the source's filesystem has no FIFOs, sockets or devices",
    ]
    assert os.listdir(source) == []


@on("exfat")
@pytest.mark.parametrize("name", ["12:30.txt", "why?", "\udcff"])
def test_a_name_that_the_source_cannot_hold_is_refused_before_anything_is_written(
    disk, mount, source, key, name
):
    with fails_with(errno.EINVAL):
        os.open(mount(source, *key) / name, os.O_CREAT | os.O_WRONLY)


@on("exfat", "ntfs", "sshfs")
def test_an_exchange_that_the_source_lacks_changes_neither_file(disk, mount, source, key):
    before = write(source / "old.safe", b"old").read_bytes()
    mounted = mount(source, *key)
    (mounted / "new").write_text("new")
    new = (source / "new.safe").read_bytes()
    with fails_with(errno.EINVAL):
        rename(-100, str(mounted / "new"), -100, str(mounted / "old"), RENAME_EXCHANGE)
    assert [(source / name).read_bytes() for name in ("old.safe", "new.safe")] == [before, new]


@on("rclone with no cache")
@pytest.mark.parametrize("name", ["", "f.safe"], ids=["folder", "single file"])
def test_a_source_with_no_safe_save_is_read_only_and_says_so(disk, mount, source, key, tmp_path, name):
    (source / "f.safe").write_bytes(write(tmp_path / "f.safe", b"text").read_bytes())
    mounted = mount(source / name, *key)
    assert "read-only" in mounted.said and "--vfs-cache-mode writes" in mounted.said
    assert "allows no safe save" in mounted.status() and "new files" not in mounted.said
    with fails_with(errno.EROFS):
        (mounted / "f").write_text("new")
    assert ((mounted / "f").read_text(), os.listdir(source)) == ("text", ["f.safe"])


@on("rclone")
def test_rclone_with_a_cache_uploads_what_editors_save(disk, mount, source, key):
    mounted = mount(source, *key)
    run("sh", "-ec", "echo old > f; sed -i s/old/new/ f; echo more >> f; mkdir d; mv f d/g", cwd=mounted)
    mounted.unmount()
    saved, uploaded = (source / "d/g.safe").read_bytes(), disk.behind / "d/g.safe"
    eventually(lambda: uploaded.exists() and uploaded.read_bytes() == saved, within=60)  # it grows in place
    assert read(uploaded, OUR_KEYRING) == b"new\nmore\n"


@on("rclone")
def test_hiding_a_vaults_names_through_rclone_leaves_no_old_file_on_the_server(disk, source, alice, tmp_path):
    alice.init(local := tmp_path / "vault", hides_names=False)
    for name in ("secret", "private/secret", "private/" + "n" * 200):
        alice.write(local / name, b"text")
    shutil.copytree(local, disk.behind, dirs_exist_ok=True)
    alice.trust(source)
    alice.rotate(source, hides_names=True)

    def stored(top):
        return {path.relative_to(top): path.read_bytes() for path in top.rglob("*") if path.is_file()}

    expected = stored(source)
    eventually(lambda: stored(disk.behind) == expected, within=60)
    assert "secret" not in str(list(expected)) and alice.tree(source) == alice.tree(local)


@on("rclone")
def test_large_files_can_be_read_while_they_await_their_upload(disk, mount, source, key, tmp_path):
    data = noise(9 << 20)
    mounted = mount(source, *key)
    (tmp_path / "d").mkdir()
    for name, content in {"large": data, **{str(number): b"small" for number in range(20)}}.items():
        (tmp_path / "d" / name).write_bytes(content)
    sixfs("pack", tmp_path / "d", "-o", source / "a.6cy")
    run("diff", "-r", tmp_path / "d", mounted / "a.6cy", timeout=60)
    write(source / "f.safe", data)
    assert (mounted / "f").read_bytes() == data


@on("sshfs")
@pytest.mark.parametrize("blocks", [3, 60, 700])
@pytest.mark.parametrize("config", ["binary", "linear"])
@pytest.mark.parametrize("way", ["replaced", "patched", "overwritten"])
def test_a_change_on_the_server_under_unsaved_edits_loses_neither_version(
    disk, mount, source, key, tmp_path, blocks, config, way
):
    old = noise(blocks * BLOCK)
    theirs = old[:-1] + b"!" if way == "patched" else noise(blocks * BLOCK, 1)
    stored = write(disk.behind / "f.safe", old, CONFIGS[config])
    mounted, on_the_server = mount(source, *key), mount(disk.behind, *key)
    with open(mounted / "f", "r+b", buffering=0) as file:  # no program starts here, as its exec would flush
        file.write(b"ours")
        if way == "overwritten":
            shutil.copyfile(write(tmp_path / "theirs", theirs, CONFIGS[config]), stored)
        else:
            (on_the_server / "f").write_bytes(theirs)
    [copy] = disk.behind.glob("f (conflict *")
    assert (read(stored), read(copy), (mounted / "f").read_bytes()) == (theirs, b"ours" + old[4:], theirs)


@on("sshfs")
def test_of_saves_that_race_from_two_machines_none_is_lost(disk, mount, source, key, tmp_path):
    write(disk.behind / "f.safe", b"")
    (other := tmp_path / "other").mkdir()

    def append_lines(mounted):
        lines = [f"{mounted.path.name}-{number}".encode() for number in range(25)]
        for line in lines:
            while run("sh", "-c", 'echo "$0" >> f', line, cwd=mounted, code=None).returncode:
                pass  # it was replaced twice during one open
        return lines

    with sshfs(disk.behind, other), ThreadPoolExecutor(2) as pool:
        mounts = mount(source, *key), mount(other, *key)
        written = {line for lines in pool.map(append_lines, mounts) for line in lines}
        for mounted in mounts:
            mounted.unmount()
    assert {line for text in contents(disk.behind).values() for line in text.split()} == written


@on("sshfs")
@pytest.mark.parametrize("sweeper", ["on the server", "over sshfs"])
def test_a_listing_elsewhere_spares_a_live_temporary_file_and_clears_an_old_one(
    disk, mount, source, key, tmp_path, sweeper
):
    (other := tmp_path / "other").mkdir()
    with sshfs(disk.behind, other):
        mounted = mount(other if sweeper == "over sshfs" else disk.behind, *key)
        with open(mount(source, *key) / "f", "wb") as file:
            file.write(noise(4 << 20))
            [live] = os.listdir(disk.behind)
            dead = disk.behind / ".sixfs-0123456789abcdef.part"
            dead.touch()
            os.utime(dead, (1, 1))
            assert mounted.names() == [] and (disk.behind / live).exists()
            assert dead.exists() == (sweeper == "on the server")  # where its change time shows it to be new
        mounted.unmount()
    assert read(disk.behind / "f.safe", OUR_KEYRING) == noise(4 << 20)


@on(*MATRIX)
def test_a_kill_leaves_each_file_whole_and_the_next_mount_saves_again(disk, mount, source, key, tmp_path):
    write(source / "f.safe", b"0" * 200_000)
    script = 'for n in $(seq 9) $(seq 9); do head -c 200000 /dev/zero | tr "\\0" $n | tee f; done'
    for delay in (0.05, 0.12, 0.2):
        mounted = mount(source, *key, at=tmp_path / "mount")
        quiet = subprocess.DEVNULL
        with subprocess.Popen(["sh", "-ec", script], cwd=mounted, stdout=quiet, stderr=quiet):
            time.sleep(delay)
            mounted.kill()
        data = read(source / "f.safe")
        assert data == data[:1] * 200_000
    mounted = mount(source, *key, at=tmp_path / "mount")
    (mounted / "f").write_text("again")
    assert (mounted.names(), read(source / "f.safe")) == (["f"], b"again")


def test_the_commands_write_all_four_formats_there(disk, source, key, tmp_path):
    (tmp_path / "log.json").write_text('{"a": 1}\n')
    for name in ("x.safe", "x.slz", "x.6cy", "x.ntcf"):
        options = key if name == "x.safe" else ()
        sixfs("pack", tmp_path / "log.json", "-o", source / name, *options)
        sixfs("pack", tmp_path / "log.json", "-o", source / name, *options, "--force")
    sixfs("verify", *key, *source.iterdir())
    sixfs("unpack", source / "x.6cy", "-o", source / "out")
    assert sorted(os.listdir(source)) == ["out", "x.6cy", "x.ntcf", "x.safe", "x.slz"]


@on("exfat", "sshfs")
def test_another_filesystem_below_the_source_is_judged_by_itself(disk, mount, key):
    stored = write(disk.path / "f.safe", noise(60 * BLOCK))
    mounted = mount(disk.path.parent.parent, *key)
    with open(stored, "rb") as old, open(mounted / "disk/source/f", "r+b") as file:
        file.write(b"new")
        file.close()
        assert not os.path.samestat(os.fstat(old.fileno()), stored.stat())  # so it was not patched
    assert read(stored)[:3] == b"new" and stat.S_ISREG(stored.stat().st_mode)
