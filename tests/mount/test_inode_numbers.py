"""Backup tools and git know an entry by its inode number."""

import os
import shutil

import pytest

from tests.mount.mounted import eventually, needs_root
from tests.programs import DATA, run
from tests.safe_samples import write

CHANGES = """echo new > new; mkdir -p made/deep; echo inner > made/deep/f; head -c 3000000 /dev/zero > large
    echo rewritten > rewritten; echo more >> appended"""
RENAMES = (
    "sed -i s/old/new/ edited; mv renamed moved; echo other > renamed; mv 2024 x; mv 2025 2024; mv x 2025"
)


@pytest.fixture
def source(source):
    for folder in ("2024", "2025"):
        (source / folder).mkdir()
        write(source / folder / "tax.safe", folder.encode())
    for name in ("rewritten", "appended", "edited", "renamed"):
        shutil.copyfile(source / "2024/tax.safe", source / f"{name}.safe")  # copies, with one salt
    (source / "plain").write_text("plain")
    shutil.copyfile(DATA / "slz/x86.slz", source / "s.slz")
    for name in ("a.6cy", "b.6cy"):
        shutil.copyfile(DATA / "6cy/solid.6cy", source / name)
    return source


def numbers(mounted, *, backwards=False):
    """Entries are looked up in an order of our choice, which a listing would spoil."""

    def walk(path):
        for name in sorted(os.listdir(mounted / path), reverse=backwards):
            yield os.path.join(path, name)
            if (mounted / path / name).is_dir():
                yield from walk(os.path.join(path, name))

    found = {path: (mounted / path).lstat().st_ino for path in walk("")}
    assert len(set(found.values())) == len(found)
    return found


def evict(mounted):
    """A remount drops one filesystem's unused names and inodes, and no other's."""
    needs_root()

    def is_evicted():
        run("mount", "--internal-only", "-o", "remount", mounted)
        return mounted.report()["inodes"] <= 2

    eventually(is_evicted)


@pytest.mark.parametrize("profile", ["fips-edit", "objects"])
def test_entries_keep_their_numbers_through_saves_eviction_and_remounts(disk, mount, source, key, profile):
    mounted = mount(source, *key, "--profile", profile)
    at_first = numbers(mounted)
    run("sh", "-ec", CHANGES, cwd=mounted)
    before = numbers(mounted)
    assert at_first.items() <= before.items()
    evict(mounted)
    assert numbers(mounted, backwards=True) == before
    mounted.unmount()
    assert numbers(mount(source, *key), backwards=True) == before


def test_a_number_goes_along_with_a_rename(disk, mount, source, key):
    mounted = mount(source, *key)
    at_first = numbers(mounted)
    run("sh", "-ec", RENAMES, cwd=mounted)
    before = numbers(mounted)
    assert (before["moved"], before["2025/tax"]) == (at_first["renamed"], at_first["2024/tax"])
    evict(mounted)
    assert numbers(mounted, backwards=True) == before
    mounted.unmount()
    assert numbers(mount(source, *key), backwards=True) == before


@pytest.mark.parametrize("disk", ["exfat"], indirect=True)
@pytest.mark.parametrize("harm", [lambda data: data[:-3], lambda data: b"", lambda data: data[::-1]])
def test_a_damaged_record_of_numbers_costs_only_the_numbers(disk, mount, source, key, home, harm):
    mounted = mount(source, *key)
    (mounted / "2024").rename(mounted / "old")
    number = (mounted / "old").stat().st_ino
    mounted.unmount()
    [record] = (home / ".local/state/sixfs/inodes").iterdir()
    record.write_bytes(harm(record.read_bytes()))
    mounted = mount(source, *key)
    assert (mounted / "old/tax").read_text() == "2024" and (mounted / "old").stat().st_ino != number


def test_no_number_passes_to_another_entry(mount, source, key):
    mounted = mount(source, *key)
    (mounted / "rewritten").write_text("its number is now in a note on the file")
    before = numbers(mounted)
    shutil.rmtree(source / "2024")
    (source / "plain").unlink()
    (source / "2024").mkdir()  # ext4 gives these the inode numbers that it has just freed
    (source / "plain").write_text("another")
    run("cp", "-a", source / "rewritten.safe", source / "copy.safe")
    after = numbers(mounted)
    assert not {after[name] for name in ("2024", "plain", "copy")} & set(before.values())
    mounted.unmount()
    assert numbers(mount(source, *key), backwards=True) == after


def test_the_names_of_a_hard_linked_file_keep_a_number_each(mount, source, key):
    os.link(source / "edited.safe", source / "link.safe")
    assert numbers(mount(source, *key)) == numbers(mount(source, *key), backwards=True)


def test_a_new_version_has_another_number_only_while_the_old_one_is_open(mount, source, key):
    mounted = mount(source, *key)
    with open(mounted / "edited", "rb") as old:
        number = os.fstat(old.fileno()).st_ino
        shutil.copyfile(source / "2025/tax.safe", source / "edited.safe")
        assert (mounted / "edited").read_text() == "2025" and (mounted / "edited").stat().st_ino != number
    evict(mounted)
    assert (mounted / "edited").stat().st_ino == number


def test_a_tables_folders_and_files_keep_their_numbers(mount):
    paths = ["rows.csv", "by/country/DE", "by/country/DE/count", "where/dstport=22/rows.csv", "count"]
    one, other = (mount(DATA / "ntcf/flow-zstd.ntcf") for _ in range(2))
    assert {p: (one / p).stat().st_ino for p in paths} == {p: (other / p).stat().st_ino for p in paths[::-1]}


@pytest.mark.parametrize("then", ["", "mv 2024 x; mv 2025 2024; mv x 2025"], ids=["unchanged", "swapped"])
def test_tar_restores_an_incremental_backup_that_spans_a_remount(disk, mount, source, key, tmp_path, then):
    (tmp_path / "out").mkdir()
    for level, backwards in enumerate([False, True]):
        mounted = mount(source, *key, at=tmp_path / "mount")
        numbers(mounted, backwards=backwards)
        run("tar", "-g", "state", "-cf", f"{level}.tar", "-C", mounted, ".", cwd=tmp_path)
        run("sh", "-ec", then, cwd=mounted)
        mounted.unmount()
        run("tar", "-g", "/dev/null", "-xf", f"{level}.tar", "-C", "out", cwd=tmp_path)
    years = ["2024", "2025"]
    assert [(tmp_path / "out" / year / "tax").read_text() for year in years] == sorted(
        years, reverse=bool(then)
    )


def test_git_sees_no_change_after_a_remount(mount, source, key):
    git = "git", "-c", "core.trustctime=false"  # a save may fall in the second after its write
    mounted = mount(source, *key)
    run("sh", "-ec", f"{CHANGES}; {RENAMES}; git init -q; touch -d yesterday new large", cwd=mounted)
    run(*git, "add", ".", cwd=mounted)
    mounted.unmount()
    assert run(*git, "diff-files", "--name-only", cwd=mount(source, *key)).stdout == b""
