"""keygen, pack, unpack and lock, for SAFE files."""

import os
import shutil
import stat

import pytest

from formats import Locked, safe
from tests.programs import DATA, PASSPHRASE, run, sixfs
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
        ("--aead aes-256-gcm-siv", safe.Config(aead="aes-256-gcm-siv", data_encoding="binary")),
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


def test_adding_and_removing_locks_reseals_no_block(folder):
    before = sealed_blocks(write(folder / "f.safe", TEXT, locks=[OURS.public]))
    sixfs("lock", "add", "f.safe", "-i", "ours", "-r", "theirs.pub", "--new-passphrase-file", "pass")
    assert opens(THEIRS) and opens(passphrases=[PASSPHRASE]) and len(locks()) == 3
    assert (
        b"only 'sixfs lock rekey' revokes"
        in sixfs("lock", "remove", "f.safe", "-i", "ours", "-r", "theirs.pub").stderr
    )
    sixfs("lock", "remove", "f.safe", "1", "-i", "ours")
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
