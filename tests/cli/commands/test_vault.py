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
def vault(folder, alice, bob, hides_names):
    alice.init(vault := folder / "vault", bob, hides_names=hides_names)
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
    assert b"0 files encrypted anew" in said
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
    shutil.copy(DATA / "slz/x86.slz", alice.stored(vault / "d/a.safe"))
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
    for change in (lambda: alice.rotate(vault), lambda: alice.write(vault / "d/a.safe", b"B\n")):
        change()
        git(alice, "add", ".")
        git(alice, "commit", "-m", "Change")
    alice.rotate(vault)
    git(alice, "add", ".")
    git(alice, "commit", "-m", "Rotation")
    git(bob, "pull", cwd=folder / "clone")
    bob.trust(folder / "clone", alice.open(vault).head.id)
    log = git(bob, "log", "-p", cwd=folder / "clone")
    assert b"\n-A\n+B\n" in log and b"PRIVATE KEY" not in log


def test_the_vaults_own_key_opens_a_file_with_no_key_folder(folder, vault, alice):
    content = alice.sixfs("unpack", *key_files(vault), "-o", "-").stdout
    (folder / "key").write_bytes(content)
    (folder / "key.pub").write_bytes(safe.load_identity(content).public.pem())
    stored = alice.stored(vault / "d/a.safe")
    shutil.rmtree(vault / ".sixfs-vault")
    assert sixfs("unpack", stored, "-i", "key", "--sender", "key.pub", "-o", "-").stdout == b"A\n"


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
    git("checkout", "--theirs", alice.stored(vault / "d/a.safe"))
    assert alice.read(vault / "d/a.safe") == b"theirs\n"


@pytest.mark.parametrize("suffix", ["", ".safe"])
def test_a_command_takes_the_shown_path_with_or_without_its_suffix(folder, vault, alice, suffix):
    path, table = f"vault/new/é 1.env{suffix}", f"vault/d/t.ntcf{suffix}"
    alice.sixfs("pack", "-", "-o", path, input=b"a,b\n1,2\n")
    alice.sixfs("pack", "-", "-o", path, code=1)
    alice.sixfs("pack", DATA / "ntcf/flow-zstd.ntcf", "-o", "vault/d/t.ntcf.safe")
    assert alice.sixfs("unpack", path, "-o", "-").stdout == b"a,b\n1,2\n"
    assert alice.sixfs("verify", path).stdout == "vault/new/é 1.env.safe: ok\n".encode()
    assert json.loads(alice.sixfs("info", path, "--json").stdout)["size"] == 8
    assert b"the vault" in alice.sixfs("lock", "list", path).stdout
    alice.sixfs("pack", path, "-o", "log.ntcf")
    count = sixfs("query", DATA / "ntcf/flow-zstd.ntcf", "--count").stdout
    for place in (table, "vault/d", "vault", "."):
        found = alice.sixfs("query", place, "--recursive", "--count").stdout
        assert int(found) == int(count) + (place == ".")
    assert b"No such file" in alice.sixfs("unpack", f"vault/d/absent{suffix}", "-o", "-", code=1).stderr


def test_a_folder_that_a_script_makes_in_the_vault_gives_way(vault, alice, hides_names):
    for name in ("one", "two"):
        (vault / "x/y").mkdir(parents=True, exist_ok=True)
        alice.sixfs("pack", "-", "-o", vault / f"x/y/{name}.safe", input=b"text")
    assert alice.tree(vault).keys() == {"d", "d/a", "x", "x/y", "x/y/one", "x/y/two"}
    assert (vault / "x").exists() != hides_names


def test_locate_gives_the_stored_path_and_the_reverse_even_of_what_is_gone(vault, alice):
    stored = alice.sixfs("vault", "locate", vault, "d/a", "vault/d/a.safe").stdout.decode().splitlines()
    assert stored == [str(alice.stored(vault / "d/a.safe").relative_to(vault))] * 2 or stored[1] == "d/a"
    for _ in range(2):
        assert alice.sixfs("vault", "locate", vault, stored[0]).stdout == b"d/a\n"
        (vault / stored[0]).unlink(missing_ok=True)
    alice.sixfs("vault", "locate", vault, "absent", code=1)


def test_a_new_passphrase_rotates_unless_the_key_is_kept(folder, person):
    (dave := person("dave", PASSPHRASE)).init(vault := folder / "vault")
    dave.write(vault / "a", b"A")
    for new, options in (("second", ["--keep-key"]), ("third", [])):
        (folder / "new").write_text(new)
        id = dave.open(vault).head.id
        dave.sixfs("vault", "passphrase", vault, "--new-passphrase-file", "new", *options)
        assert b"wrong passphrase" in dave.sixfs("verify", vault, code=3).stderr
        dave.passphrase = new
        assert (dave.open(vault).head.id == id) == bool(options) and dave.read(vault / "a") == b"A"


def test_age_keys_are_members_recipients_and_identities(folder, vault, alice):
    run("age-keygen", "-o", "age.txt")
    recipient = run("age-keygen", "-y", "age.txt").stdout.decode().strip()
    alice.sixfs("vault", "add", vault, "-r", recipient)
    (folder / "age.pub").write_bytes(f"\ufeff# my key\r\n{recipient.upper()} \r\n".encode())
    for index, word in enumerate((recipient, "age.pub")):
        sixfs("pack", "-", "-o", f"{index}.safe", "-r", word, "--recipients-only", input=b"A\n")
    for path in ("0.safe", "1.safe", "vault/d/a"):
        assert sixfs("unpack", path, "-i", "age.txt", "-o", "-").stdout == b"A\n"
    mistyped = recipient[:-1] + ("q" if recipient[-1] != "q" else "p")
    for word, cause in (
        (mistyped, b"mistyped"),
        ("age.txt", b"private key"),
        ("age1yubikey1" + "q" * 59, b"plugin"),
    ):
        assert cause in alice.sixfs("vault", "add", vault, "-r", word, code=1).stderr
    alice.sixfs("vault", "remove", vault, recipient, "--recovery-key", "recovery")
    assert alice.members(vault) == ["alice", "bob", "recovery"]
