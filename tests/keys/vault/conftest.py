import functools
import hashlib
import shutil

import pytest

from formats.safe.locks import keyring
from tests.programs import DATA


@pytest.fixture(autouse=True)
def quick_passphrases(request, monkeypatch):
    """A test here opens its key file many times. One of a stored vault needs the real, slow derivation."""

    def derived(step, passphrase):
        return hashlib.sha256(step.kdf.encode() + step.salt + passphrase).digest()

    is_stored = "stored_vault" in request.fixturenames
    monkeypatch.setattr(keyring, "_run_kdf", functools.cache(keyring._run_kdf) if is_stored else derived)


@pytest.fixture
def stored_vault(tmp_path):
    return shutil.copytree(DATA / "vault-1", tmp_path / "vault")


@pytest.fixture
def vault(tmp_path, alice, bob, hides_names):
    """Alice's and Bob's, with the files `a` and `d/b`."""
    alice.init(vault := tmp_path / "vault", bob, hides_names=hides_names)
    alice.write(vault / "a.safe", b"A")
    bob.write(vault / "d" / "b.safe", b"B" * 100_000)
    return vault
