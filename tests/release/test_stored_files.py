"""What a release wrote opens, whole."""

import json
import os
import shutil

import pytest

from formats import safe
from tests.formats.sixcy.trees import snapshot
from tests.programs import PASSPHRASE, sixfs
from tests.release.originals import FLOWS, FOLDER, MTIME_NS, TEXT, TREE
from tests.release.record import PASSPHRASE_OPTION
from tests.safe_samples import layout_of, read


def identities(release, *kems):
    return [word for kem in kems for word in ("-i", release / "keys" / kem)]


def keyring(release, kem):
    return safe.Keyring([PASSPHRASE], [safe.load_identity((release / "keys" / kem).read_bytes())])


@pytest.mark.parametrize("name", ["zstd", "lz4", "brotli", "lzma", "solid-encrypted"])
def test_an_archive_unpacks_with_its_modes_times_symlinks_and_names(release, tmp_path, name):
    sixfs("verify", release / f"{name}.6cy", *PASSPHRASE_OPTION)
    sixfs("unpack", release / f"{name}.6cy", "-o", tmp_path / "tree", *PASSPHRASE_OPTION)
    assert snapshot(tmp_path / "tree") == {path: (*facts, MTIME_NS) for path, facts in TREE.items()}


@pytest.mark.parametrize(
    ("profile", "kems"),
    [
        ("fips-edit", []),
        ("edit", ["x25519"]),
        ("streaming", ["p-256"]),
        ("objects", ["x25519", "ml-kem-768"]),
    ],
)
def test_a_safe_file_opens_with_its_passphrase_or_its_key_files(release, profile, kems):
    credentials = identities(release, *kems) or PASSPHRASE_OPTION
    assert sixfs("unpack", release / f"{profile}.safe", "-o", "-", *credentials).stdout == TEXT


@pytest.mark.parametrize("kem", ["x25519", "p-256", "ml-kem-768"])
def test_a_public_key_file_locks_to_its_private_one(release, tmp_path, kem):
    sixfs("pack", "-", "-o", tmp_path / "f.safe", "-r", release / "keys" / f"{kem}.pub", input=b"text")
    assert read(tmp_path / "f.safe", keyring(release, kem)) == b"text"


@pytest.mark.parametrize("name", ["default.slz", "appended.slz"])
def test_a_compressed_file_unpacks(release, name):
    assert sixfs("unpack", release / name, "-o", "-").stdout == TEXT


@pytest.mark.parametrize("name", ["default.ntcf", "appended.ntcf"])
def test_a_table_has_its_rows_and_its_indexes_find_them(release, name):
    sixfs("verify", release / name)
    rows = sixfs("query", release / name, "--format", "jsonl").stdout.splitlines()
    assert list(map(json.loads, rows)) == FLOWS
    count = sum(flow["srcip"] == "203.0.113.4" and flow["dstport"] == 53 for flow in FLOWS)
    where = "--where", "srcip=203.0.113.4 and dstport=53"
    assert int(sixfs("query", release / name, *where, "--count").stdout) == count > 0


def test_a_mount_shows_each_format_at_its_path(release, mount):
    mounted = mount(release, "--read-only", *identities(release, "x25519"))
    for path in ("zstd.6cy/docs/notes.txt", "zstd.6cy/link", "edit", "appended"):
        assert (mounted / path).read_bytes() == TEXT
    assert (mounted / "default.ntcf/where/dstport=22/count").read_text() == "100\n"


def test_a_folder_opens_with_its_key_and_saves_for_the_same_recipients(release, mount, tmp_path):
    folder = shutil.copytree(release / "folder", tmp_path / "folder", symlinks=True)
    mounted = mount(folder, *identities(release, "x25519"))
    assert mounted.names() == ["deep", "empty", "link", "notes.txt"]
    assert os.readlink(mounted / "link") == "deep/er"
    for name, content in FOLDER.items():
        assert (mounted / name).read_bytes() == content
        with open(mounted / name, "ab") as file:
            file.write(b"more")
    mounted.unmount()
    for name, content in FOLDER.items():
        before, after = (layout_of(top / f"{name}.safe").header for top in (release / "folder", folder))
        assert after.lock_blocks == before.lock_blocks
        assert read(folder / f"{name}.safe", keyring(release, "p-256")) == content + b"more"
