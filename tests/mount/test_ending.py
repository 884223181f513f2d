"""A mount that is told to end leaves no file half written."""

import errno
import os
import signal
import subprocess
from contextlib import contextmanager, suppress

import pytest

from tests.formats.sixcy.samples import packed, stored
from tests.mount.mounted import eventually, fails_with
from tests.preloaded import sixfs
from tests.programs import run
from tests.safe_samples import noise, read, write

FILES = {"notes.txt": b"old notes\n", "app.log": b"old log\n"}
NEW = noise(300_000)


class Vault:
    def __init__(self, mount, source, alice):
        self.source, self.alice = source, alice
        alice.init(source)
        for name, content in FILES.items():
            alice.write(source / f"{name}.safe", content)
        self.mounted = mount(source, *alice.options, env=alice.env)

    def stored(self):
        return self.alice.texts(self.source)


class Archive:
    def __init__(self, mount, source):
        (path := source / "a.6cy").write_bytes(packed(FILES))
        self.mounted, self.stored = mount(path, "--write"), lambda: stored(path)


@pytest.fixture(params=["vault", "archive"])
def store(request, mount, source, alice):
    return Vault(mount, source, alice) if request.param == "vault" else Archive(mount, source)


@contextmanager
def running(script, cwd):
    """The script goes on at each `read` when it is sent a line, and says with `echo >&2` how far it is."""
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(["bash", "-c", script], cwd=cwd, bufsize=0, **pipes) as shell:
        try:
            assert shell.stderr.readline() == b"\n"
            yield shell
        finally:
            shell.kill()


def force(store, code):
    return sixfs("unmount", "--force", store.mounted, code=code).stderr.decode()


def set_aside(files):
    """Take the unfinished copies out, and return them by the names of their files."""
    names = [name for name in files if " (unfinished " in name]
    return {name.partition(" (")[0] + name.rpartition(")")[2]: files.pop(name) for name in names}


def test_a_rewrite_keeps_its_old_version_and_what_was_written_lies_beside_it(disk, store):
    with open(store.mounted / "notes.txt", "wb", buffering=0) as file, suppress(OSError), file:
        file.write(NEW)
        said = force(store, code=1)
    files = store.stored()
    (copy,) = set(files) - set(FILES)
    assert "notes.txt: not saved: " in said and copy in said
    assert (set_aside(files), files) == ({"notes.txt": NEW}, FILES)


@pytest.mark.parametrize(
    ("script", "changed", "copies"),
    [
        ("exec > notes.txt", {}, {}),
        ("exec > notes.txt; /bin/echo one; /bin/echo two", {}, {"notes.txt": b"one\ntwo\n"}),
        ("exec > new.txt; /bin/echo one", {}, {"new.txt": b"one\n"}),
        ("exec >> app.log; echo one", {"app.log": b"old log\none\n"}, None),
        ("exec 3< app.log; echo new > notes.txt", {"notes.txt": b"new\n"}, None),
    ],
    ids=["only emptied", "children close it", "new", "appended to", "closed"],
)
def test_only_a_file_that_is_unfinished_is_cut_short(store, script, changed, copies):
    with running(f"{script}; echo >&2; read", store.mounted):
        force(store, code=0 if copies is None else 1)
    files = store.stored()
    assert (set_aside(files), files) == (copies or {}, FILES | changed)


def test_a_mount_that_is_ending_takes_no_new_change(store):
    def is_refused():
        try:
            (store.mounted / "notes.txt").chmod(0o600)
            (store.mounted / "made").mkdir()
            (store.mounted / "made").rmdir()
        except OSError as error:
            return error.errno
        return None

    folder = os.open(store.mounted, os.O_PATH)
    with running("exec >> app.log; echo >&2; read", store.mounted):
        store.mounted.signal(signal.SIGTERM)
        eventually(is_refused)
        for change in (
            lambda: os.open("notes.txt", os.O_WRONLY | os.O_TRUNC, dir_fd=folder),
            lambda: os.open("new", os.O_WRONLY | os.O_CREAT, dir_fd=folder),
            lambda: os.unlink("notes.txt", dir_fd=folder),
            lambda: os.rename("app.log", "notes.txt", src_dir_fd=folder, dst_dir_fd=folder),
        ):
            with pytest.raises(OSError) as caught:
                change()
            assert caught.value.errno in (errno.EROFS, errno.ENOTCONN, errno.ECONNABORTED)
        assert store.mounted.has_ended(within=20)
    os.close(folder)
    assert store.stored() == FILES


def test_a_program_that_rewrites_a_log_is_stored_in_a_copy_until_it_ends(store):
    with running("exec > app.log; echo one; echo >&2; read; echo two", store.mounted) as shell:
        eventually(lambda: set_aside(store.stored()) == {"app.log": b"one\n"}, within=90)
        assert store.stored()["app.log"] == FILES["app.log"]
        shell.stdin.write(b"\n")
        assert shell.wait(20) == 0
    store.mounted.unmount()
    assert store.stored() == FILES | {"app.log": b"one\ntwo\n"}


@pytest.mark.parametrize("redirection", [">>", ">"])
def test_a_program_that_never_stops_writing_is_stopped_and_leaves_no_gap(store, redirection):
    with running(f"exec {redirection} app.log; seq 9; echo >&2; seq 10 90000000", store.mounted) as shell:
        assert store.mounted.terminate() == ["app.log"] * (redirection == ">")
        assert shell.wait(20) == 1
    files = store.stored()
    if redirection == ">":
        written = set_aside(files)["app.log"]
        assert files == FILES
    else:
        written = files["app.log"].removeprefix(FILES["app.log"])
    assert run("sh", "-c", f"seq 90000000 | head -c {len(written)}").stdout == written


def test_a_large_copy_is_stopped_on_every_disk(disk, mount, source, alice):
    vault = Vault(mount, source, alice)
    script = "exec > notes.txt; echo; echo >&2; while head -c 1M /dev/zero; do sleep 0.01; done"
    with running(script, vault.mounted) as shell:
        assert vault.mounted.terminate() == ["notes.txt"]
        shell.wait(20)
    files = vault.stored()
    assert set_aside(files)["notes.txt"].rstrip(b"\0") == b"\n" and files == FILES


def test_a_write_after_the_end_fails(store):
    fd = os.open(store.mounted / "app.log", os.O_WRONLY | os.O_APPEND | os.O_SYNC)
    force(store, code=0)
    with fails_with(errno.ENOTCONN):
        os.write(fd, b"late")
    with suppress(OSError):
        os.close(fd)
    assert store.stored() == FILES


def test_a_close_saves_although_the_program_writes_a_file_of_that_name_elsewhere(
    mount, source, key, tmp_path
):
    stored, mounted = write(source / "notes.txt.safe", b"old"), mount(source, *key)
    with open(tmp_path / "notes.txt", "wb"):
        for number in range(30):
            (mounted / "notes.txt").write_bytes(text := b"%d" % number)
            assert read(stored) == text
