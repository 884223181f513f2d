"""`verify`, as a vault's fsck."""

import os
import shutil

import pytest

from sixfs.keys.vault import history
from tests.vaults import flip, plant


def said(who, vault, code):
    return who.sixfs("verify", vault, code=code).stderr.decode()


def test_an_empty_vault_passes_and_so_does_a_folder_that_holds_one(alice, tmp_path, hides_names):
    (tmp_path / "above").mkdir()
    alice.init(vault := tmp_path / "above" / "vault", hides_names=hides_names)
    assert said(alice, vault, 0) == ""
    alice.write(vault / "a", b"A")
    assert alice.sixfs("verify", vault.parent).stdout == f"{vault}/a.safe: ok\n".encode()


def test_it_names_every_entry_that_is_damaged_foreign_or_plain_and_checks_the_rest(vault, alice, bob):
    old_key = alice.open(vault).head.key
    alice.rotate(vault)
    alice.write(vault / "sound", b"text")
    flip(alice.stored(vault / "d/b.safe"), -100)
    flip(alice.stored(vault / "a.safe"), 330)
    plant(vault / "late.safe", b"late", old_key)
    (vault / "passwords.txt").write_text("plain")
    (vault / "link").symlink_to("a")
    result = alice.sixfs("verify", vault, code=4)
    named = {line.split(": ")[1].removeprefix(f"{vault}/") for line in result.stderr.decode().splitlines()}
    assert named == {"d/b.safe", "a.safe", "late.safe", "passwords.txt", "link"}
    assert result.stdout == f"{vault}/sound.safe: ok\n".encode()


@pytest.mark.parametrize("hides_names", [True])
def test_content_under_another_name_or_a_name_in_another_folder_is_not_read(vault, alice):
    one, other = alice.stored(vault / "a"), alice.write(vault / "c", b"C")
    shutil.copy(other, one)
    alice.stored(vault / "d/b").rename(vault / alice.stored(vault / "d/b").name)
    lines = sorted(said(alice, vault, 4).splitlines())
    assert "a.safe: the key commitment" in lines[0] and "b.safe: foreign: it was moved" in lines[1]
    assert alice.adopt(vault) == ["b.safe"] and alice.adopt(vault, "a") == ["a.safe"]
    assert alice.texts(vault) == {"a": b"C", "b": b"B" * 100_000, "c": b"C"}


@pytest.mark.parametrize("rotates", [False, True])
def test_a_file_that_has_gone_back_is_named_until_it_is_adopted(vault, alice, tmp_path, rotates):
    backup = shutil.copytree(vault, tmp_path / "backup")
    old = alice.stored(vault / "a.safe").read_bytes()
    if rotates:
        alice.rotate(vault)
    alice.write(vault / "a", b"new").write_bytes(old)
    assert "a.safe: rolled back" in said(alice, vault, 4)
    assert "rolled back" not in said(alice, backup, 0)
    alice.adopt(vault, "a")
    assert said(alice, vault, 0) == "" and alice.read(vault / "a") == b"A"


def test_the_record_of_replaced_versions_stays_within_its_bound(tmp_path, monkeypatch):
    monkeypatch.setattr(history, "KEPT", 10)
    ours, theirs = history.History(str(tmp_path)), history.History(str(tmp_path))
    versions = [os.urandom(32) for _ in range(100)]
    for version in versions:
        ours.replaced("a.safe", version)
        assert theirs.has("a.safe", version) and not theirs.has("b.safe", version)
    assert 10 <= sum(theirs.has("a.safe", version) for version in versions) <= 20
