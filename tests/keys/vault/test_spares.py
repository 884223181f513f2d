"""One damaged or lost file never costs the vault."""

import shutil

import pytest

from sixfs.errors import Failure
from tests.programs import PASSPHRASE
from tests.vaults import flip, key_files

HARM = {
    "lost": lambda path: path.unlink(),
    "emptied": lambda path: path.write_bytes(b""),
    "a LOCK": lambda path: flip(path, 100),
    "the content": lambda path: flip(path, -200),
}


@pytest.fixture
def dave(person):
    return person("dave", PASSPHRASE)


@pytest.fixture
def vault(dave, tmp_path):
    dave.init(vault := tmp_path / "vault")
    dave.write(vault / "a", b"A")
    return vault


def key_folder(vault):
    return {path.name: path.read_bytes() for path in (vault / ".sixfs-vault").iterdir()}


@pytest.mark.parametrize("harm", HARM.values(), ids=HARM)
@pytest.mark.parametrize("pattern", ["*.safe", "*.safe.copy", "*.passphrase", "*.passphrase.copy"])
def test_a_new_machine_opens_it_without_any_one_file_and_writes_that_again(
    vault, dave, tmp_path, pattern, harm
):
    before, dave.state = key_folder(vault), tmp_path / "a new machine"
    harm(*(vault / ".sixfs-vault").glob(pattern))
    assert dave.read(vault / "a") == b"A" and key_folder(vault) == before


@pytest.mark.parametrize("harm", HARM.values(), ids=HARM)
@pytest.mark.parametrize("pattern", ["*.safe*", "*.passphrase*", "[0-9a-f]*"])
def test_this_machines_copy_stands_in_for_both_and_trust_restores_them(vault, dave, pattern, harm):
    before = key_folder(vault)
    for path in (vault / ".sixfs-vault").glob(pattern):
        harm(path)
    assert dave.read(vault / "a") == b"A"
    dave.trust(vault)
    assert key_folder(vault) == before and dave.open(vault).why_read_only is None


def test_trust_restores_a_whole_key_folder(vault, alice, tmp_path):
    alice.init(vault := tmp_path / "hers")
    alice.write(vault / "a", b"A")
    before = key_folder(vault)
    shutil.rmtree(vault / ".sixfs-vault")
    assert b"vault trust" in alice.sixfs("verify", vault, code=3).stderr
    alice.sixfs("vault", "trust", vault)
    assert key_folder(vault) == before and alice.read(vault / "a") == b"A"


def test_verify_names_a_damaged_copy_and_leaves_it(alice, tmp_path):
    alice.init(vault := tmp_path / "hers")
    flip(copy := key_files(vault)[0].with_suffix(".safe.copy"), -200)
    for _ in range(2):
        assert copy.name.encode() in alice.sixfs("verify", vault, code=4).stderr


def test_the_copy_does_not_stand_in_for_a_later_key_file(alice, bob, tmp_path):
    alice.init(vault := tmp_path / "hers", bob)
    alice.rotate(vault, "bob")
    with pytest.raises(Failure, match="no key fits"):
        bob.open(vault)


def test_a_released_vault_is_safe_once_it_has_been_opened_here_and_is_not_changed(stored_vault, dave):
    before = key_folder(stored_vault)
    texts = dave.texts(stored_vault)
    assert key_folder(stored_vault) == before
    flip(*key_files(stored_vault), -200)
    assert dave.texts(stored_vault) == texts and key_folder(stored_vault) == before
