"""What a mount decrypts stays out of repositories, archives, caches and the folder under the mount."""

import os
import shutil
import signal
from contextlib import suppress

import pytest

from tests.formats.sixcy.samples import packed, stored
from tests.mount.mounted import eventually, needs_root
from tests.programs import SIXFS, run, sixfs
from tests.safe_samples import read, write
from tests.terminal import Terminal

SECRET = b"tangerine-7391"
WITHOUT_PRIVILEGE = "setpriv", "--bounding-set=-all", "--inh-caps=-all"


@pytest.fixture
def notes(source):
    return write(source / "notes.txt.safe", SECRET + b"\nsecond\n")


@pytest.fixture
def runtime(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(folder := tmp_path_factory.mktemp("run")))
    return folder


def holding_the_secret(folder):
    return [path for path in folder.rglob("*") if path.is_file() and SECRET in path.read_bytes()]


def test_git_and_rsync_take_only_a_symlink_from_the_default_mount_point(
    mount, notes, key, runtime, tmp_path, home
):
    for subject, link in ((notes.parent, tmp_path / "source-mount"), (notes, notes.with_suffix(""))):
        mounted = mount(subject, *key, at=None)
        assert link.readlink() == mounted.path and mounted.path.is_relative_to(runtime)
        assert SECRET in (link / "notes.txt").read_bytes()
        script = "git init -q; git add -A; git diff --cached --text; rsync -a --safe-links ./ ~/copy"
        assert SECRET not in run("sh", "-ec", script, cwd=tmp_path).stdout
        assert holding_the_secret(home) == []
        sixfs("unmount", link)
        assert not os.path.lexists(link) and os.listdir(runtime) == []


def test_a_mount_that_decrypts_nothing_lies_beside_its_source(mount, source, key, runtime):
    (source / "a.6cy").write_bytes(packed({"a": b"a"}))
    assert mount(source / "a.6cy", *key, at=None).path == source / "a"


def test_the_symlink_of_a_killed_mount_is_used_again(mount, notes, key, runtime):
    (first := mount(notes, *key, at=None)).kill()
    assert mount(notes, *key, at=None).path == first.path == notes.with_suffix("").readlink()


@pytest.mark.parametrize("place", ["open", "sub/open", "."])
def test_a_mount_point_in_a_vault_is_refused(source, alice, place):
    alice.init(source)
    (source / "sub").mkdir()
    said = sixfs("mount", source, source / place, *alice.options, env=alice.env, code=2).stderr
    assert b"choose a mount point outside it" in said and not list(source.rglob("open"))


@pytest.mark.parametrize("ending", ["idle", signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("files", [[], ["notes.txt"]], ids=["empty", "not empty"])
def test_a_save_fails_once_the_mount_has_ended_by_itself(mount, notes, key, tmp_path, ending, files):
    needs_root()
    (place := tmp_path / "secrets").mkdir(0o750)
    for name in files:
        (place / name).touch()
    mounted = mount(notes.parent, *key, *["--idle", "1s"] * (ending == "idle"), at=place)
    if ending != "idle":
        mounted.signal(ending)
    assert mounted.has_ended(within=20)
    run("fusermount3", "-uzq", place, code=None)
    assert b"denied" in run(*WITHOUT_PRIVILEGE, "tee", place / "notes.txt", input=SECRET, code=1).stderr
    assert mount(notes.parent, *key, at=place).names() == ["notes.txt"]


def test_an_unmount_leaves_the_mount_point_as_it_was(mount, notes, key, tmp_path):
    (place := tmp_path / "secrets").mkdir(0o750)
    mount(notes.parent, *key, at=place).unmount()
    assert place.stat().st_mode & 0o777 == 0o750


def test_pack_leaves_out_an_unlocked_mount_unless_it_is_named(mount, notes, key, tmp_path, home):
    mounted = mount(notes.parent, *key, at=tmp_path / "secrets")
    assert b"secrets: left out" in sixfs("pack", tmp_path, "-o", home / "all.6cy").stderr
    assert list(stored(home / "all.6cy")) == ["source/notes.txt.safe"]
    assert b"will not be encrypted" in sixfs("pack", mounted, "-o", home / "named.6cy").stderr
    assert list(stored(home / "named.6cy")) == ["notes.txt"]
    assert (home / "named.6cy").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    "name", ["tumblerd", "gdk-pixbuf-thumbnailer", "tracker-extract-3", "baloo_file_extractor"]
)
def test_an_indexer_and_its_children_read_only_with_the_option(mount, notes, key, tmp_path, name):
    indexer = shutil.copy(shutil.which("bash"), tmp_path / name)
    barred, allowed = mount(notes.parent, *key), mount(notes.parent, *key, "--thumbnails")
    for script in ("read line < notes.txt && echo $line", "cat notes.txt; exit $?"):
        assert SECRET in run("bash", "-c", script, cwd=barred).stdout
        assert b"Permission denied" in run(indexer, "-c", script, cwd=barred, code=1).stderr
        assert SECRET in run(indexer, "-c", script, cwd=allowed).stdout
    assert "--thumbnails" in barred.status()


VIM = (
    "set nocp backup backupskip= backupdir={0} undofile undodir={0} directory={0} viminfo='99,<99\n",
    b"yy/tangerine-7391\rdd:preserve\r:w\r",
    b":q\r",
)
EDITORS = {
    "vim -u": VIM,
    "nvim -u": VIM,
    "nano --rcfile": ("set backup\nset backupdir {0}\n", b"\x0b\x13", b"\x18"),
}
"""Each has settings that keep the text elsewhere, and the keys to delete a line and save, and to leave."""


@pytest.mark.parametrize("editor", EDITORS)
def test_sixfs_edit_keeps_the_text_in_the_mount_whatever_the_editors_settings(
    notes, key, runtime, home, tmp_path, editor
):
    settings, keys, leave = EDITORS[editor]
    (tmp_path / "settings").write_text(settings.format(home))
    editor += f" {tmp_path / 'settings'}"
    (plain := tmp_path / "plain.txt").write_bytes(read(notes))

    def leaks(command, content):
        def is_saved():
            with suppress(FileNotFoundError):  # vim renames the file to its backup first
                return content() == b"second\n"

        with Terminal(*command, EDITOR=editor) as terminal:
            terminal.wait_for(b"second")
            terminal.type(keys)
            eventually(is_saved, within=30)
            while_open = holding_the_secret(home)
            terminal.type(leave)
            assert terminal.exit_code() == 0
        return while_open + holding_the_secret(home)

    assert leaks([SIXFS, "edit", notes, *key], lambda: read(notes)) == []
    assert leaks([*editor.split(), plain], plain.read_bytes)
