"""Who can open a new or saved file: a test for each row of the table in docs/safe.md."""

import errno
import os
import shutil
import time

import pytest

from formats import Locked, safe
from formats.storage.syscalls import RENAME_EXCHANGE, rename
from sixfs.keys.policy import SAVE_WINDOW
from tests.mount.mounted import fails_with
from tests.programs import PASSPHRASE, run, sixfs
from tests.safe_samples import (
    CONFIGS,
    EVERYTHING,
    KEYS,
    OUR_KEYRING,
    OURS,
    SAMPLES,
    THEIR_KEYRING,
    THEIRS,
    layout_of,
    read,
    write,
)


@pytest.fixture
def shared(source):
    return write(source / "f.safe", b"old", CONFIGS["armored"])


def header(path):
    return layout_of(path).header.text


def by_renaming_over(folder):
    (folder / "temporary").write_text("new")
    (folder / "temporary").rename(folder / "f")


def by_renaming_away(folder):
    (folder / "f").rename(folder / "f~")
    (folder / "f").write_text("new")


def by_deleting(folder):
    (folder / "f").unlink()
    (folder / "f").write_text("new")


def by_two_renames(folder):
    (folder / "temporary").write_text("new")
    (folder / "f").rename(folder / "f~")
    (folder / "temporary").rename(folder / "f")


def by_exchanging(folder):
    (folder / "temporary").write_text("new")
    rename(-100, str(folder / "temporary"), -100, str(folder / "f"), RENAME_EXCHANGE)
    (folder / "temporary").unlink()


def from_another_folder(folder):
    (folder / "staging").mkdir(exist_ok=True)
    (folder / "staging" / "a").write_text("new")
    (folder / "staging" / "a").rename(folder / "staging" / "b")
    (folder / "staging" / "b").rename(folder / "f")


WAYS = [by_renaming_over, by_renaming_away, by_deleting, by_two_renames, by_exchanging, from_another_folder]


@pytest.mark.parametrize("save", WAYS)
def test_however_a_file_is_saved_it_keeps_its_locks_byte_for_byte(mount, source, key, shared, save):
    before, mounted = header(shared), mount(source, *key)
    for _ in range(3):
        save(mounted)
        assert (read(shared), header(shared)) == (b"new", before)


def test_one_temporary_name_can_serve_files_with_different_recipients(mount, source, key, shared):
    private = write(source / "private.safe", b"old", locks=[OURS.public])
    before, mounted = [header(shared), header(private)], mount(source, *key)
    for name in ("f", "private", "f"):
        (mounted / "temporary").write_text("new")
        (mounted / "temporary").rename(mounted / name)
    assert [header(shared), header(private)] == before


def test_a_temporary_file_of_an_earlier_mount_can_be_deleted_and_made_again(mount, source, key, shared):
    write(source / "temporary.safe", b"left over", locks=[OURS.public])
    mounted = mount(source, *key)
    (mounted / "temporary").unlink()
    by_renaming_over(mounted)
    assert read(shared) == b"new"


def test_a_separate_file_gets_a_new_payload_salt(mount, source, key, shared):
    by_renaming_away(mount(source, *key))
    assert layout_of(shared).salt != layout_of(source / "f~.safe").salt


def test_a_lock_with_an_unknown_step_is_kept(mount, source):
    stored = shutil.copyfile(SAMPLES / "unknown_step_first.txt.safe", source / "f.safe")
    before = header(stored)
    options = [
        part for name, identity in KEYS.items() for part in ("-i", _saved(source.parent / name, identity))
    ]
    by_renaming_away(mount(source, *options, "--passphrase-file", "-", input=PASSPHRASE.encode()))
    assert (read(stored, EVERYTHING), header(stored)) == (b"new", before)


def _saved(path, identity):
    path.write_bytes(identity.pem())
    return path


def test_a_file_that_comes_back_with_its_folder_keeps_its_locks(mount, source, key):
    (source / "d").mkdir()
    write(source / "d" / "f.safe", b"old")
    mounted = mount(source, *key)
    shutil.rmtree(mounted / "d")
    (mounted / "d").mkdir()
    (mounted / "d" / "f").write_text("new")
    assert read(source / "d" / "f.safe") == b"new"


def test_a_name_is_free_again_after_fifteen_seconds(mount, source, key, shared):
    mounted = mount(source, *key)
    (mounted / "f").unlink()
    time.sleep(SAVE_WINDOW + 0.1)
    (mounted / "f").write_text("new")
    with pytest.raises(Locked):
        read(shared)


def test_an_existing_file_keeps_its_own_locks_when_it_is_renamed(mount, source, key, shared):
    before = header(write(source / "private.safe", b"old", locks=[OURS.public]))
    mounted = mount(source, *key)
    (mounted / "private").rename(mounted / "moved")
    (mounted / "moved").rename(mounted / "moved~")
    (mounted / "moved").write_text("saved as by vim")
    (mounted / "moved").rename(mounted / "f")
    assert header(shared) == before


def test_a_file_without_a_key_cannot_be_replaced(mount, source, key):
    before = write(source / "f.safe", b"theirs", locks=[THEIRS.public]).read_bytes()
    mounted = mount(source, *key)
    for save in (lambda folder: (folder / "f").write_text("new"), by_renaming_over, by_exchanging):
        with fails_with(errno.ENOKEY):
            save(mounted)
    assert (source / "f.safe").read_bytes() == before
    with fails_with(errno.ENOKEY):
        by_renaming_away(mounted)
    assert (source / "f~.safe").read_bytes() == before


def test_a_new_file_is_locked_to_both_own_credentials_and_to_each_recipient(mount, source, key, tmp_path):
    for name in ("second-x25519", "second-p-256", "first-ml-kem-768"):
        (tmp_path / name).write_bytes(KEYS[name].public.pem())
    recipients = "-r", "second-x25519", "-r", "second-p-256+first-ml-kem-768"
    mounted = mount(source, *key, *recipients, "--passphrase-command", "echo open sesame", cwd=tmp_path)
    (mounted / "a").write_text("new")
    (mounted / "b").write_text("new")
    assert mounted.said.count("\n") == 1 and "your passphrase together with the key" in mounted.said
    hybrid = [KEYS["second-p-256"], KEYS["first-ml-kem-768"]]
    for keyring in (
        safe.Keyring(["open sesame"], [OURS]),
        safe.Keyring([], [THEIRS]),
        safe.Keyring([], hybrid),
    ):
        assert read(source / "a.safe", keyring) == b"new"
    for keyring in (safe.Keyring(["open sesame"]), OUR_KEYRING, safe.Keyring([], hybrid[:1])):
        with pytest.raises(Locked):
            read(source / "a.safe", keyring)
    assert header(source / "a.safe") != header(source / "b.safe")
    assert layout_of(source / "a.safe").config == safe.Config(key_epoch=5).adaptive()


def test_the_default_key_and_a_profile_are_used(mount, source, home):
    sixfs("keygen")
    (mount(source, "--profile", "streaming") / "f").write_text("new")
    identity = safe.load_identity((home / ".config/sixfs/keys/default").read_bytes())
    assert read(source / "f.safe", safe.Keyring([], [identity])) == b"new"
    assert layout_of(source / "f.safe").config == safe.PROFILES["streaming"]


@pytest.mark.parametrize("name", ["f.safe", "f.bin"])
@pytest.mark.parametrize("save", WAYS)
def test_a_single_file_is_saved_under_its_own_name_with_its_locks(mount, source, key, name, save):
    stored = write(source / name, b"old")
    mounted = mount(stored, *key)
    shown = name.removesuffix(".safe")
    assert mounted.names() == [shown]

    class Folder:
        def __truediv__(self, entry):
            return mounted / (shown if entry == "f" else entry)

    save(Folder())
    assert read(stored) == b"new"


def test_a_single_file_mount_shows_what_is_created_and_spares_hidden_siblings(mount, source, key, shared):
    hidden = write(source / "hidden.safe", b"hidden").read_bytes()
    mounted = mount(shared, *key)
    (mounted / "saved as").write_text("copy")
    with fails_with(errno.EEXIST):
        (mounted / "hidden").write_text("new")
    with fails_with(errno.EEXIST):
        (mounted / "saved as").rename(mounted / "hidden")
    assert mounted.names() == ["f", "saved as"]
    assert (read(source / "saved as.safe"), header(source / "saved as.safe")) == (b"copy", header(shared))
    assert (source / "hidden.safe").read_bytes() == hidden


def test_after_a_rekey_new_files_of_a_single_file_mount_shut_out_the_former_recipient(
    mount, source, key, shared
):
    mounted = mount(shared, *key)
    sixfs("lock", "rekey", shared, *key)
    (mounted / ".f.swp").write_text("draft")
    with pytest.raises(Locked):
        read(source / ".f.swp.safe")
    assert sorted(os.listdir(source)) == [".f.swp.safe", "f.safe"]


def content_key(path):
    with safe.open(path, keyring=EVERYTHING) as reader:
        return bytes(reader.keys.envelope.cek)


@pytest.fixture
def guest(tmp_path):
    (tmp_path / "guest.pub").write_bytes(THEIRS.public.pem())
    return "-r", tmp_path / "guest.pub"


def test_what_real_programs_keep_beside_a_private_file_is_private(mount, source, key, guest, tmp_path):
    for name in ("f", "db"):
        write(source / f"{name}.safe", b"", locks=[OURS.public])
    copy = f"cp -a {source}/. {tmp_path}/synced"  # as a sync tool would, while the program runs
    script = f"""vim -u NONE -i NONE -N --not-a-term -c 'set backup backupskip= backupcopy=yes undofile' \\
            -c 'normal oa' -c w -c preserve -c "call system('{copy}')" -c q f
        sqlite3 db 'pragma journal_mode=wal' 'create table t(x)' '.system {copy}'
        sed -i "1e {copy}" f && perl -i -pe 'system "{copy}"' f"""
    run("sh", "-ec", script, cwd=mount(source, *key, *guest))
    synced = list((tmp_path / "synced").glob("*.safe"))
    assert {".f.swp.safe", "f~.safe", ".f.un~.safe", "db-wal.safe"} <= {path.name for path in synced}
    assert not [path.name for path in synced if any(THEIR_KEYRING.ways_in(layout_of(path).header))]


@pytest.mark.parametrize(
    "edit", ["sed -i s/old/new/", "vim -u NONE -i NONE -N -es -c 'set bkc=no bsk=' -c s/old/new/ -c wq"]
)
def test_a_private_file_stays_private_under_a_name_that_looks_like_a_side_files(
    mount, source, key, guest, shared, edit
):
    for name in ("f.old", "f.part2", "e"):
        write(source / f"{name}.safe", b"old\n", locks=[OURS.public])
    script = f"{edit} f.old; {edit} f.part2; mv f.part2 g; mv e e.bak; {edit} e.bak; mv e.bak h"
    run("sh", "-ec", script, cwd=mount(source, *key, *guest))
    for path in (source / f"{name}.safe" for name in ("f.old", "g", "h")):
        assert read(path, OUR_KEYRING) == b"new\n" and not any(THEIR_KEYRING.ways_in(layout_of(path).header))


def test_unrelated_files_get_content_keys_of_their_own(mount, source, key, guest):
    script = """for name in a b; do echo 1 > tmp; mv tmp $name; done
        for name in c d; do echo 2 > out; mv out $name; done
        echo 3 > a.tmp; mv a.tmp e; mv b f; echo 4 > b"""
    run("sh", "-ec", script, cwd=mount(source, *key, *guest))
    assert [read(path) for path in sorted(source.iterdir())] == [b"%d\n" % n for n in (1, 4, 2, 2, 3, 1)]
    assert len(set(map(content_key, source.iterdir()))) == 6


@pytest.mark.parametrize(
    "rewrite", ["echo new > tmp", ": > tmp; echo new >> tmp", "truncate -s 0 tmp; echo new >> tmp"]
)
@pytest.mark.parametrize("left", [b"", b"left over"])
def test_a_leftover_temporary_file_changes_nobodys_readers(mount, source, key, rewrite, left):
    write(source / "tmp.safe", left)
    before = header(write(source / "private.safe", b"old", locks=[OURS.public]))
    mounted = mount(source, *key)
    run("sh", "-ec", rewrite, cwd=mounted)
    with pytest.raises(Locked):
        read(source / "tmp.safe")
    (mounted / "tmp").rename(mounted / "private")
    assert (read(source / "private.safe", OUR_KEYRING), header(source / "private.safe")) == (b"new\n", before)


def test_the_status_tells_of_readers_that_change_or_are_missing(mount, source, key, guest, shared):
    write(source / "private.safe", b"old", locks=[OURS.public])
    mounted = mount(source, *key, *guest)
    run("sh", "-ec", "sed -i s/old/new/ f; echo new > g; echo newer > tmp; mv tmp g", cwd=mounted)
    assert mounted.problems() == []
    run("sh", "-ec", "echo new > draft; mv draft private", cwd=mounted)
    assert "private: its new text was open to" in mounted.status()
    run("sh", "-ec", "cp private private.bak; mv private.bak y; echo > private.example", cwd=mounted)
    assert "y: it is open to" in mounted.status() and "example: it has fewer readers" in mounted.status()
    (mounted / "private").rename(mounted / "f")
    (mounted / "f").read_text()
    assert "f: its readers have changed" in mounted.status() and "f: it has fewer readers" in mounted.status()


@pytest.mark.parametrize("name", ["f", ".f.swp"])
def test_a_file_that_is_open_for_writing_is_not_rekeyed_nor_is_its_document(mount, source, key, shared, name):
    mounted, before = mount(source, *key), header(shared)
    with open(mounted / name, "a") as file:
        os.fsync(file.fileno())
        assert b"open for writing" in sixfs("lock", "rekey", shared, *key, code=1).stderr
    assert header(shared) == before
    sixfs("lock", "rekey", shared, *key)
    assert not any(any(THEIR_KEYRING.ways_in(layout_of(path).header)) for path in source.iterdir())


def test_edits_that_meet_a_rekey_from_another_machine_are_kept_under_the_new_key(
    mount, source, key, shared, tmp_path
):
    old_key, mounted = content_key(shared), mount(source, *key)
    with open(mounted / "f", "a") as file:
        sixfs("lock", "rekey", shutil.copy(shared, tmp_path), *key)
        (tmp_path / "f.safe").rename(shared)
        file.write(", and more")
    [copy] = source.glob("*conflict*")
    assert read(copy, OUR_KEYRING) == b"old, and more" and content_key(copy) != old_key
    assert not any(THEIR_KEYRING.ways_in(layout_of(copy).header))


def test_where_files_need_two_things_so_do_new_ones_or_there_are_none(mount, source, key, home):
    write(source / "f.safe", b"old", locks=[[safe.Passphrase(PASSPHRASE), OURS.public]])
    assert "read-only" in mount(source, *key).said
    (home / ".config/sixfs/keys").mkdir(parents=True)
    shutil.copy(key[1], home / ".config/sixfs/keys/laptop")
    (mount(source, "--passphrase-command", f"echo {PASSPHRASE}") / "new").write_text("new")
    assert [len(lock.steps) for lock in layout_of(source / "new.safe").header.locks] == [2]


@pytest.mark.parametrize(
    "steps",
    [[OURS.public, THEIRS.public], [safe.Passphrase("a"), THEIRS.public], list(map(safe.Passphrase, "ab"))],
)
def test_a_part_of_what_the_files_need_mounts_read_only(mount, source, key, steps):
    write(source / "f.safe", b"old", locks=[steps])
    part = key if steps[0] is OURS.public else ("--passphrase-command", "echo a")
    assert "read-only" in mount(source, *part).said


def test_where_files_need_two_passphrases_so_do_new_ones(mount, source):
    write(source / "f.safe", b"old", locks=[list(map(safe.Passphrase, "ab"))])
    mounted = mount(source, "--passphrase-command", "echo a", "--passphrase-command", "echo b")
    (mounted / "new").write_text("new")
    assert "opens none" not in mounted.said and read(source / "new.safe", safe.Keyring(["b", "a"])) == b"new"
    assert [len(lock.steps) for lock in layout_of(source / "new.safe").header.locks] == [2]


def test_a_mistyped_passphrase_of_the_default_key_locks_nothing(mount, source):
    sixfs("keygen", "--passphrase-command", "echo right")
    sixfs("pack", "-", "-o", source / "f.safe", "--passphrase-command", "echo right", input=b"old")
    said = mount(source, "--passphrase-command", "echo rihgt").said
    assert "read-only" in said and "wrong passphrase for the key" in said


def test_a_key_that_opens_nothing_is_reported_and_locks_new_files_only_if_it_was_named(mount, source, key):
    write(source / "f.safe", b"theirs", locks=[THEIRS.public])
    sixfs("keygen")
    unasked, named = mount(source), mount(source, *key)
    assert "opens none" in unasked.said and "opens none" in named.said
    with fails_with(errno.EROFS):
        (unasked / "new").write_text("new")
    (named / "new").write_text("new")


def test_a_mount_that_requires_a_sender_opens_nothing_else(mount, source, key, guest):
    write(source / "signed.safe", b"signed", locks=[safe.Recipient(OURS.public, sender=THEIRS)])
    write(source / "unsigned.safe", b"planted")
    (source / "plain").write_text("planted")
    mounted = mount(source, *key, "--sender", guest[1], "--require-sender")
    assert (mounted / "signed").read_text() == "signed"
    for name in ("unsigned", "plain"):
        with fails_with(errno.ENOKEY):
            (mounted / name).read_text()
