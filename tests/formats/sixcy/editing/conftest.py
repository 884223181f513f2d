import pytest

from formats.sixcy import encryption


@pytest.fixture
def path(tmp_path):
    (tmp_path / "live").mkdir()
    return tmp_path / "live" / "a.6cy"


@pytest.fixture
def cheap_keys(monkeypatch):
    monkeypatch.setattr(encryption, "ARGON2_KIB", 8)
