import shutil

import pytest


@pytest.fixture(autouse=True)
def no_session_bus(monkeypatch):
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", "disabled:")


@pytest.fixture
def programs(tmp_path, monkeypatch):
    """Makes stand-ins that note their arguments and input, and then hides every other program."""
    folder = tmp_path / "bin"
    folder.mkdir()
    cat = shutil.which("cat")

    def make(**endings):
        for name, ending in endings.items():
            path = folder / name.replace("_", "-")
            path.write_text(f'#!/bin/sh\n{{ printf "%s\\n" "$@"; {cat}; }} > "$0.got"\n{ending}\n')
            path.chmod(0o755)
        monkeypatch.setenv("PATH", str(folder))
        monkeypatch.setenv("WAYLAND_DISPLAY", "none")
        return lambda: {path.stem: path.read_text() for path in folder.glob("*.got")}

    return make
