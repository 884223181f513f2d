import errno
import hashlib
import mmap
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats import sixcy
from sixfs.views.sixcy import LARGE_INDEX
from tests.formats.sixcy.compiling import PLUGIN_NAME, compiled
from tests.formats.sixcy.forging import Forge, offsets, superblock, without_index
from tests.formats.sixcy.samples import FOLDER, MANIFEST, contents, flipped, packed, sample, text
from tests.formats.sixcy.trees import make_tree, snapshot
from tests.mount.mounted import eventually, fails_with
from tests.programs import PASSPHRASE, run, sixfs


@pytest.fixture
def passphrase(tmp_path):
    (tmp_path / "secret").write_text(PASSPHRASE)
    return "--passphrase-file", tmp_path / "secret"


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_every_sample_reads_as_its_manifest_says(mount, passphrase):
    mounted = mount(FOLDER, "--read-only", *passphrase)
    for name, entry in MANIFEST.items():
        found = {path: hashlib.sha256(data).hexdigest() for path, data in files_in(mounted / name).items()}
        expected = [(m.get("recovered_name", m["name"]), m["sha256"]) for m in entry["members"]]
        assert sorted(found.values()) == sorted(digest for _, digest in expected)
        assert dict(reversed(expected)).items() <= found.items()


def test_a_packed_tree_shows_its_modes_times_symlinks_and_empty_folders(mount, tmp_path):
    tree = make_tree(tmp_path / "tree")
    sixfs("pack", tree, "-o", tmp_path / "x.6cy", "--solid")
    mounted = mount(tmp_path / "x.6cy")
    assert snapshot(mounted.path, 0o555) == snapshot(tree, 0o555)
    assert run(mounted / "run.sh").stdout == b"ran\n"
    with open(mounted / "big.bin", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapped:
        assert mapped[-100:] == (tree / "big.bin").read_bytes()[-100:]
    with fails_with(errno.EROFS):
        (mounted / "new").touch()


def test_the_mount_and_unpack_agree_on_odd_names(mount, tmp_path):
    names = ["x", "x", "../x", "/abs", "./x", "", "n" * 300, "a\0b", "x/y", ".sixfs-status"]
    forge = Forge()
    for number, name in enumerate(names):
        forge.file(name, b"%d" % number)
    forge.file("p", b"p", parent_id=len(names) + 1).file("q", b"q", parent_id=len(names))
    (tmp_path / "x.6cy").write_bytes(forge.finish())
    sixfs("unpack", tmp_path / "x.6cy", "-o", tmp_path / "out")
    shown = files_in(mount(tmp_path / "x.6cy").path)
    assert shown == files_in(tmp_path / "out")
    assert len(set(shown.values())) == len(names) + 2


@pytest.mark.parametrize("options", [[], ["--recursive"]])
def test_a_wrong_passphrase_for_a_single_archive_mounts_nothing(tmp_path, options):
    (tmp_path / "wrong").write_text("wrong")
    arguments = (FOLDER / "encrypted.6cy", tmp_path / "at", "--passphrase-file", tmp_path / "wrong")
    try:
        [line] = sixfs("mount", *arguments, *options, code=3).stderr.splitlines()
        assert b"encrypted.6cy: wrong passphrase" in line
        assert not os.path.ismount(tmp_path / "at")
    finally:
        run("fusermount3", "-uzq", tmp_path / "at", code=None)


def test_in_a_folder_a_locked_archive_is_listed_with_true_sizes(mount, source):
    shutil.copy(FOLDER / "encrypted.6cy", source)
    member = mount(source) / "encrypted.6cy/words.txt"
    assert member.stat().st_size == 50000
    with fails_with(errno.ENOKEY):
        member.read_bytes()


def test_a_bad_block_fails_only_the_reads_that_need_it(mount, source):
    files = {"a": text(3 << 20), "b": b"fine"}
    data = packed(files)
    (source / "x.6cy").write_bytes(flipped(data, offsets(data)[1] + 500))
    mounted = mount(source / "x.6cy")
    with open(mounted / "a", "rb", buffering=0) as file:
        with fails_with(errno.EIO):
            os.pread(file.fileno(), 10, 1 << 20)
        assert file.read(1 << 20) == files["a"][: 1 << 20]
        assert os.pread(file.fileno(), 1 << 20, 2 << 20) == files["a"][2 << 20 :]
    assert (mounted / "b").read_bytes() == b"fine"
    assert f"the block at byte {offsets(data)[1]}" in mounted.status()


def test_a_recovered_archive_says_so_and_a_hole_is_an_error(mount, source):
    (source / "x.6cy").write_bytes(bytes(256) + without_index(sample("dedup"))[256:])
    mounted, original = mount(source / "x.6cy"), contents(sample("dedup"))
    assert mounted.names() == ["file_00000000", "file_00000002"]
    assert "recovered by a scan" in mounted.status()
    assert (mounted / "file_00000000").read_bytes() == original["original.txt"]
    with open(mounted / "file_00000002", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), 4096, 0) == original["repeats.bin"][:4096]
        with fails_with(errno.EIO):
            os.pread(file.fileno(), 4096, 8192)


def test_an_unreadable_archive_is_refused_by_name_and_spares_its_neighbours(mount, source):
    (source / "old.6cy").write_bytes(superblock(version=2))
    shutil.copy(FOLDER / "solid.6cy", source)
    mounted = mount(source)
    with fails_with(errno.EIO):
        mounted.names("old.6cy")
    assert "old .6cy format version 2" in mounted.status()
    assert files_in(mounted / "solid.6cy") == contents(sample("solid"))


def test_a_plugin_serves_a_mount(mount, tmp_path):
    plugin, files = compiled(tmp_path), {"runs": b"a" * 5000}
    (tmp_path / "x.6cy").write_bytes(packed(files, plugin=plugin))
    assert PLUGIN_NAME.encode() in sixfs("mount", tmp_path / "x.6cy", tmp_path / "at", code=4).stderr
    assert files_in(mount(tmp_path / "x.6cy", "--codec-plugin", plugin).path) == files


def test_many_readers_get_their_own_bytes_through_a_small_cache(mount, source, passphrase):
    files = {f"{n}": text(size, n) for n, size in enumerate([3_000_000] * 4 + [20_000] * 200)}
    (source / "x.6cy").write_bytes(
        packed(files, PASSPHRASE, solid=True, chunk_size=100_000, solid_size=200_000)
    )
    mounted = mount(source / "x.6cy", "--cache-size", "1M", *passphrase)
    with ThreadPoolExecutor(16) as pool:
        assert list(pool.map(lambda name: (mounted / name).read_bytes(), files)) == list(files.values())


def test_an_archive_can_be_unpacked_into_a_mount(mount, source, key):
    mounted = mount(source, *key)
    sixfs("unpack", FOLDER / "solid.6cy", "-o", mounted / "out")
    expected = contents(sample("solid"))
    assert {name: (mounted / "out" / name).read_bytes() for name in expected} == expected
    assert os.listdir(source) == ["out"]


def with_many_members():
    """Enough for the index to be parsed after the mount is ready."""
    forge = Forge()
    for number in range(6000):
        forge.file(f"{number}", b"%d" % number)
    assert len(forge.json()) > LARGE_INDEX
    return forge


def test_requests_wait_for_a_large_index(mount, tmp_path):
    (tmp_path / "x.6cy").write_bytes(with_many_members().finish())
    mounted = mount(tmp_path / "x.6cy")
    assert (mounted / "5999").read_bytes() == b"5999"
    assert len(mounted.names()) == 6000
    assert not mounted.problems()


def test_damage_to_a_large_index_is_told_before_the_mount_returns(mount, tmp_path):
    archive = with_many_members().finish()
    (tmp_path / "x.6cy").write_bytes(flipped(archive, offsets(archive)[-1] + 1000))
    assert "recovered by a scan" in mount(tmp_path / "x.6cy").said


def test_a_large_index_that_is_past_a_limit_is_reported_unasked(mount, tmp_path):
    (tmp_path / "x.6cy").write_bytes(with_many_members().file("n" * 70_000).finish())
    mounted = mount(tmp_path / "x.6cy")
    assert "name is over the limit" in eventually(mounted.problems)[0]
    with fails_with(errno.EIO):
        mounted.names()


def test_a_large_encrypted_archive_needs_its_passphrase_to_mount(mount, tmp_path, passphrase):
    with sixcy.create(tmp_path / "x.6cy", passphrase="another") as writer:
        for number in range(6000):
            writer.add(f"{number}", b"%d" % number)
    sixfs("mount", tmp_path / "x.6cy", tmp_path / "mount", *passphrase, code=3)
    assert not (tmp_path / "mount").exists()
