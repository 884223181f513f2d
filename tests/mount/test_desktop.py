import os
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from formats import safe
from sixfs.desktop import opening
from sixfs.desktop.registration import WRITING_ENTRY
from sixfs.errors import Failure
from sixfs.fuse import control
from sixfs.views.layers import MAX_DEPTH
from tests.formats.slz.samples import built
from tests.mount.mounted import eventually, needs_root
from tests.programs import DATA, PASSPHRASE, run, sixfs
from tests.safe_samples import THEIRS, read, write
from tests.vaults import key_files

SECRET = b"the secret words\n"


class Desktop:
    """sixfs, installed beside a file manager, an editor and dialogs that only note their calls."""

    def __init__(self, home, folder):
        self.home, self.folder = home, folder
        sixfs("desktop", "install")
        applications = home / ".local/share/applications"
        for name, media_type in (("manager", "inode/directory"), ("editor", "text/plain")):
            entry = f"Type=Application\nName={name}\nExec={self.program(name)} %f\nMimeType={media_type};\n"
            (applications / f"{name}.desktop").write_text(f"[Desktop Entry]\n{entry}")
            run("xdg-mime", "default", f"{name}.desktop", media_type)
        self.program("zenity")
        self.answer(PASSPHRASE)

    def program(self, name, then=""):
        path = self.folder / name
        path.write_text(f'#!/bin/sh\nprintf "%s\\n" "$*" >> "$0.calls"\n{then}\n')
        path.chmod(0o755)
        return path

    def answer(self, passphrase):
        self.program("askpass", f"echo '{passphrase}'")

    def calls(self, name, count=0):
        path = self.folder / f"{name}.calls"
        path.touch()
        eventually(lambda: path.read_bytes().count(b"\n") >= count, within=30)
        return os.fsdecode(path.read_bytes()).splitlines()

    def mountpoints(self):
        return [one.mountpoint for one in control.mounts() if one.mountpoint.startswith(f"{self.home}/")]

    def folders(self):
        return sorted(name for name in os.listdir(self.home) if name[0] != "." and name != "tmp")


@pytest.fixture
def desktop(home, tmp_path, mount, monkeypatch):
    folder = tmp_path / "programs"
    folder.mkdir()
    (home / ".config").mkdir()
    for name, value in {
        "PATH": f"{folder}:{os.environ['PATH']}",
        "SSH_ASKPASS": str(folder / "askpass"),
        "WAYLAND_DISPLAY": "none",
        "DBUS_SESSION_BUS_ADDRESS": "disabled:",
        "GIO_USE_VFS": "local",
        "GIO_USE_VOLUME_MONITOR": "unix",
    }.items():
        monkeypatch.setenv(name, value)
    desktop = Desktop(home, folder)
    yield desktop
    for mountpoint in desktop.mountpoints():
        mount.adopt(mountpoint)


@pytest.fixture
def notes(source):
    return write(source / "notes.txt.safe", SECRET, locks=[safe.Passphrase(PASSPHRASE), THEIRS.public])


def double_click(path):
    run("sh", "-c", 'gio open "$0" >/dev/null 2>&1', path)  # the application must not hold our pipes


def leaks(*folders):
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    return [path for path in files if SECRET in path.read_bytes()]


@pytest.mark.parametrize(
    ("sample", "application", "opened", "inside"),
    [
        ("6cy/codec_zstd.6cy", "manager", "codec_zstd", "words.txt"),
        ("ntcf/flow-zstd.ntcf", "manager", "flow-zstd", "rows.csv"),
        ("slz/none_single.slz", "editor", "none_single/none_single", ""),
        ("safe/defaults.txt.safe", "editor", "defaults.txt/defaults.txt", ""),
    ],
)
def test_a_double_click_opens_the_folder_or_the_content(sample, application, opened, inside, desktop, source):
    double_click(shutil.copy(DATA / sample, source))
    assert desktop.calls(application, 1) == [str(desktop.home / opened)]
    assert (desktop.home / opened / inside).read_bytes()
    assert desktop.calls("zenity") == [] and os.listdir(source) == [Path(sample).name]


def test_more_clicks_share_one_mount_and_one_question(desktop, notes):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: sixfs("desktop", "open", notes), range(3)))
    assert desktop.calls("editor", 3) == [f"{desktop.home}/notes.txt/notes.txt"] * 3
    assert desktop.calls("askpass") == ["Passphrase for notes.txt.safe"]
    assert len(desktop.mountpoints()) == 1


def test_a_wrong_passphrase_is_shown_and_leaves_nothing(desktop, notes):
    desktop.answer("wrong")
    sixfs("desktop", "open", notes, code=3)
    (shown,) = desktop.calls("zenity", 1)
    assert "notes.txt.safe: " in shown and "passphrase" in shown
    assert desktop.folders() == desktop.mountpoints() == desktop.calls("editor") == []


def test_an_encrypted_archive_asks_for_its_passphrase(desktop, source):
    sixfs("desktop", "open", shutil.copy(DATA / "6cy/encrypted.6cy", source))
    assert (desktop.home / "encrypted/words.txt").read_bytes()
    assert len(desktop.calls("askpass")) == 1


def test_an_archive_is_mounted_once_each_way_and_opens_again_right_after_an_eject(desktop, source):
    archive = str(shutil.copyfile(DATA / "6cy/codec_zstd.6cy", source / "v1.2.6cy"))
    reading, writing = desktop.home / "v1.2", desktop.home / "v1.2 (writable)"
    run(
        "sh",
        "-c",
        'gio launch "$0" "$1" >/dev/null 2>&1',
        desktop.home / ".local/share" / WRITING_ENTRY,
        archive,
    )
    assert desktop.calls("manager", 1) == [str(writing)]
    for is_writing in (False, True, False):
        opening.open_file(archive, write=is_writing)
    assert desktop.mountpoints() == [str(writing), str(reading)] and not os.access(reading, os.W_OK)
    (writing / "dropped.txt").write_bytes(b"new")
    control.detach(str(writing))
    opening.open_file(archive, write=True)
    assert (writing / "dropped.txt").read_bytes() == b"new"


def test_a_click_in_a_vault_unlocks_all_of_it_with_one_question(desktop, source, person, monkeypatch):
    member, vault, unlocked = (
        person("member", PASSPHRASE),
        source / "vault",
        desktop.home / "vault (unlocked)",
    )
    monkeypatch.setenv("XDG_STATE_HOME", str(member.state))
    member.init(vault)
    sixfs("desktop", "open", member.write(vault / "trips/plan.txt.safe", SECRET))
    assert desktop.calls("editor", 1) == [f"{unlocked}/trips/plan.txt"]
    (unlocked / "new.txt").write_bytes(SECRET)
    assert opening.open_file(str(member.stored(vault / "new.txt"))) == []
    assert desktop.calls("editor", 2)[1] == f"{unlocked}/new.txt"
    opening.open_file(str(*key_files(vault)))
    assert desktop.calls("manager", 1) == [str(unlocked)]
    with pytest.raises(Failure, match=r"planted\.txt\.safe: foreign"):
        opening.open_file(str(write(vault / "planted.txt.safe", b"text")))
    assert desktop.calls("askpass") == ["Passphrase for vault"] and desktop.mountpoints() == [str(unlocked)]


def test_a_recovered_archive_opens_with_a_warning(desktop, source):
    sixfs("desktop", "open", shutil.copy(DATA / "6cy/index_cut.6cy", source))
    assert desktop.calls("manager", 1) and "recovered" in desktop.calls("zenity", 1)[0]


def test_content_that_no_application_opens_is_shown_in_its_folder(desktop, source):
    (source / "blob.slz").write_bytes(built(bytes(range(256))))
    sixfs("desktop", "open", source / "blob.slz")
    assert desktop.calls("manager", 1) == [f"{desktop.home}/blob"]


def test_gio_lists_the_mount_and_ejecting_it_leaves_no_folder(desktop, source):
    sixfs("desktop", "open", shutil.copy(DATA / "6cy/solid.6cy", source / ".my photos.6cy"))
    mountpoint = desktop.home / "my photos"
    assert mountpoint.as_uri() in run("gio", "mount", "--list").stdout.decode()
    run("gio", "mount", "--unmount", mountpoint)
    eventually(lambda: desktop.folders() == [])


def test_a_folder_of_the_users_is_never_mounted_over(desktop, source):
    (desktop.home / "x").mkdir()
    for suffix, sample in ((".6cy", "6cy/solid.6cy"), (".ntcf", "ntcf/empty.ntcf")):
        sixfs("desktop", "open", shutil.copy(DATA / sample, source / f"x{suffix}"))
    assert desktop.mountpoints() == [f"{desktop.home}/x (2)", f"{desktop.home}/x (3)"]


def test_a_click_replaces_a_mount_whose_daemon_died(desktop, source):
    archive = shutil.copy(DATA / "6cy/codec_zstd.6cy", source)
    sixfs("desktop", "open", archive)
    dead = control.mount_at(desktop.home / "codec_zstd")
    os.kill(dead.report()["pid"], 9)
    eventually(lambda: dead.report() is None)
    sixfs("desktop", "open", archive)
    assert desktop.folders() == ["codec_zstd"] and (desktop.home / "codec_zstd/words.txt").exists()


def test_one_click_on_endless_layers_stops_at_the_limit(desktop, source):
    content = b"the core"
    for _ in range(MAX_DEPTH + 2):
        content = built(content)
    (source / "layers.slz").write_bytes(content)
    double_click(source / "layers.slz")
    assert "nested past the limit" in desktop.calls("zenity", 1)[0]
    assert len(desktop.mountpoints()) == MAX_DEPTH


def test_saving_with_gio_keeps_the_other_recipient(desktop, notes):
    sixfs("desktop", "open", notes)
    run("gio", "save", desktop.home / "notes.txt/notes.txt", input=SECRET * 2)
    sixfs("unmount", desktop.home / "notes.txt")
    assert read(notes) == SECRET * 2 and os.listdir(notes.parent) == [notes.name]


@pytest.mark.parametrize("name", ["notes.txt", "folder"])
def test_the_trash_takes_nothing_out_of_a_mount(name, desktop, mount, source, key):
    (source / "folder").mkdir()
    for path in ("notes.txt.safe", "folder/inner.txt.safe"):
        write(source / path, SECRET)
    mounted = mount(source, *key, at=desktop.home / "vault")
    is_refused = run("gio", "trash", mounted / name, code=None).returncode != 0
    assert (mounted / name).exists() == is_refused
    mounted.unmount()
    assert [read(path) for path in source.rglob("*.txt.safe")] == [SECRET, SECRET]
    assert not leaks(desktop.home, source)


def test_a_file_managers_probes_leave_no_noise_and_show_what_is_read_only(desktop, mount, source, key):
    write(source / "notes.txt.safe", SECRET)
    (source / "log.slz").write_bytes(built(b"a line\n"))
    (source / "plain.txt").write_text("plain")
    shutil.copy(DATA / "6cy/codec_zstd.6cy", source / "a.6cy")
    shutil.copy(DATA / "ntcf/flow-zstd.ntcf", source / "t.ntcf")
    mounted = mount(source, *key, at=desktop.home / "vault")
    for folder in ("", "a.6cy", "t.ntcf", "t.ntcf/by", "t.ntcf/by/country", "t.ntcf/by/day", "t.ntcf/where"):
        run("gio", "list", "--hidden", "--attributes=*", mounted / folder)
        run("gio", "info", "--filesystem", mounted / folder)
        for probe in (
            ".hidden",
            ".Trash",
            f".Trash-{os.getuid()}",
            "autorun.inf",
            ".directory",
            ".xdg-volume-info",
        ):
            assert not os.path.lexists(mounted / folder / probe), (folder, probe)
    assert mounted.problems() == []
    paths = [*mounted.path.iterdir(), *(mounted / name for name in ("a.6cy/words.txt", "t.ntcf/by"))]
    writable = {path.name for path in paths if path.stat().st_mode & stat.S_IWUSR}
    assert writable == {"notes.txt", "a.6cy", "t.ntcf"}  # without that bit, a folder cannot be moved


def test_a_failed_save_in_a_mount_from_a_double_click_sends_a_notification(desktop, mount, source):
    needs_root()
    desktop.program("notify-send")
    run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", source)
    try:
        notes = write(source / "<b>.txt.safe", SECRET, locks=[safe.Passphrase(PASSPHRASE)])
        sixfs("desktop", "open", notes)
        mounted = mount.adopt(*desktop.mountpoints())
        run("sh", "-c", 'head -c 1500000 /dev/zero > "$0"', mounted / "<b>.txt", code=None)
        mounted.unmount(unsaved=["<b>.txt"])
        [call] = desktop.calls("notify-send", 1)
        assert "&lt;b&gt;.txt was not saved" in call and call.endswith("No space left on device")
    finally:
        run("umount", "--lazy", source)
