"""What a release wrote opens, whole."""

import hashlib
import json
import os
import shutil

import pytest

from formats import safe, sixcy
from tests.formats.sixcy.trees import snapshot
from tests.preloaded import sixfs
from tests.programs import PASSPHRASE
from tests.release.originals import COMMITTED, FLOWS, FOLDER, MTIME_NS, TEXT, TREE, VAULT
from tests.release.record import PASSPHRASE_OPTION
from tests.safe_samples import layout_of, read


def identities(release, *kems):
    return [word for kem in kems for word in ("-i", release / "keys" / kem)]


def keyring(release, kem):
    return safe.Keyring([PASSPHRASE], [safe.load_identity((release / "keys" / kem).read_bytes())])


@pytest.mark.parametrize("name", ["zstd", "lz4", "brotli", "lzma", "solid-encrypted"])
def test_an_archive_unpacks_with_its_modes_times_symlinks_and_names(release, tmp_path, name):
    credentials = PASSPHRASE_OPTION * name.endswith("encrypted")
    sixfs("verify", release / f"{name}.6cy", *credentials)
    sixfs("unpack", release / f"{name}.6cy", "-o", tmp_path / "tree", *credentials)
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


@pytest.mark.parametrize(("name", "passphrase"), [("committed", None), ("committed-encrypted", PASSPHRASE)])
def test_an_archive_opens_as_its_last_commit_and_takes_another(
    release_with_vaults, tmp_path, name, passphrase
):
    def files():
        with sixcy.open(path, passphrase=passphrase) as archive:
            archive.verify()
            members = (one for one in archive.members if one.type is sixcy.MemberType.FILE)
            return {member.name: archive.read(member) for member in members}

    path = shutil.copy(release_with_vaults / f"{name}.6cy", tmp_path)
    assert files() == COMMITTED
    with sixcy.edit(path, passphrase=passphrase) as editor:
        editor.add("third", b"more")
    assert sixcy.compact(path, passphrase=passphrase) > 0
    assert files() == COMMITTED | {"third": b"more"}


@pytest.fixture
def vault(release_with_vaults, tmp_path, home):
    """A copy of the release's, which this machine has pinned."""
    vault = shutil.copytree(release_with_vaults / "vault", tmp_path / "vault")
    (state := home / ".local/state/sixfs").mkdir(parents=True)
    pins = (release_with_vaults / "pins.json").read_text()
    (state / "vaults.json").write_text(pins.replace("/vault", str(vault)))
    return vault


@pytest.mark.parametrize("member", ["x25519", "recovery", None])
def test_a_vault_opens_for_each_member(release_with_vaults, vault, tmp_path, member):
    credentials = identities(release_with_vaults, member) if member else PASSPHRASE_OPTION
    sixfs("unpack", vault, "-o", tmp_path / "plain", *credentials)
    assert {name: (tmp_path / "plain" / name).read_bytes() for name in VAULT} == VAULT
    assert os.readlink(tmp_path / "plain/link") == "deep"
    sixfs("verify", vault, *identities(release_with_vaults, "p-256"), code=3)  # who was removed


def test_a_pinned_vault_saves_and_takes_a_new_member(release_with_vaults, vault, mount, alice):
    key = identities(release_with_vaults, "x25519")
    mounted = mount(vault, *key)
    assert mounted.names() == ["after the rotation", "deep", "empty", "link", "notes.txt"]
    with open(mounted / "link/log.txt", "ab") as log:
        log.write(TEXT * 8)  # which is too much for the linear layout
    mounted.unmount()
    sixfs("vault", "add", vault, "-r", alice.pub, *key)
    assert alice.read(vault / "deep/log.txt.safe") == TEXT * 9


@pytest.mark.parametrize("disk", ["exfat"], indirect=True)
def test_a_renamed_file_keeps_the_number_in_the_inode_record(release_with_vaults, mount, disk, home):
    recorded, name = release_with_vaults / "inodes", hashlib.sha256(bytes(disk.path)).hexdigest()[:32]
    shutil.copyfile(recorded / "renamed.safe", disk.path / "renamed.safe")
    (records := home / ".local/state/sixfs/inodes").mkdir(parents=True)
    shutil.copyfile(recorded / "record", records / name)
    mounted = mount(disk.path, *identities(release_with_vaults, "x25519"))
    assert (mounted / "renamed").stat().st_ino == int((recorded / "number").read_text())
