import functools
import os
import signal
import uuid

import pytest
from hypothesis import HealthCheck, settings

from formats.remote import requests
from tests import servers
from tests.vaults import Person

OF_TOOLS = ("XDG_", "AWS_", "FSSPEC_", "DASK_", "NETRC")
OF_THE_DESKTOP = ("DISPLAY", "WAYLAND_DISPLAY", "SSH_ASKPASS", "SSH_AUTH_SOCK", "VISUAL", "EDITOR")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.parent.name == "mount" or {"mount", "disk"} & set(item.fixturenames):
            item.add_marker("mount")


@pytest.fixture(autouse=True, scope="session")
def signals_reach_children():
    """A run in the background or under nohup ignores these, and every program that it starts would too."""
    for number in (signal.SIGINT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """A home and a temporary folder of the test's own, so that it never meets the user's keys or desktop."""
    home = tmp_path_factory.mktemp("home")
    for name in list(os.environ):
        if name.startswith(OF_TOOLS) or name.lower().endswith("_proxy") or name in OF_THE_DESKTOP:
            monkeypatch.delenv(name)
    (home / "tmp").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("TMPDIR", str(home / "tmp"))
    return home


@pytest.fixture
def person(tmp_path_factory):
    """`person(name)` gives someone with a key, or with a passphrase if one follows, and pins of their own."""
    return functools.partial(Person, tmp_path_factory.mktemp("people"))


@pytest.fixture(params=[True, False], ids=["hidden names", "plain names"])
def hides_names(request):
    return request.param


@pytest.fixture
def alice(person):
    return person("alice")


@pytest.fixture
def bob(person):
    return person("bob")


@pytest.fixture
def carol(person):
    return person("carol")


@pytest.fixture(scope="session")
def nginx(tmp_path_factory):
    """Its port, and the folder that it serves."""
    root = tmp_path_factory.mktemp("served")
    with servers.nginx(tmp_path_factory.mktemp("nginx"), root) as port:
        yield port, root


@pytest.fixture(scope="session")
def moto():
    """Its port, and a client."""
    with servers.moto() as port:
        yield port, servers.s3_client(port)


@pytest.fixture
def web(nginx):
    (folder := nginx[1] / uuid.uuid4().hex).mkdir()
    with servers.Proxy(nginx[0]) as proxy:
        yield servers.WebFolder(proxy, folder)


@pytest.fixture
def bucket(moto, monkeypatch):
    with servers.Proxy(moto[0]) as proxy:
        for name, value in servers.s3_settings(proxy.port).items():
            monkeypatch.setenv(name, value)
        yield servers.Bucket(proxy, moto[1], uuid.uuid4().hex)


@pytest.fixture
def sftp(tmp_path_factory, monkeypatch):
    programs = tmp_path_factory.mktemp("programs")
    monkeypatch.setenv("PATH", f"{programs}:{os.environ['PATH']}")
    yield servers.SftpFolder(tmp_path_factory.mktemp("served"), programs)
    requests._connected.cache_clear()


@pytest.fixture(params=["web", "bucket", "sftp"])
def any_server(request):
    """As `server`, with SFTP too, which has no proxy."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["web", "bucket"])
def server(request):
    """A test that takes this runs on nginx and on S3. `put(name, data)` stores a file, and gives its URL."""
    return request.getfixturevalue(request.param)
