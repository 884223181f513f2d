import pytest

from tests.mount.mounted import Mounter
from tests.safe_samples import OURS


@pytest.fixture
def mount(tmp_path_factory):
    """`mount(source, *options)` gives a `Mounted`, with a time limit and a tear-down."""
    with Mounter(tmp_path_factory.mktemp("mounts")) as mounter:
        yield mounter


@pytest.fixture
def key(tmp_path_factory):
    """The options that give a mount our key. It never has the second recipient's."""
    path = tmp_path_factory.mktemp("keys") / "ours"
    path.write_bytes(OURS.pem())
    return "-i", path


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return tmp_path / "source"
