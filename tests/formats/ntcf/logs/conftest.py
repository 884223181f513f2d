import pytest

from formats.ntcf.logs import lines


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a short log has block boundaries inside its lines, characters and records."""
    monkeypatch.setattr(lines, "BLOCK_SIZE", 97)
