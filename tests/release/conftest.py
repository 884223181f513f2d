import pytest

from tests.mount.conftest import mount  # noqa: F401
from tests.programs import DATA


@pytest.fixture(params=["release-0.1.0"])
def release(request):
    """The folder that `tests.release.record` made of a release."""
    return DATA / request.param
