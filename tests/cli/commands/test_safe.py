"""keygen, pack, unpack and lock, for SAFE files."""

import os
import shutil
import stat

import pytest

from formats import Locked, safe
from tests.preloaded import sixfs
from tests.programs import DATA, PASSPHRASE, SIXFS, run
from tests.safe_samples import (
    KEYS,
    MANIFEST,
    OUR_KEYRING,
    OURS,
    SAMPLES,
    THEIRS,
    layout_of,
    noise,
    read,
    sealed_blocks,
    sha256,
    write,
)
from tests.terminal import Terminal

TEXT = noise(150_000)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, identity in (KEYS | {"ours": OURS, "theirs": THEIRS}).items():
        (tmp_path / name).write_bytes(identity.pem())
        (tmp_path / f"{name}.pub").write_bytes(identity.public.pem())
    (tmp_path / "text").write_bytes(TEXT)
    (tmp_path / "pass").write_text(PASSPHRASE)
    return tmp_path


def pack(options, **how):
    return sixfs("pack", "text", "-o", "f.safe", *options.split(), **how)


def locks(name="f.safe"):
    return sixfs("lock", "list", name).stdout.decode().splitlines()


def opens(*keys, passphrases=(), senders=()):
    try:
        return read("f.safe", safe.Keyring(passphrases, keys, senders)) == TEXT
    except Locked:
        return False


@pytest.mark.parametrize("kem", ["x25519", "p-256", "ml-kem-768"])
def test_keygen_makes_a_private_pair_and_never_replaces_one(folder, kem):
    sixfs("keygen", "--kem", kem, "-o", "me")
    private = (folder / "me").read_bytes()
    assert stat.S_IMODE(os.stat("me").st_mode) == 0o600 and private.startswith(b"-----BEGIN PRIVATE KEY")
    assert b"already exists" in sixfs("keygen", "-o", "me", code=1).stderr
    pack("-r me.pub")
    assert kem in locks()[0] and opens(safe.load_identity(private))
    assert (folder / "me").read_bytes() == private


def test_the_default_key_is_used_unasked_unless_the_file_is_for_others_only():
    sixfs("keygen")
    assert b"keys/default, and to theirs.pub" in pack("-r theirs.pub").stderr
    assert sixfs("unpack", "f.safe", "-o", "-").stdout == TEXT
    pack("-r theirs.pub --recipients-only --force")
    sixfs("unpack", "f.safe", "-o", "-", code=3)


@pytest.mark.parametrize(
    ("options", "config"),
    [
        *((f"--profile {name}", config) for name, config in safe.PROFILES.items()),
        ("--aead aes-256-gcm-siv", safe.Config(aead="aes-256-gcm-siv").adaptive()),
        ("--profile objects --aead chacha20-poly1305", safe.Config(aead="chacha20-poly1305", key_epoch=0)),
        ("--key-epoch none --data-encoding armored", safe.Config()),
        (
            "--aead aegis-256x2 --block-size 16K --hash turboshake256 --key-epoch 0 --lock-encoding readable",
            safe.Config(
                aead="aegis-256x2",
                block_size=16384,
                hash="turboshake256",
                key_epoch=0,
                lock_encoding="readable",
                data_encoding="binary",
            ),
        ),
    ],
)
def test_pack_takes_every_setting_from_a_pipe(options, config):
    sixfs("pack", "-", "-o", "f.safe", "-i", "ours", *options.split(), input=TEXT)
    assert layout_of("f.safe").config == config and opens(OURS)


def test_a_lock_of_several_steps_needs_them_all():
    pack("-r theirs.pub+first-ml-kem-768.pub -r ours.pub+pbkdf2 --passphrase-file pass")
    assert len(locks()) == 2 and "passphrase (pbkdf2)" in locks()[1]
    assert opens(THEIRS, KEYS["first-ml-kem-768"]) and opens(OURS, passphrases=[PASSPHRASE])
    assert not opens(THEIRS, passphrases=[PASSPHRASE]) and not opens(OURS, KEYS["first-ml-kem-768"])


def test_hints_labels_and_anonymous_recipients():
    pack("-r ours.pub -r theirs.pub --hint 1111 --hint 2222 --label work")
    assert locks() == ["1  x25519 key (hint 1111, work)", "2  x25519 key (hint 2222, work)"] and opens(THEIRS)
    pack("-i ours -r theirs.pub --anonymous --force")
    assert locks() == ["1  x25519 key (anonymous)", "2  x25519 key (anonymous)"] and opens(THEIRS)


def test_a_senders_lock_opens_only_for_who_trusts_the_sender():
    pack("-r ours.pub+first-ml-kem-768.pub --sender-key theirs --anonymous-sender")
    keys = "-i", "ours", "-i", "first-ml-kem-768"
    assert sixfs("unpack", "f.safe", "-o", "-", *keys, "--sender", "theirs.pub").stdout == TEXT
    sixfs("unpack", "f.safe", "-o", "-", *keys, "--sender", "ours.pub", code=3)


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ("", 3, "no passphrase was entered"),
        ("-r absent.pub", 1, "absent.pub: No such file"),
        ("-r ours.pub+absent.pub", 1, "absent.pub: No such file"),
        ("-r ours", 1, "ours: this is a private key"),
        ("-i ours --block-size 4K", 1, "Block-Size"),
        ("-i ours --aead aes-256-gcm-siv --key-epoch 3", 1, "Key-Epoch"),
        ("-i ours --hint 1234", 2, "--hint"),
        ("--passphrase-file pass --passphrase-command date", 2, "left over"),
        ("--passphrase-command false", 3, "failed with code 1"),
        ("--passphrase-file /dev/null", 1, "empty"),
    ],
)
def test_pack_refuses_in_one_line_and_writes_nothing(options, code, cause):
    said = pack(options, code=code).stderr.decode()
    assert cause in said and said.count("\n") == 1 and not os.path.exists("f.safe")


@pytest.mark.slow
@pytest.mark.parametrize(
    "saved",
    [
        f"{PASSPHRASE}{end}".encode(encoding)
        for end in ("", "\n", "\r\nsecond line\r\n")
        for encoding in ("utf-8", "utf-8-sig", "utf-16")
    ],
)
def test_a_passphrase_file_works_however_it_was_saved(folder, saved):
    (folder / "pass").write_bytes(saved)
    plain = sixfs("unpack", SAMPLES / "defaults.txt.safe", "-o", "-", "--passphrase-file", "pass").stdout
    assert sha256(plain) == MANIFEST["defaults.txt.safe"]["sha256"]


def test_the_passphrase_of_a_key_does_not_become_a_lock(folder):
    run("ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", PASSPHRASE, "-f", "id")
    pack("-i id --passphrase-file pass")
    assert "passphrase" not in locks()[0]
    assert b"id: the key is protected" in sixfs("verify", "f.safe", "-i", "id", code=3).stderr


def test_unpack_writes_a_private_file_and_never_a_partial_one(folder):
    raw = write(folder / "f.safe", TEXT).read_bytes()
    sixfs("unpack", "f.safe", "-i", "ours")
    assert ((folder / "f").read_bytes(), stat.S_IMODE(os.stat("f").st_mode)) == (TEXT, 0o600)
    (folder / "f.safe").write_bytes(raw[:-1] + bytes([raw[-1] ^ 1]))
    before = sorted(os.listdir())
    assert b"f.safe: block 9" in sixfs("unpack", "f.safe", "-o", "g", "-i", "ours", code=4).stderr
    sixfs("unpack", "f.safe", "-i", "ours", "--force", code=4)
    assert (sorted(os.listdir()), (folder / "f").read_bytes()) == (before, TEXT)


@pytest.mark.parametrize("command", ["info", "verify -i ours", "lock list", "unpack -i ours -o -"])
def test_every_command_finishes_an_interrupted_save(command):
    shutil.copytree(DATA / "journal-1", "copy")
    sixfs(*command.split(), "copy/f.safe")
    assert os.listdir("copy") == ["f.safe"] and read("copy/f.safe", OUR_KEYRING).endswith(b"new")


def test_with_keep_key_adding_and_removing_locks_reseals_no_block(folder):
    before = sealed_blocks(write(folder / "f.safe", TEXT, locks=[OURS.public]))
    ours = "-i", "ours", "--keep-key"
    sixfs("lock", "add", "f.safe", *ours, "-r", "theirs.pub", "--new-passphrase-file", "pass")
    assert opens(THEIRS) and opens(passphrases=[PASSPHRASE]) and len(locks()) == 3
    assert b"still open later versions" in sixfs("lock", "remove", "f.safe", *ours, "-r", "theirs.pub").stderr
    assert b"--force" in sixfs("lock", "remove", "f.safe", "1", *ours, code=1).stderr
    assert b"no longer locked to ours" in sixfs("lock", "remove", "f.safe", "1", *ours, "--force").stderr
    assert not opens(OURS, THEIRS) and opens(passphrases=[PASSPHRASE])
    for number, cause in (("1", b"the last LOCK"), ("2", b"no LOCK 2")):
        assert cause in sixfs("lock", "remove", "f.safe", number, "--passphrase-file", "pass", code=1).stderr
    assert sealed_blocks("f.safe") == before


def test_rekey_revokes(folder):
    with safe.open(write(folder / "f.safe", TEXT), keyring=OUR_KEYRING) as reader:
        old_key = reader.keys.envelope.cek
    assert b"to nobody else" in sixfs("lock", "rekey", "f.safe", "-i", "ours", "-r", "first-p-256.pub").stderr
    assert opens(OURS) and opens(KEYS["first-p-256"]) and not opens(THEIRS)
    with safe.open("f.safe", keyring=OUR_KEYRING) as reader:
        assert reader.keys.envelope.cek != old_key


def test_rekey_changes_a_passphrase_but_never_to_a_mistyped_one(folder):
    write(folder / "f.safe", TEXT, locks=[OURS.public, safe.Passphrase("old")])
    sixfs("lock", "rekey", "f.safe", "-i", "ours", "--passphrase-command", "echo odl", code=3)
    sixfs("lock", "rekey", "f.safe", "--passphrase-command", "echo old", "--new-passphrase-file", "pass")
    assert opens(passphrases=[PASSPHRASE]) and not opens(OURS, passphrases=["old"])


def test_rekey_says_who_loses_access_and_locks_the_caller_out_only_by_force(folder):
    write(folder / "f.safe", TEXT)
    others = "lock", "rekey", "f.safe", "-i", "ours", "-r", "first-p-256.pub", "--recipients-only"
    assert b"--force" in sixfs(*others, code=1).stderr and opens(THEIRS)
    assert b"no longer to ours, x25519 key (id " in sixfs(*others, "--force").stderr
    assert opens(KEYS["first-p-256"]) and not opens(OURS, THEIRS)


@pytest.mark.slow
def test_needing_two_things_never_becomes_needing_one(folder, home):
    (home / ".config/sixfs/keys").mkdir(parents=True)
    shutil.copy("ours", home / ".config/sixfs/keys/laptop")
    write(folder / "f.safe", TEXT, locks=[[safe.Passphrase(PASSPHRASE), OURS.public]])
    (folder / "new").write_text(new := "another passphrase, as long")
    for options in ("-i ours", "--passphrase-file new"):
        assert b"give all of that" in pack(f"--force {options}", code=3).stderr
    pack("--force --passphrase-file pass")
    sixfs("lock", "rekey", "f.safe", "--passphrase-file", "pass")
    sixfs("lock", "rekey", "f.safe", "--passphrase-file", "pass", "--new-passphrase-file", "new")
    assert opens(OURS, passphrases=[new]) and not opens(OURS) and not opens(passphrases=[PASSPHRASE, new])
    write(folder / "f.safe", TEXT, locks=[[OURS.public, KEYS["first-ml-kem-768"].public]])
    sixfs("lock", "rekey", "f.safe", "-i", "first-ml-kem-768")
    assert opens(OURS, KEYS["first-ml-kem-768"]) and not opens(KEYS["first-ml-kem-768"])


@pytest.mark.slow
def test_needing_two_passphrases_never_becomes_needing_one(folder):
    write(folder / "f.safe", TEXT, locks=[list(map(safe.Passphrase, "ab"))])
    assert b"give all of that" in pack("--force --passphrase-file pass", code=3).stderr
    both = "--passphrase-command", "echo b", "--passphrase-command", "echo a"
    sixfs("lock", "rekey", "f.safe", *both, "--new-passphrase-file", "pass")
    assert opens(passphrases=[PASSPHRASE, "a"]) and not opens(passphrases=[PASSPHRASE, "b"])


def test_the_passphrase_of_a_stored_key_that_opens_the_file_does_not_become_a_lock(home):
    sixfs("keygen")
    sixfs("keygen", "-o", work := home / ".config/sixfs/keys/work", "--passphrase-file", "pass")
    pack(f"-r {work}.pub --recipients-only")
    sixfs("lock", "rekey", "f.safe", "--passphrase-file", "pass", "-r", f"{work}.pub")
    pack("--force --passphrase-file pass")
    assert len(locks()) == 1 and locks()[0].endswith("keys/default")


@pytest.mark.slow
def test_the_lock_commands_verify_and_unpack_take_folders_and_go_on_past_a_bad_file(folder):
    (folder / "top/d").mkdir(parents=True)
    paths = [
        write(folder / name, TEXT, locks=[OURS.public]) for name in ("f.safe", "top/a.safe", "top/d/z.safe")
    ]
    (folder / "top/bad.safe").write_text("damaged")
    said = sixfs(
        "lock", "add", "top", "f.safe", "-i", "ours", "-r", "theirs.pub", "-r", "ours.pub", code=4
    ).stderr
    assert said.count(b"for ours.pub already") == 3 and b"top/bad.safe: not a SAFE file" in said
    assert [len(layout_of(path).header.locks) for path in paths] == [2, 2, 2]
    (folder / "top/bad.safe").unlink()
    listed = sixfs("lock", "list", "top", "-r", "theirs.pub").stdout.decode().splitlines()
    assert listed[::3] == ["top/a.safe:", "top/d/z.safe:"] and listed[2].endswith(")  theirs.pub")
    assert sixfs("verify", "top", "-i", "theirs").stdout == b"top/a.safe: ok\ntop/d/z.safe: ok\n"
    sixfs("unpack", "top", "f.safe", "-o", "out", "-i", "theirs")
    assert [(folder / "out" / name).read_bytes() for name in ("a", "d/z", "f")] == [TEXT] * 3
    with Terminal(SIXFS, "lock", "rekey", "top", "-i", "ours", "--new-passphrase") as terminal:
        terminal.answer(b"New passphrase: ", PASSPHRASE.encode())
        terminal.answer(b"again: ", PASSPHRASE.encode())
        assert terminal.exit_code() == 0
    assert b"KiB" in terminal.screen and read(paths[2], safe.Keyring([PASSPHRASE], [OURS])) == TEXT


def test_two_inputs_never_share_an_output(folder):
    (folder / "d").mkdir()
    for name in ("f.safe", "d/f.safe"):
        write(folder / name, name.encode())
    assert b"already" in sixfs("unpack", "f.safe", "d", "-o", "out", "--force", "-i", "ours", code=1).stderr
    assert (folder / "out/f").read_text() == "f.safe"


def sharing_its_key(path, name):
    """Another file under the same LOCKs, as the mount of release 0.1.0 made them."""
    with (
        safe.open(path, keyring=OUR_KEYRING) as reader,
        safe.edit(shutil.copy(path, name), keyring=OUR_KEYRING) as editor,
    ):
        editor.reseal(reader.keys.envelope)
    return layout_of(name).header


def content_key(name):
    return bytes(OUR_KEYRING.unlock(layout_of(name).header).cek)


@pytest.mark.parametrize("other", ["payroll.safe", "f~.safe", "elsewhere/payroll.safe"])
def test_adding_a_reader_never_opens_another_file(folder, other):
    (folder / "elsewhere").mkdir()
    add = "lock", "add", "f.safe", "-i", "ours", "-r", "first-p-256.pub"
    sharing_its_key(write(folder / "f.safe", TEXT), other)
    before = (folder / "f.safe").read_bytes()
    assert b"needs a new LOCK for x25519 key" in sixfs(*add, code=3).stderr
    assert (folder / "f.safe").read_bytes() == before
    sixfs(*add, "--reader", "theirs.pub")
    assert opens(THEIRS) and opens(KEYS["first-p-256"]) and len(locks()) == 3
    assert content_key("f.safe") != content_key(other) and len(locks(other)) == 2


def test_removing_a_reader_rekeys_the_file_and_its_side_files_for_those_who_stay(folder):
    pack("-i ours -r theirs.pub -r first-p-256.pub")
    sharing_its_key("f.safe", "f~.safe")
    (folder / "theirs.pub").unlink()  # sixfs has kept a copy
    old = content_key("f.safe")
    sixfs("lock", "remove", "f.safe", "-i", "ours", "-r", "first-p-256.pub")
    assert opens(OURS) and opens(THEIRS) and not opens(KEYS["first-p-256"])
    assert old not in (content_key("f.safe"), content_key("f~.safe")) and read("f~.safe") == TEXT


def test_removing_a_reader_is_refused_without_what_the_others_locks_take(folder):
    locked_to = [OURS.public, THEIRS.public, KEYS["first-p-256"].public, safe.Passphrase(PASSPHRASE)]
    before = write(folder / "f.safe", TEXT, locks=locked_to).read_bytes()
    remove = "lock", "remove", "f.safe", "3", "-i", "ours"
    assert b"for passphrase (argon2id);" in sixfs(*remove, "--reader", "theirs.pub", code=3).stderr
    assert b"for x25519 key" in sixfs(*remove, "--passphrase-file", "pass", code=3).stderr
    assert (folder / "f.safe").read_bytes() == before
    sixfs(*remove, "--reader", "theirs.pub", "--passphrase-file", "pass")
    assert opens(OURS) and opens(THEIRS) and opens(passphrases=[PASSPHRASE]) and len(locks()) == 3


def test_rekey_takes_the_side_files_along_and_no_others(folder):
    write(folder / "f.safe", TEXT)
    sides = ["f~.safe", "f~~.safe", ".f.swp.safe", "f (conflict 2026-03-01 141500).safe"]
    for name in (*sides, "g.safe"):
        sharing_its_key("f.safe", name)
    write(folder / "f.bak.safe", TEXT)
    sixfs("lock", "rekey", "f.safe", "-i", "ours", "-r", "first-p-256.pub")
    assert [layout_of(name).header for name in sides] == [layout_of("f.safe").header] * 4
    assert [len(locks(name)) for name in ("f.safe", "f.bak.safe")] == [2, 1]
    assert read("g.safe") == read("f~.safe", OUR_KEYRING) == TEXT


def test_a_hard_link_that_keeps_the_old_key_is_named(folder):
    write(folder / "f.safe", TEXT)
    os.link("f.safe", "linked")
    assert b"other hard links" in sixfs("lock", "rekey", "f.safe", "-i", "ours").stderr


@pytest.mark.slow
def test_rekey_neither_gives_away_nor_condemns_a_side_file_with_a_key_of_its_own(folder):
    for name in ("f.safe", "f.old.safe"):
        write(folder / name, TEXT)
    sixfs("lock", "rekey", "f.safe", "-i", "ours", "-r", "first-p-256.pub", "--recipients-only", "--force")
    assert read("f.old.safe", OUR_KEYRING) == TEXT
    for name, passphrase in (("f.safe", PASSPHRASE), ("f.old.safe", "another")):
        write(folder / name, TEXT, locks=[safe.Passphrase(passphrase)])
    said = sixfs("lock", "rekey", "f.safe", "--passphrase-file", "pass").stderr
    assert b"left as it is" in said and b"delete" not in said


@pytest.mark.slow
@pytest.mark.parametrize("kem", ["x25519", "p-256", "ml-kem-768"])
def test_keygen_protects_a_key_with_a_passphrase(folder, kem):
    assert b"weak" not in sixfs("keygen", "--kem", kem, "-o", "me", "--passphrase-file", "pass").stderr
    with pytest.raises(Locked):
        safe.load_identity((folder / "me").read_bytes())
    public = safe.load_identity((folder / "me").read_bytes(), PASSPHRASE.encode()).public.pem()
    assert public == (folder / "me.pub").read_bytes()
    if kem != "ml-kem-768":  # OpenSSL has it from 3.5
        assert run("openssl", "pkey", "-in", "me", "-passin", "file:pass", "-pubout").stdout == public


@pytest.mark.slow
def test_a_protected_default_key_is_asked_for_and_never_passed_over(folder, home):
    with Terminal(SIXFS, "keygen", "-p") as terminal:
        terminal.answer(b"Passphrase: ", PASSPHRASE.encode())
        terminal.answer(b"again: ", PASSPHRASE.encode())
        assert terminal.exit_code() == 0
    shutil.copy("theirs", home / ".config/sixfs/keys/a-team-key")
    assert b"keys/default: the key is protected" in pack("", code=3).stderr
    pack("--passphrase-file pass")
    assert len(locks()) == 1 and locks()[0].endswith("keys/default.pub")
    assert b"keys/default is protected" in sixfs("verify", "f.safe", code=3).stderr
    with Terminal(SIXFS, "verify", "f.safe") as terminal:
        terminal.answer(b"keys/default: ", PASSPHRASE.encode())
        assert terminal.exit_code() == 0


@pytest.mark.slow
@pytest.mark.parametrize("weak", ["hunter2", "Tr0ub4dor&3-again!", "a" * 30, "ü" * 5 + "äöéèñ"])
def test_a_weak_passphrase_draws_a_warning_when_it_is_new(folder, weak):
    (folder / "weak").write_text(weak)
    assert b"weak" in pack("--passphrase-file weak").stderr
    assert b"weak" not in sixfs("lock", "rekey", "f.safe", "--passphrase-file", "weak").stderr


def test_require_sender_refuses_whatever_no_trusted_sender_locked(folder):
    verify = "verify", "f.safe", "-i", "ours", "--sender", "theirs.pub", "--require-sender"
    write(folder / "f.safe", TEXT, locks=[safe.Recipient(OURS.public, sender=THEIRS)])
    sixfs(*verify)
    for lock in (
        OURS.public,
        safe.Recipient(OURS.public, sender=safe.Identity.generate()),
        safe.Passphrase(PASSPHRASE),
    ):
        write(folder / "f.safe", TEXT, locks=[lock])
        assert b"no trusted sender" in sixfs(*verify, "--passphrase-file", "pass", code=3).stderr
    shutil.copy(DATA / "slz/x86.slz", "f.safe")
    assert b"no trusted sender" in sixfs(*verify, code=3).stderr
