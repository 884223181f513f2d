import pytest


@pytest.fixture
def vault(tmp_path, alice, bob):
    """Alice's and Bob's, with the files `a` and `d/b`."""
    alice.init(vault := tmp_path / "vault", bob)
    alice.write(vault / "a.safe", b"A")
    bob.write(vault / "d" / "b.safe", b"B" * 100_000)
    return vault
