import os

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """A home and a temporary folder of the test's own, so that it never meets the user's keys or desktop."""
    home = tmp_path_factory.mktemp("home")
    for name in list(os.environ):
        if name.startswith("XDG_") or name in (
            "DISPLAY",
            "WAYLAND_DISPLAY",
            "SSH_ASKPASS",
            "VISUAL",
            "EDITOR",
        ):
            monkeypatch.delenv(name)
    (home / "tmp").mkdir()
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("TMPDIR", str(home / "tmp"))
    return home
