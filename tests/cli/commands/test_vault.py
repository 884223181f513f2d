"""`sixfs vault`, and the other commands in a vault."""

import json
import os
import shutil

import pytest

from formats import safe
from tests.preloaded import sixfs
from tests.programs import DATA, PASSPHRASE, SIXFS, run
from tests.terminal import Terminal
from tests.vaults import key_files, stored_files


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def vault(folder, alice, bob):
    alice.init(vault := folder / "vault", bob)
    alice.write(vault / "d" / "a.safe", b"A\n")
    return vault


def test_on_a_terminal_init_asks_twice_and_prints_a_recovery_key_that_resets_the_passphrase(folder):
    with Terminal(SIXFS, "vault", "init", "vault") as terminal:
        terminal.answer(b"New passphrase: ", b"forgotten")
        terminal.answer(b"again: ", b"forgotten")
        assert terminal.exit_code() == 0
    assert b"weak" in terminal.screen
    (folder / "recovery").write_bytes(terminal.screen)
    (folder / "new").write_text(PASSPHRASE)
    said = sixfs("vault", "passphrase", "vault", "-i", "recovery", "--new-passphrase-file", "new").stderr
    assert b"only 'sixfs vault rotate' revokes" in said
    listed = sixfs("vault", "members", "vault", "--passphrase-file", "new").stdout.decode()
    assert [line.split()[0] for line in listed.splitlines()] == ["passphrase", "recovery"]


def test_a_team_adds_and_removes_members(folder, alice, bob, person):
    carol = person("carol")
    assert alice.sixfs("vault", "init", "vault", "-r", bob.pub, "--recovery-key", "first").stdout == b""
    alice.sixfs("pack", "-", "-o", "vault/a.safe", input=b"A")
    alice.sixfs("vault", "add", "vault/a.safe", "-r", carol.pub, "--name", "Carol Ø")
    members = json.loads(carol.sixfs("vault", "members", "vault", "--json").stdout)
    assert [member["name"] for member in members] == ["alice", "bob", "Carol Ø", "recovery"]
    carol.sixfs("vault", "trust", "vault")
    assert (
        b"already exists"
        in alice.sixfs("vault", "remove", "vault", "bob", "--recovery-key", "first", code=1).stderr
    )
    removal = alice.sixfs("vault", "remove", "vault", "bob", "--recovery-key", "second")
    assert b"no longer members: bob" in removal.stderr and os.stat("second").st_mode & 0o777 == 0o600
    for who in (bob, carol):
        who.sixfs("unpack", "vault/a.safe", "-o", "-", code=3)
    carol.sixfs("vault", "trust", "vault", "--key-id", removal.stdout.split()[-1])
    assert carol.sixfs("unpack", "vault/a.safe", "-o", "-").stdout == b"A"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        ("vault init other --recovery-key other/key", 2, "must not lie inside"),
        ("vault rotate vault --recovery-key vault/d/key", 2, "must not lie inside"),
        ("vault add vault", 2, "give --recipient"),
        ("vault add vault -r BOB --name bob -r BOB", 2, "one member"),
        ("vault members .", 1, "not a vault"),
        ("lock add vault/d/a.safe -r BOB", 2, "vault add"),
        ("lock remove vault/d/a.safe 1", 2, "vault remove"),
        ("lock rekey vault", 2, "vault rotate"),
        ("pack BOB -o vault/b.safe -r BOB", 2, "vault add"),
        ("pack BOB -o vault/b.6cy", 2, "would not be encrypted"),
        ("unpack vault/d/a.safe", 2, "would not be encrypted"),
    ],
)
def test_a_command_refuses_in_one_line_and_changes_nothing(folder, vault, alice, bob, arguments, code, cause):
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    said = alice.sixfs(*arguments.replace("BOB", bob.pub).split(), code=code).stderr.decode()
    assert cause in said and said.count("\n") == 1
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before


def test_adopt_lists_and_asks_and_unpack_gives_it_all_back(folder, vault, alice, bob):
    (vault / "plain\x1b").write_text("text")
    (vault / "link").symlink_to("d/a")
    listed = b"link: a plain symlink to d/a\nplain\\x1b: a plain file\n"
    assert alice.sixfs("vault", "adopt", vault, "--dry-run").stdout == listed
    assert b"--yes" in alice.sixfs("vault", "adopt", vault, code=2).stderr and len(stored_files(vault)) == 1
    with Terminal(
        SIXFS, "vault", "adopt", vault, *alice.options, XDG_STATE_HOME=str(alice.state)
    ) as terminal:
        terminal.answer(b"[y/N]: ", b"y")
        assert terminal.exit_code() == 0
    assert bob.sixfs("verify", vault).stdout.count(b": ok\n") == 3
    bob.sixfs("unpack", vault, "-o", "out")
    assert (os.readlink("out/link"), (folder / "out/link").read_text()) == ("d/a", "A\n")
    assert sorted(os.listdir("out")) == ["d", "link", "plain\x1b"]


def test_a_file_of_another_format_cannot_take_the_place_of_a_vaults(vault, alice):
    shutil.copy(DATA / "slz/x86.slz", vault / "d/a.safe")
    assert b"foreign" in alice.sixfs("verify", vault / "d/a.safe", code=3).stderr


@pytest.mark.slow
def test_git_keeps_a_vault_and_shows_its_diffs_across_a_rotation(folder, vault, alice, bob):
    def git(who, *arguments, cwd=vault):
        settings = ["user.name=Test", "user.email=test@example.invalid", "core.autocrlf=true"]
        settings.append(f"diff.safe.textconv={SIXFS} unpack -i {who.key} -o -")
        return run(
            "git", *(word for one in settings for word in ("-c", one)), *arguments, cwd=cwd, env=who.env
        ).stdout

    (vault / ".gitattributes").write_text("*.safe diff=safe\n")  # as the manual of 0.1.0 had it
    (vault / ".sixfs-vault/.gitattributes").unlink()
    for arguments in (["init"], ["add", "."], ["commit", "-m", "First"], ["clone", ".", folder / "clone"]):
        git(alice, *arguments)
    assert (
        b"\r\n" in key_files(folder / "clone")[0].read_bytes()
        and bob.read(folder / "clone/d/a.safe") == b"A\n"
    )
    alice.rotate(vault)
    alice.write(vault / "d/a.safe", b"B\n")
    for arguments in (["add", "."], ["commit", "-m", "Second"]):
        git(alice, *arguments)
    git(bob, "pull", cwd=folder / "clone")
    bob.trust(folder / "clone", alice.open(vault).head.id)
    log = git(bob, "log", "-p", cwd=folder / "clone")
    assert b"\n-A\n+B\n" in log and b"PRIVATE KEY" not in log


def test_the_vaults_own_key_opens_a_file_with_no_key_folder(folder, vault, alice):
    content = alice.sixfs("unpack", *key_files(vault), "-o", "-").stdout
    (folder / "key").write_bytes(content)
    (folder / "key.pub").write_bytes(safe.load_identity(content).public.pem())
    shutil.rmtree(vault / ".sixfs-vault")
    assert sixfs("unpack", vault / "d/a.safe", "-i", "key", "--sender", "key.pub", "-o", "-").stdout == b"A\n"


@pytest.mark.slow
def test_in_a_subfolder_of_a_repository_git_prints_no_key_and_merges_no_ciphertext(folder, vault, alice):
    def git(*arguments, code=0):
        settings = ["user.name=Test", "user.email=test@example.invalid", "core.autocrlf=true"]
        settings.append(f"diff.safe.textconv={SIXFS} unpack -i {alice.key} -o -")
        options = (word for one in settings for word in ("-c", one))
        return run("git", *options, *arguments, env=alice.env, code=code).stdout

    def commit(text):
        alice.write(vault / "d/a.safe", text)
        git("add", ".")
        git("commit", "-m", "Change")

    (folder / ".gitattributes").write_text("* text=auto\n*.safe diff=safe\n")
    git("init", "-b", "main")
    commit(b"first\n")
    git("checkout", "-b", "other")
    commit(b"theirs\n")
    git("checkout", "main")
    commit(b"ours\n")
    log = git("log", "-p")
    assert b"+ours" in log and b"PRIVATE KEY" not in log and b"key file of a sixfs vault" not in log
    git("merge", "other", code=1)
    assert alice.read(vault / "d/a.safe") == b"ours\n"
    git("checkout", "--theirs", "vault/d/a.safe")
    assert alice.read(vault / "d/a.safe") == b"theirs\n"
