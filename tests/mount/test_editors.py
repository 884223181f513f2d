"""Real programs save through the mount. Each save must keep the recipients, and leak nothing."""

import os

import pytest

from tests.programs import run, sixfs
from tests.safe_samples import OUR_KEYRING, read, write
from tests.terminal import Terminal

SECRET = "tangerine-7391"
OLD, NEW = f"{SECRET} old\n".encode(), f"{SECRET} new\n".encode()
VIM = "vim", "-u", "NONE", "-N", "-i", "NONE"


class Vault:
    def __init__(self, mount, source, key, home, single=False):
        self.stored = write(source / "notes.txt.safe", OLD)
        self._mount = lambda: mount(self.stored if single else source, *key)
        self._places = source, home
        self.mounted = self._mount()

    def run(self, *command, **options):
        return run(*command, cwd=self.mounted, **options).stdout

    def stored_content(self, name="notes.txt"):
        return read(self.stored.with_name(f"{name}.safe"))

    def add_empty(self, name):
        write(self.stored.with_name(f"{name}.safe"), b"")

    def remount(self):
        assert SECRET not in self.mounted.status()
        self.mounted.unmount()
        self.mounted = self._mount()

    def check(self, expected=NEW):
        self.remount()
        assert (self.mounted / "notes.txt").read_bytes() == expected
        assert self.stored_content() == expected
        self.check_for_leaks()

    def check_for_leaks(self):
        for path in (path for place in self._places for path in place.rglob("*") if path.is_file()):
            assert SECRET.encode() not in path.read_bytes(), path
            assert path.suffix == self.stored.suffix or not path.is_relative_to(self._places[0])


class HiddenNames(Vault):
    """A save must also keep the stored name, which git and a cloud's versions go by."""

    def __init__(self, mount_as, source, alice, home, single=False):
        alice.init(source)
        self.stored, self._alice, self._places = (
            alice.write(source / "notes.txt", OLD),
            alice,
            (source, home, alice.state),
        )
        self._mount = lambda: mount_as(alice, source / "notes.txt" if single else source)
        self.mounted = self._mount()

    def stored_content(self, name="notes.txt"):
        assert self._alice.stored(self._places[0] / "notes.txt") == self.stored
        return self._alice.read(self._places[0] / name)

    def add_empty(self, name):
        (self.mounted / name).touch()

    def check_for_leaks(self):
        for path in (path for place in self._places for path in place.rglob("*")):
            assert "notes" not in path.name and not (path.is_file() and SECRET.encode() in path.read_bytes())


@pytest.fixture(params=["folder", "vault"])
def vault(request, disk, mount, mount_as, source, key, home, alice):
    if request.param == "vault":
        return HiddenNames(mount_as, source, alice, home)
    return Vault(mount, source, key, home)


@pytest.fixture(params=["folder", "single file", "vault", "file of a vault"])
def either(request, disk, mount, mount_as, source, key, home, alice):
    if "vault" in request.param:
        return HiddenNames(mount_as, source, alice, home, single=request.param != "vault")
    return Vault(mount, source, key, home, single=request.param != "folder")


@pytest.mark.parametrize("backupcopy", ["yes", "no", "auto"])
def test_vim(either, backupcopy):
    settings = f"set backupcopy={backupcopy} backupskip= backup undofile updatecount=1"
    either.run(*VIM, "-e", "--cmd", settings, "-c", "s/old/older/|w|s/older/new/|wq", "notes.txt")
    assert "notes.txt~" in either.mounted.names()
    either.check()


def test_vim_recovers_from_its_swap_file_after_a_kill(either):
    with Terminal(*VIM, "notes.txt", cwd=either.mounted) as vim:
        vim.type(b":s/old/new/\r:preserve\r")
        vim.wait_for(b"File preserved")
    either.check(OLD)
    either.run(*VIM, "-e", "-r", "notes.txt", "-c", "wq", input=b"\n\n", code=None)
    either.check()


def test_emacs(either, disk):
    script = """(progn (setq make-backup-files t backup-enable-predicate (lambda (name) t))
        (find-file "notes.txt") (auto-save-mode 1) (search-forward "old") (replace-match "new")
        (do-auto-save) (princ (and (file-symlink-p ".#notes.txt") t)) (save-buffer))"""
    assert either.run("emacs", "--batch", "-Q", "--eval", script) == (
        b"t" if disk.has_symlinks or isinstance(either, HiddenNames) else b"nil"
    )
    assert "notes.txt~" in either.mounted.names()
    either.check()


def test_nano(vault):
    with Terminal("nano", "--ignorercfiles", "--locking", "--backup", "notes.txt", cwd=vault.mounted) as nano:
        nano.wait_for(SECRET.encode())
        nano.type(b"\x05\x7f\x7f\x7fnew\x13")
        nano.wait_for(b"Wrote 1 line")
        nano.type(b"\x18")
        assert nano.exit_code() == 0
    vault.check()


COMMANDS = [
    "sed -i s/old/new/ notes.txt",
    "sed -i.bak s/old/new/ notes.txt",
    "cat | gio save notes.txt",
    "cat | gio save --backup notes.txt",
    "cat > notes.txt",
    "cat > other && cp other notes.txt",
    "cat > other && cp --remove-destination --preserve=all other notes.txt",
    "cat > other && install -m 600 other notes.txt",
    "cat > other && rsync -aI other notes.txt",
    "cat > new && mv notes.txt old && mv new notes.txt && rm old",
    "cat > other && rsync -I --inplace other notes.txt",
    "mkdir d && cat > d/notes.txt && tar c -C d notes.txt | tar x",
]


def test_commands_one_after_another(either):
    for number, command in enumerate(COMMANDS):
        new = NEW + b"." * number
        (either.mounted / "notes.txt").write_bytes(new.replace(b"new", b"old"))
        either.run("sh", "-c", command, input=new)
        assert (either.mounted / "notes.txt").read_bytes() == either.stored_content() == new, command
        either.check_for_leaks()
    either.check(new)


def test_sixfs_edit(disk, source, key, home):
    stored = write(source / "notes.txt.safe", OLD)
    editor = {"VISUAL": f"{' '.join(VIM)} -e -c s/old/new/ -c wq", "EDITOR": "false"}
    sixfs("edit", stored, *key, env=os.environ | editor)
    assert (read(stored), os.listdir(source), os.listdir(home / "tmp")) == (NEW, ["notes.txt.safe"], [])


def test_sixfs_edit_creates_a_file_and_takes_any_name(source, key):
    stored = source / "-it's $(a) name.safe"
    sixfs("edit", stored, *key, env=os.environ | {"EDITOR": "echo new >"})
    assert read(stored, OUR_KEYRING) == b"new\n"
    assert b"code 1" in sixfs("edit", stored, *key, env=os.environ | {"EDITOR": "false"}, code=1).stderr


def test_sixfs_edit_waits_for_an_editor_that_went_into_the_background(source, key):
    stored = write(source / "notes.txt.safe", OLD)
    editor = 'later() { exec 3> "$1"; (sleep 2; echo new >&3) & }; later'
    assert b"waiting for" in sixfs("edit", stored, *key, env=os.environ | {"EDITOR": editor}).stderr
    assert read(stored) == b"new\n"


def test_git(vault):
    def git(*arguments):
        return vault.run("git", "-c", "user.name=Test", "-c", "user.email=test@example.invalid", *arguments)

    git("init", "-b", "main")
    git("add", ".")
    git("commit", "-m", "Old")
    git("checkout", "-b", "next")
    (vault.mounted / "notes.txt").write_bytes(NEW)
    git("commit", "-am", "New")
    git("checkout", "main")
    vault.check(OLD)
    git("gc", "--aggressive", "--prune=now")
    git("checkout", "next")
    vault.check()
    git("fsck", "--full", "--strict")
    assert git("status", "--porcelain") == b""


@pytest.mark.parametrize("journal", ["delete", "truncate", "wal"])
def test_sqlite(vault, journal):
    vault.add_empty("db")
    script = f"""pragma journal_mode={journal}; create table t(n, text);
        with recursive c(n) as (select 1 union all select n + 1 from c limit 20000)
        insert into t select n, '{SECRET}' from c;
        begin; delete from t; rollback; update t set n = -n where n = 5;
        .system sqlite3 db 'delete from t where n > 10000'
        vacuum;""".replace("        ", "")
    vault.run("sqlite3", "-bail", "db", input=script.encode())
    vault.remount()
    answer = vault.run("sqlite3", "db", "pragma integrity_check; select count(*), min(n) from t")
    assert answer == b"ok\n10000|-5\n"
    assert vault.stored_content("db").startswith(b"SQLite format 3")
    vault.check_for_leaks()
