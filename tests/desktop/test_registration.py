import shutil
import subprocess
import sys
import time

import pytest

from sixfs.desktop import registration
from sixfs.views.kinds import KINDS, SIXCY
from tests.programs import DATA, run, sixfs


def type_of(path):
    facts = run("gio", "info", "-a", "standard::content-type,standard::icon", path).stdout.decode()
    return facts.split("standard::content-type: ")[1].split()[0], facts.split("standard::icon: ")[1]


def sample_of(kind):
    return min((DATA / kind.suffix[1:]).glob(f"*{kind.suffix}"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.suffix)
def test_each_format_is_known_by_suffix_and_by_magic_and_opens_with_sixfs(kind, tmp_path, home):
    sixfs("desktop", "install")
    by_name = tmp_path / f"x{kind.suffix.upper()}"
    by_name.write_bytes(b"\0damaged")
    by_magic = shutil.copy(sample_of(kind), tmp_path / "download")
    media_type, icons = type_of(by_name)
    assert type_of(by_magic) == (media_type, icons) and media_type == kind.media_type
    icon = f"sixfs-{kind.suffix[1:]}"
    assert icons.startswith(f"{icon},") and "generic" not in icons  # GTK would prefer the theme's blank page
    assert (home / f".local/share/icons/hicolor/scalable/mimetypes/{icon}.svg").exists()
    assert run("xdg-mime", "query", "default", kind.media_type).stdout == b"sixfs.desktop\n"
    assert b"sixfs.desktop" in run("gio", "mime", kind.media_type).stdout.splitlines()[0]


def test_the_desktop_entries_are_valid_and_the_icon_is_in_the_theme(home):
    sixfs("desktop", "install")
    entries = list(home.glob(".local/share/applications/*.desktop"))
    assert len(entries) == 2 and run("desktop-file-validate", *entries).stdout == b""
    assert (home / ".local/share/icons/hicolor/scalable/apps/sixfs.svg").read_text().startswith("<svg")


def test_writing_is_offered_for_an_archive_but_is_the_default_only_by_the_users_choice(home):
    def handlers():
        default, *others = run("gio", "mime", SIXCY.media_type).stdout.decode().splitlines()
        return default.split()[-1], {line.strip() for line in others if line.startswith("\t")}

    registration.install()
    (home / ".config").mkdir()
    last_used = f"[Added Associations]\n{SIXCY.media_type}=sixfs.write.desktop;\n"  # as "Open with" leaves it
    (home / ".config/mimeapps.list").write_text(last_used)
    assert handlers() == ("sixfs.desktop", {"sixfs.desktop", "sixfs.write.desktop"})
    run("gio", "mime", SIXCY.media_type, "sixfs.write.desktop")
    registration.install()
    assert handlers()[0] == "sixfs.write.desktop"


@pytest.mark.parametrize(
    ("defaults", "is_added"), [(b"text/plain=a.desktop", True), (b"application/x-6cy = a.desktop", False)]
)
def test_a_list_of_defaults_keeps_its_other_lines_and_its_link(defaults, is_added, home):
    text = b"# \xff\n[Default Applications]\n%s\n\n[Added Associations]\napplication/x-6cy=b.desktop\n"
    (home / "list").write_bytes(text % defaults)
    (home / ".local/share/applications").mkdir(parents=True)
    (home / ".local/share/applications/mimeapps.list").symlink_to(home / "list")
    registration.install()
    assert (b"sixfs.desktop" in (home / "list").read_bytes()) == is_added
    registration.uninstall()
    assert (home / "list").read_bytes() == text % defaults


def test_a_list_of_defaults_that_cannot_be_written_is_only_a_warning(home):
    (home / ".local/share/applications").mkdir(parents=True)
    (home / ".local/share/applications/mimeapps.list").symlink_to("absent/list")
    (warning,) = registration.install()
    assert "mimeapps.list: No such file" in warning and registration.uninstall()


def test_uninstall_removes_what_the_first_release_installed(home):
    data = home / ".local/share"
    for name in (
        "mime/packages/sixfs.xml",
        "applications/sixfs.desktop",
        "icons/hicolor/scalable/apps/sixfs.svg",
    ):
        (data / name).parent.mkdir(parents=True)
        (data / name).touch()
    assert registration.uninstall() and not list(data.rglob("sixfs*"))


@pytest.mark.slow
def test_uninstall_undoes_any_number_of_installs_and_spares_other_programs(tmp_path, monkeypatch):
    data = tmp_path / "data"
    monkeypatch.setenv("XDG_DATA_HOME", str(data))
    other = data / "applications/other.desktop"
    other.parent.mkdir(parents=True)
    other.write_text("[Desktop Entry]\nType=Application\nName=Other\nExec=true %f\nMimeType=text/x-other;\n")
    for action in ("install", "install", "uninstall"):
        sixfs("desktop", action)
    assert type_of(sample_of(KINDS[0]))[0] == "application/octet-stream"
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
