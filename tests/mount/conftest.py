import pytest

from tests.mount.mounted import Mounter
from tests.safe_samples import OURS
from tests.sources import MATRIX, disk_of


@pytest.fixture
def mount(request, tmp_path_factory):
    """`mount(source, *options)` gives a `Mounted`, with a time limit and a tear-down."""
    if "disk" in request.fixturenames:
        request.getfixturevalue("disk")  # so that it outlasts the mounts
    with Mounter(tmp_path_factory.mktemp("mounts")) as mounter:
        yield mounter


@pytest.fixture
def mount_as(mount):
    """`mount_as(person, source, *options)` mounts with that person's credentials, on their machine."""
    return lambda who, source, *options, **how: mount(source, *who.options, *options, env=who.env, **how)


@pytest.fixture
def key(tmp_path_factory):
    """The options that give a mount our key. It never has the second recipient's."""
    path = tmp_path_factory.mktemp("keys") / "ours"
    path.write_bytes(OURS.pem())
    return "-i", path


@pytest.fixture(params=MATRIX)
def disk(request, tmp_path_factory):
    """A test that takes this runs on each kind of filesystem, and its `source` lies there."""
    with disk_of(request.param, tmp_path_factory.mktemp("disk")) as disk:
        yield disk


@pytest.fixture
def source(request, tmp_path):
    if "disk" in request.fixturenames:
        return request.getfixturevalue("disk").path
    (tmp_path / "source").mkdir()
    return tmp_path / "source"
