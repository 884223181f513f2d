import os
import shutil
import subprocess
import sys
import time

import pytest

from sixfs.desktop import dialog, registration
from sixfs.tree.views.kinds import KINDS
from tests.programs import DATA, run, sixfs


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


def type_of(path):
    facts = run("gio", "info", "-a", "standard::content-type,standard::icon", path).stdout.decode()
    return facts.split("standard::content-type: ")[1].split()[0], "standard::icon: sixfs," in facts


def sample_of(kind):
    return min((DATA / kind.suffix[1:]).glob(f"*{kind.suffix}"))


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.suffix)
def test_each_format_is_known_by_suffix_and_by_magic_and_opens_with_sixfs(kind, tmp_path):
    sixfs("desktop", "install")
    by_name = tmp_path / f"x{kind.suffix.upper()}"
    by_name.write_bytes(b"\0damaged")
    by_magic = shutil.copy(sample_of(kind), tmp_path / "download")
    assert type_of(by_name) == type_of(by_magic) == (kind.media_type, True)
    assert run("xdg-mime", "query", "default", kind.media_type).stdout == b"sixfs.desktop\n"
    assert b"sixfs.desktop" in run("gio", "mime", kind.media_type).stdout.splitlines()[0]


def test_the_desktop_entry_is_valid_and_the_icon_is_in_the_theme(home):
    sixfs("desktop", "install")
    assert run("desktop-file-validate", home / ".local/share/applications/sixfs.desktop").stdout == b""
    assert (home / ".local/share/icons/hicolor/scalable/apps/sixfs.svg").read_text().startswith("<svg")


def test_uninstall_undoes_any_number_of_installs_and_spares_other_programs(tmp_path, monkeypatch):
    data = tmp_path / "data"
    monkeypatch.setenv("XDG_DATA_HOME", str(data))
    other = data / "applications/other.desktop"
    other.parent.mkdir(parents=True)
    other.write_text("[Desktop Entry]\nType=Application\nName=Other\nExec=true %f\nMimeType=text/x-other;\n")
    for action in ("install", "install", "uninstall"):
        sixfs("desktop", action)
    assert type_of(sample_of(KINDS[0])) == ("application/octet-stream", False)
    assert run("xdg-mime", "query", "default", "text/x-other").stdout == b"other.desktop\n"
    left = [path for path in data.rglob("*") if path.is_file()]
    assert not [path for path in left if "sixfs" in path.name or b"sixfs" in path.read_bytes()]
    assert b"nothing was installed" in sixfs("desktop", "uninstall").stderr


def test_install_names_the_packages_that_it_lacks_and_writes_nothing(programs, home):
    programs()
    assert b"shared-mime-info and desktop-file-utils" in sixfs("desktop", "install", code=1).stderr
    assert not (home / ".local").exists()


def test_the_handler_starts_from_a_path_with_any_punctuation(tmp_path, monkeypatch):
    program = tmp_path / "my \"café\" $HOME `id` \\ ; 'x'"
    program.write_text(
        f'#!/bin/sh\nprintf "%s|" "$@" > {tmp_path}/part && mv {tmp_path}/part {tmp_path}/got\n'
    )
    program.chmod(0o755)
    monkeypatch.setattr(registration, "SIXFS", (str(program), "-P"))
    registration.install()
    clicked = shutil.copy(sample_of(KINDS[0]), tmp_path / "a $(b) %f.6cy")
    run("gio", "open", clicked)
    deadline = time.monotonic() + 20
    while not (tmp_path / "got").exists() and time.monotonic() < deadline:
        time.sleep(0.02)
    assert (tmp_path / "got").read_text() == f"-P|desktop|open|{clicked}|"


def test_the_handler_imports_nothing_from_the_folder_of_the_clicked_file(tmp_path):
    (tmp_path / "click.py").write_text("raise SystemExit(99)")
    assert subprocess.call([sys.executable, "-m", "sixfs", "--version"], cwd=tmp_path) == 99
    assert run(*registration.SIXFS, "--version", cwd=tmp_path).stdout.startswith(b"sixfs")


@pytest.mark.parametrize(
    ("name", "code", "reason"),
    [
        ("absent.6cy", 1, "No such file"),
        ("plain.txt", 4, "not in any of the formats"),
        ("pipe.slz", 1, "not a regular"),
    ],
)
def test_a_file_that_cannot_be_opened_is_reported_in_a_dialog(name, code, reason, programs, tmp_path):
    (tmp_path / "plain.txt").write_text("text")
    os.mkfifo(tmp_path / "pipe.slz")
    got = programs(zenity="exit 0")
    assert reason in sixfs("desktop", "open", name, cwd=tmp_path, code=code).stderr.decode()
    assert f"--text={name}: {reason}" in got()["zenity"]


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        ("zenity", "--no-markup\n--title=sixfs\n--text=-<b>50%\\\\x0aBYE"),
        ("kdialog", "<p>-&lt;b&gt;50%\\\\x0aBYE</p>"),
        ("notify_send", "--\nsixfs\n-&lt;b&gt;50%\\\\x0aBYE"),
        ("pinentry", "SETDESC -%3Cb%3E50%25%5Cx0aBYE\nMESSAGE"),
        ("xmessage", "-\n-<b>50%\\x0aBYE"),
    ],
)
def test_a_name_in_an_error_stays_text_in_every_dialog(program, expected, programs):
    got = programs(**{program: "echo OK"})
    dialog.show_error("-<b>50%\nBYE")
    assert expected in got()[program.replace("_", "-")]


def test_an_error_is_shown_once_by_the_first_program_that_works(programs):
    got = programs(notify_send="exit 1", pinentry="echo OK", xmessage="exit 0")
    dialog.show_error("failed")
    assert set(got()) == {"notify-send", "pinentry"}


def test_with_no_display_no_dialog_is_tried(programs, monkeypatch):
    got = programs(zenity="exit 0")
    monkeypatch.delenv("WAYLAND_DISPLAY")
    dialog.show_error("failed")
    assert got() == {}
