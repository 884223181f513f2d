"""The comparison with a plain folder, on each kind of mount and of disk."""

import itertools
import os
import shutil
from functools import partial

import pytest
from hypothesis import Phase, settings
from hypothesis.stateful import (
    run_state_machine_as_test,
)

from tests.formats.sixcy.samples import packed, stored
from tests.mount.comparison import Comparison, described, links_and_xattrs
from tests.mount.mounted import sync
from tests.programs import sixfs
from tests.safe_samples import BLOCK, CONFIGS, OUR_KEYRING, noise, read, write
from tests.sources import Disk

LENGTH = int(os.environ.get("SIXFS_LOAD", "1"))


class Bench:
    """One mount serves many runs, each in a folder of its own that starts with files of every CONFIG."""

    has_second_program = has_hard_links = is_archive = False

    def __init__(self, mount, disk, plain, options):
        self.plain, self.disk, self.source, self.runs = plain, disk, disk.path, 0
        self.mount = lambda: mount(self.source, *options)
        self.mounted = self.mount()

    def new_folder(self):
        self.runs += 1
        name = str(self.runs)
        files = dict.fromkeys(["a", "b", "d/a"], noise(7 * BLOCK + self.runs))
        (self.plain / name / "d").mkdir(parents=True)
        for path, data in files.items():
            (self.plain / name / path).write_bytes(data)
        self.add_files(name, files)
        return name

    def add_files(self, name, files):
        (self.source / name / "d").mkdir(parents=True)
        configs = itertools.islice(itertools.cycle(CONFIGS.values()), self.runs, None)
        for (path, data), config in zip(files.items(), configs, strict=False):
            write(self.source / name / f"{path}.safe", data, config)

    def stored(self):
        return described(self.source, self.disk, lambda path: read(path, OUR_KEYRING))

    def now_and_then_remount(self):
        if self.runs % 8 == 0:
            self.remount()

    def remount(self):
        assert not [problem for problem in self.mounted.problems() if "conflict" in problem]
        self.mounted.unmount()
        expected = described(self.plain, self.disk)
        assert self.stored() == expected
        self.mounted = self.mount()
        assert described(self.mounted.path, self.disk) == expected


class PackedBench(Bench):
    """Its source is not a folder of SAFE files under their own names, so it is filled through the mount."""

    def add_files(self, name, files):
        (self.mounted / name / "d").mkdir(parents=True)
        for path, data in files.items():
            (self.mounted / name / path).write_bytes(data)
        sync(self.mounted)


class ArchiveBench(PackedBench):
    """The folders are in an archive with small chunks, and start with files that have been committed."""

    is_archive = True

    def __init__(self, mount, archive, plain):
        archive.write_bytes(packed({"seed": noise(2 * BLOCK)}, chunk_size=BLOCK))
        (plain / "seed").write_bytes(noise(2 * BLOCK))
        super().__init__(mount, Disk("ext4", archive, archive), plain, ["--write"])

    def stored(self):
        assert stored(self.source)
        shutil.rmtree(unpacked := self.plain.with_name("unpacked"), ignore_errors=True)
        sixfs("unpack", self.source, "-o", unpacked)
        return described(unpacked, self.disk)


class VaultBench(PackedBench):
    """What is stored is what `unpack` gives."""

    def __init__(self, mount, disk, plain, alice, hides_names=True):
        alice.init(disk.path, hides_names=hides_names)
        self.alice, self.has_hard_links = alice, disk.kind == "ext4"
        super().__init__(partial(mount, env=alice.env), disk, plain, alice.options)

    def stored(self):
        shutil.rmtree(unpacked := self.plain.with_name("unpacked"), ignore_errors=True)
        self.alice.sixfs("verify", self.source)
        self.alice.sixfs("unpack", self.source, "-o", unpacked)
        if self.has_hard_links and self.runs % 8 == 0:
            assert [one[2] for one in links_and_xattrs(unpacked)] == [
                one[2] for one in links_and_xattrs(self.plain)
            ]
        return described(unpacked, self.disk)


def compare(bench):
    effort = settings(
        max_examples=24 * LENGTH,
        stateful_step_count=30,
        phases=[Phase.generate],
    )
    run_state_machine_as_test(lambda: Comparison(bench), settings=effort)
    bench.remount()


@pytest.mark.timeout(180 * LENGTH)
@pytest.mark.parametrize("profile", ["fips-edit", "objects"])
def test_a_mount_behaves_as_a_plain_folder(mount, disk, key, tmp_path, profile):
    compare(Bench(mount, disk, tmp_path / "plain", (*key, "--profile", profile)))


@pytest.mark.timeout(180 * LENGTH)
def test_a_writable_archive_behaves_as_a_plain_folder(mount, tmp_path):
    (tmp_path / "plain").mkdir()
    compare(ArchiveBench(mount, tmp_path / "a.6cy", tmp_path / "plain"))


@pytest.mark.timeout(180 * LENGTH)
def test_a_mount_follows_a_second_program_that_changes_its_source(mount, source, key, tmp_path):
    bench = Bench(mount, Disk("ext4", source, source), tmp_path / "plain", key)
    bench.has_second_program = True
    compare(bench)


@pytest.mark.timeout(180 * LENGTH)
def test_a_vault_with_hidden_names_behaves_as_a_plain_folder(mount, disk, alice, tmp_path):
    compare(VaultBench(mount, disk, tmp_path / "plain", alice))


@pytest.mark.timeout(180 * LENGTH)
def test_a_vault_with_plain_names_behaves_as_a_plain_folder(mount, source, alice, tmp_path):
    compare(VaultBench(mount, Disk("ext4", source, source), tmp_path / "plain", alice, hides_names=False))
