import pytest

from tests.mount.conftest import disk, mount  # noqa: F401
from tests.programs import DATA

RELEASES = ["release-0.1.0", "release-26d795e"]
"""The folders that `tests.release.record` made, oldest first."""


@pytest.fixture(params=RELEASES)
def release(request):
    return DATA / request.param


@pytest.fixture(params=RELEASES[1:])
def release_with_vaults(request):
    """It has archives with commits and an inode record too."""
    return DATA / request.param


@pytest.fixture
def latest():
    """Programs are promised the interface of this one."""
    return DATA / RELEASES[-1]
