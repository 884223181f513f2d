"""Rotation: revoking, being killed, meeting another member's change, and arriving in any order."""

import itertools
import os
import shutil
import signal

import pytest

from formats import safe
from formats.safe.locks.header import Envelope
from formats.safe.payload.reader import checked_reader
from formats.storage import syscalls
from sixfs.errors import Failure
from sixfs.keys.vault.files import VaultKeyring, lock_to
from sixfs.actions.vault.resealing import LATER_NS
from tests.programs import PASSPHRASE
from tests.safe_samples import layout_of, read, write
from tests.vaults import key_files, opens_with, stored_files, sync

TEXTS = [b"A", b"B" * 100_000]


def texts(who, vault):
    return [who.read(path) for path in stored_files(vault)]


def test_a_removed_member_keeps_no_key_that_opens_anything(vault, alice, bob):
    head, path = bob.open(vault).head, vault / "a.safe"
    with safe.open(path, keyring=safe.Keyring((), [head.key], [head.key.public])) as reader:
        content_key = reader.keys.envelope.cek
    path.chmod(0o440)
    before = path.stat()
    assert alice.rotate(vault, "bob").converted == 2
    assert texts(alice, vault) == TEXTS and not any(opens_with(head.key, one) for one in stored_files(vault))
    for file, key in ((path, content_key), (*key_files(vault), head.envelope.cek)):
        with pytest.raises(Exception, match="key commitment"):
            checked_reader(layout := layout_of(file), Envelope(layout.header, key))
    old_recovery, new_recovery = (safe.Keyring((), [key]) for key in alice.recovery_keys)
    assert read(key_files(vault)[0], new_recovery) and not any(
        old_recovery.ways_in(layout_of(*key_files(vault)).header)
    )
    assert (path.stat().st_mode, path.stat().st_mtime_ns) == (before.st_mode, before.st_mtime_ns + LATER_NS)


@pytest.mark.parametrize("word", [lambda bob, id: bob.pub, lambda bob, id: id], ids=["key file", "key id"])
def test_a_member_can_be_named_by_key(vault, alice, bob, word):
    alice.rotate(vault, word(bob, alice.open(vault).head.members[1].key_ids[0]))
    assert alice.members(vault) == ["alice", "recovery"]


def test_a_removal_can_be_repeated_where_a_file_has_the_members_name(vault, alice, bob, monkeypatch):
    monkeypatch.chdir(bob.key.parent)
    assert [alice.rotate(vault, "bob").converted for _ in range(2)] == [2, 0]


def test_what_a_former_member_writes_is_foreign_and_no_rotation_takes_it_in(vault, alice, bob):
    old_key = bob.open(vault).head.key
    alice.rotate(vault, "bob")
    planted = write(vault / "planted.safe", b"planted", locks=[lock_to(old_key)])
    assert list(alice.rotate(vault).foreign) == [str(planted)]
    with pytest.raises(Failure, match=r"foreign.*retired"):
        alice.read(planted)


def test_a_file_that_is_put_back_does_not_stand_in_for_a_new_key(vault, alice):
    old = (vault / "a.safe").read_bytes()
    alice.rotate(vault)
    (vault / "a.safe").write_bytes(old)
    id = alice.open(vault).head.id
    assert alice.rotate(vault).converted == 2 and alice.open(vault).head.id != id


def test_a_damaged_file_is_named_and_the_others_are_converted(vault, alice):
    (vault / "a.safe").write_bytes((vault / "a.safe").read_bytes()[:-1] + b"")
    outcome = alice.rotate(vault)
    assert (outcome.converted, list(outcome.failed)) == (1, [str(vault / "a.safe")])


def test_the_good_blocks_of_a_damaged_file_stay_within_reach(vault, alice):
    (path := vault / "d/b.safe").write_bytes(path.read_bytes()[:-1] + bytes([path.read_bytes()[-1] ^ 1]))
    for _ in range(2):
        assert list(alice.rotate(vault).failed) == [str(path)]
        with safe.open(path, keyring=VaultKeyring(lambda: alice.open(vault).keys)) as reader:
            assert reader.read_at(0, 3) == b"BBB"


def test_it_does_not_start_while_a_file_cannot_be_read(vault, alice, monkeypatch):
    def refuse(path, keyring):
        raise PermissionError(13, "Permission denied")

    before = key_files(vault)
    monkeypatch.setattr(safe, "open", refuse)
    with pytest.raises(Failure, match="not rotated"):
        alice.rotate(vault)
    assert key_files(vault) == before


def test_a_removal_is_repeated_in_earnest_for_a_new_recovery_key_and_not_after_an_addition(
    vault, alice, bob, tmp_path
):
    alice.rotate(vault, "bob")
    assert alice.rotate(vault, "bob", recovery_file=str(tmp_path / "key")).converted == 2
    assert read(*key_files(vault), safe.Keyring((), [safe.load_identity((tmp_path / "key").read_bytes())]))
    alice.add(vault, bob)
    alice.rotate(vault, "bob")
    bob.name = "robert"
    alice.add(vault, bob)
    with pytest.raises(Failure, match="no member is bob"):
        alice.rotate(vault, "bob")


def test_a_passphrase_that_is_not_given_and_the_caller_go_only_by_force(vault, alice, bob, person):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    before = key_files(vault)
    with pytest.raises(Failure, match=r"passphrase of dave.*--force"):
        alice.rotate(vault)
    with pytest.raises(Failure, match=r"no longer be a member.*--force"):
        alice.rotate(vault, "alice", "dave")
    with pytest.raises(Failure, match="no member is mallory"):
        alice.rotate(vault, "mallory")
    assert key_files(vault) == before
    alice.rotate(vault, passphrases=[PASSPHRASE])
    assert texts(dave, vault) == TEXTS
    alice.rotate(vault, force=True)
    assert alice.members(vault) == ["alice", "bob", "recovery"]


def killed_at(step, work):
    """Run `work` in a child, with `kill -9` just before its change to a disk of that number."""
    if (child := os.fork()) == 0:
        countdown = itertools.count(step, -1)

        def deadly(call):
            def counted(*arguments, **named):
                if not next(countdown):
                    os.kill(os.getpid(), signal.SIGKILL)
                return call(*arguments, **named)

            return counted

        for name in ("link", "rename", "unlink", "fsync", "pwrite"):
            setattr(os, name, deadly(getattr(os, name)))
        syscalls._libc.renameat2 = deadly(syscalls._libc.renameat2)
        try:
            work()
            os._exit(0)
        finally:
            os._exit(1)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code in (0, -signal.SIGKILL)
    return code != 0


@pytest.mark.slow
def test_a_removal_that_is_killed_at_any_step_loses_nothing_and_can_be_run_again(vault, alice, bob, tmp_path):
    old_key, recovery = bob.open(vault).head.key, tmp_path / "recovery"
    saved = [(path, shutil.copytree(path, tmp_path / f"saved-{path.name}")) for path in (vault, alice.state)]
    for step in itertools.count():
        was_killed = killed_at(step, lambda: alice.rotate(vault, "bob", recovery_file=str(recovery)))
        assert texts(alice, vault) == TEXTS and alice.open(vault).why_read_only is None
        alice.rotate(vault, "bob", recovery_file=str(recovery))
        assert texts(alice, vault) == TEXTS and alice.members(vault) == ["alice", "recovery"]
        assert len(alice.open(vault).head.older_keys) == 1
        assert not any(opens_with(old_key, path) for path in stored_files(vault))
        assert read(*key_files(vault), safe.Keyring((), [safe.load_identity(recovery.read_bytes())]))
        assert not list(vault.rglob(".sixfs-*.tmp"))
        if not was_killed:
            break
        recovery.unlink()
        for path, copy in saved:
            shutil.rmtree(path)
            shutil.copytree(copy, path)
    assert step > 25


def test_in_whatever_order_a_rotation_arrives_a_file_is_right_or_not_synced_yet(vault, alice, bob, tmp_path):
    before = shutil.copytree(vault, tmp_path / "before")
    alice.rotate(vault)
    id, [old_key_file] = alice.open(vault).head.id, key_files(before)
    changes = [path.relative_to(vault) for path in (*key_files(vault), *stored_files(vault))]
    for number, order in enumerate(itertools.permutations([*changes, None])):
        bob.state, replica = tmp_path / f"state-{number}", shutil.copytree(before, tmp_path / str(number))
        bob.trust(replica)
        for arrived, change in enumerate(order, 1):
            if change:
                shutil.copy(vault / change, replica / change)
            else:
                (replica / old_key_file.relative_to(before)).unlink()
            if change == changes[0]:
                bob.trust(replica, id)
            for path, text in zip(stored_files(replica), TEXTS, strict=True):
                missing = {None, path.relative_to(replica)} & set(order[:arrived])
                if changes[0] in order[:arrived] or not missing:
                    assert bob.read(path) == text
                else:
                    with pytest.raises(Failure, match="not synced yet"):
                        bob.read(path)


@pytest.fixture
def replica(vault, alice, carol, tmp_path):
    """Bob's copy of the vault, of which Carol is a member too."""
    alice.add(vault, carol)
    return shutil.copytree(vault, tmp_path / "replica")


def merged(vault, replica):
    """Both sides get the other's key file, and where both changed a file, the replica's version wins."""
    sync(replica, vault)
    sync(vault, replica)


def test_two_additions_at_once_make_it_read_only_and_the_merge_keeps_neither(
    vault, replica, alice, bob, person
):
    alice.add(vault, dave := person("dave"))
    bob.add(replica, person("erin"))
    merged(vault, replica)
    assert texts(alice, vault) == texts(dave, vault) == TEXTS
    with pytest.raises(Failure, match=r"read-only.*at once"):
        alice.write(vault / "c.safe", b"C")
    alice.rotate(vault)
    assert alice.members(vault) == ["alice", "bob", "carol", "recovery"] and len(key_files(vault)) == 1
    assert texts(alice, vault) == TEXTS


@pytest.mark.parametrize("merger", ["remover", "adder"])
def test_an_addition_at_the_same_time_does_not_undo_a_removal(vault, replica, alice, bob, person, merger):
    alice.rotate(vault, "carol")
    bob.add(replica, person("dave"))
    merged(vault, replica)
    who, where = (alice, vault) if merger == "remover" else (bob, replica)
    who.rotate(where)
    assert who.members(where) == ["alice", "bob", "recovery"] and texts(who, where) == TEXTS


@pytest.mark.parametrize("is_trusted", [False, True])
def test_of_two_rotations_at_once_the_others_new_files_count_once_its_key_is_trusted(
    vault, replica, alice, bob, is_trusted
):
    """Until then it may be the work of Carol, who was removed."""
    alice.rotate(vault, "carol")
    bob.rotate(replica)
    id = bob.open(replica).head.id
    bob.write(replica / "new.safe", b"new")
    merged(vault, replica)
    if is_trusted:
        alice.trust(vault, id)
    outcome = alice.rotate(vault)
    assert list(outcome.foreign) == ([] if is_trusted else [str(vault / "new.safe")])
    assert [alice.read(path) for path in stored_files(vault)[:2]] == TEXTS
    assert alice.members(vault) == ["alice", "bob", "recovery"]


def test_a_key_file_that_outlives_its_child_is_no_second_head(vault, alice, carol, person):
    [first], content = key_files(vault), key_files(vault)[0].read_bytes()
    alice.add(vault, carol)
    alice.add(vault, person("dave"))
    first.write_bytes(content)
    shutil.copy(key_files(vault)[-1], key_files(vault)[-1].with_suffix(".sync-conflict-20260301.safe"))
    (vault / ".sixfs-vault" / ".syncthing.4-x.safe.tmp").write_text("half")
    carol.trust(vault)
    assert alice.open(vault).why_read_only is carol.open(vault).why_read_only is None
    alice.add(vault, person("erin"))
    assert len(key_files(vault)) == 1
