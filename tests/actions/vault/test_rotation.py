"""Rotation: revoking, being killed, meeting another member's change, and arriving in any order."""

import itertools
import os
import shutil
import signal

import pytest

from formats import safe
from formats.safe.locks.header import Envelope
from formats.safe.payload.reader import checked_reader
from formats.storage.capabilities import REMOTE
from sixfs.actions.vault.conversion import Conversion
from sixfs.actions.vault.resealing import LATER_NS
from sixfs.errors import Failure
from sixfs.keys.vault import membership, xattrs
from sixfs.keys.vault.files import Keys, lock_to
from sixfs.keys.vault.locating import Keyrings
from sixfs.keys.vault.tree import Tree
from tests.programs import PASSPHRASE, run
from tests.safe_samples import KEYS, layout_of, read, write
from tests.vaults import flip, key_files, killed_at, opens_with, stored_files, sync

TEXTS = [b"A", b"B" * 100_000]


def texts(who, vault):
    return list(who.texts(vault).values())


def test_a_removed_member_keeps_no_key_that_opens_anything(vault, alice, bob):
    head, path = bob.open(vault).head, bob.stored(vault / "a.safe")
    with safe.open(path, keyring=safe.Keyring((), [head.key], [head.key.public])) as reader:
        content_key = reader.keys.envelope.cek
    path.chmod(0o440)
    before = path.stat()
    assert alice.rotate(vault, "bob").converted == 2
    assert texts(alice, vault) == TEXTS and not any(opens_with(head.key, one) for one in stored_files(vault))
    path = alice.stored(vault / "a.safe")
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
    with pytest.raises(Failure, match=r"foreign.*(retired|not hidden)"):
        alice.read(planted)


def test_a_file_that_is_put_back_does_not_stand_in_for_a_new_key(vault, alice):
    old = alice.stored(vault / "a.safe").read_bytes()
    alice.rotate(vault)
    alice.stored(vault / "a.safe").write_bytes(old)
    id = alice.open(vault).head.id
    assert alice.rotate(vault).converted == 2 and alice.open(vault).head.id != id


def test_a_damaged_file_is_named_and_the_others_are_converted(vault, alice):
    (path := alice.stored(vault / "a.safe")).write_bytes(path.read_bytes()[:-1])
    outcome = alice.rotate(vault)
    assert (outcome.converted, list(outcome.failed)) == (1, [str(vault / "a.safe")])


def test_the_good_blocks_of_a_damaged_file_stay_within_reach(vault, alice):
    flip(alice.stored(path := vault / "d/b.safe"), -100)
    for _ in range(2):
        assert list(alice.rotate(vault).failed) == [str(path)]
        with alice.at_work() as credentials:
            stored, keyring = Keyrings(credentials, "").resolve(str(path))
        with safe.open(stored, keyring=keyring) as reader:
            assert reader.read_at(0, 3) == b"BBB"


def test_it_does_not_start_while_a_file_cannot_be_read(vault, alice, monkeypatch):
    def refuse(tree, node):
        raise PermissionError(13, "Permission denied")

    before = key_files(vault)
    monkeypatch.setattr(Tree, "file", refuse)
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


def test_it_needs_nobodys_passphrase_and_the_caller_goes_only_by_force(vault, alice, bob, person):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    before = key_files(vault)
    with pytest.raises(Failure, match=r"no longer be a member.*--force"):
        alice.rotate(vault, "alice", "dave")
    with pytest.raises(Failure, match="no member is mallory"):
        alice.rotate(vault, "mallory")
    assert key_files(vault) == before
    alice.rotate(vault)
    assert texts(dave, vault) == TEXTS
    alice.rotate(vault, "dave")
    assert alice.members(vault) == ["alice", "bob", "recovery"] and not list(vault.rglob("*.passphrase*"))


def test_a_former_members_key_reads_no_name(vault, alice, bob, hides_names):
    old_keys = bob.open(vault).keys
    alice.write(vault / "d" / ("long" * 60), b"L")
    alice.rotate(vault, "bob", hides_names=True)
    tree = Tree(str(vault), old_keys)
    nodes = list(tree.below(tree.top, None))
    assert len(nodes) == 5 and all(node.name in node.stored for node in nodes)
    assert not {"a", "b", "d"} & {node.name for node in nodes}


def test_one_that_a_later_key_file_has_overtaken_is_not_resumed(vault, alice, carol, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Conversion, "convert", lambda self: signal.raise_signal(signal.SIGINT))
        alice.rotate(vault)
    alice.add(vault, carol)
    id = alice.open(vault).head.id
    assert all(
        b"rotation is unfinished" in who.sixfs("vault", "members", vault).stderr for who in (alice, carol)
    )
    assert alice.rotate(vault).converted == 2 and alice.open(vault).head.id != id
    assert not alice.open(vault).notes


@pytest.mark.slow
def test_a_conversion_that_is_killed_at_any_step_shows_every_entry_and_can_be_run_again(
    vault, alice, tmp_path, hides_names
):
    long = "é" * 120
    run(
        "sh",
        "-ec",
        f"mkdir -p p/empty p/{long}; echo one > p/one; ln p/one p/{long}/two; ln -s one p/l",
        cwd=vault,
    )
    os.setxattr(vault / "p/one", "user.note", b"kept")
    alice.adopt(vault)
    expected = alice.tree(vault)
    for path in (vault, alice.state):
        run("cp", "-a", path, tmp_path / f"saved-{path.name}")
    for step in itertools.count():
        was_killed = killed_at(step, lambda: alice.rotate(vault, hides_names=not hides_names))
        assert alice.tree(vault) == expected
        if was_killed:
            alice.rotate(vault, hides_names=not hides_names)
        assert alice.tree(vault) == expected and (vault / "a.safe").exists() == hides_names
        one, keys = alice.stored(vault / "p/one.safe"), alice.open(vault).keys
        assert one.samefile(alice.stored(vault / f"p/{long}/two.safe"))
        assert xattrs.read(str(one), Keys(keys.current)) == {"user.note": b"kept"}
        assert all(opens_with(keys.current[0], path) for path in stored_files(vault))
        if not was_killed:
            break
        for path in (vault, alice.state):
            shutil.rmtree(path)
            run("cp", "-a", tmp_path / f"saved-{path.name}", path)
    assert step > 40 and alice.sixfs("verify", vault).stderr == b""


@pytest.mark.slow
@pytest.mark.parametrize("will_hide", [False, True])
def test_on_a_remote_source_names_go_first_and_a_kill_loses_nothing(
    vault, alice, tmp_path, monkeypatch, will_hide
):
    run(
        "sh", "-ec", f"mkdir -p p/{'é' * 120}; echo one > p/{'é' * 120}/{'n' * 252}; ln -s one p/l", cwd=vault
    )
    alice.adopt(vault)
    monkeypatch.setattr("sixfs.keys.vault.tree.capabilities_of", lambda fd: REMOTE)
    expected = alice.tree(vault)
    saved = [(path, shutil.copytree(path, tmp_path / f"saved-{path.name}")) for path in (vault, alice.state)]
    for step in itertools.count():
        was_killed = killed_at(step, lambda: alice.rotate(vault, hides_names=will_hide))
        assert alice.tree(vault) == expected
        if not was_killed:
            break
        alice.rotate(vault, hides_names=will_hide)
        assert alice.tree(vault) == expected and not alice.open(vault).notes
        for path, copy in saved:
            shutil.rmtree(path)
            shutil.copytree(copy, path)
    assert step > 25 and alice.sixfs("verify", vault).stderr == b""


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


@pytest.mark.parametrize("hides_names", [False])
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
                for name in (old_key_file.name, f"{old_key_file.name}.copy"):
                    (replica / ".sixfs-vault" / name).unlink()
            if change == changes[0]:
                bob.trust(replica, id)
            for path, text in zip(stored_files(replica), TEXTS, strict=True):
                if changes[0] in order[:arrived] or path.relative_to(replica) not in order[:arrived]:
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
    """Both sides get the other's key files."""
    sync(replica / ".sixfs-vault", vault / ".sixfs-vault")
    sync(vault / ".sixfs-vault", replica / ".sixfs-vault")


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
    shutil.copy(bob.write(replica / "new.safe", b"new"), vault)
    merged(vault, replica)
    if is_trusted:
        alice.trust(vault, id)
    outcome = alice.rotate(vault)
    assert list(outcome.foreign) == ([] if is_trusted else [str(vault / "new.safe")])
    assert [alice.read(vault / path) for path in ("a", "d/b")] == TEXTS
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


def test_a_passphrase_pair_that_only_one_head_has_does_not_outlast_the_merge(
    vault, replica, alice, bob, carol, person
):
    """Carol, who is being removed, makes Dave's passphrase one of her own choice."""
    alice.add(vault, person("dave", PASSPHRASE))
    shutil.rmtree(replica)
    shutil.copytree(vault, replica)
    carol.trust(replica)
    bob.trust(replica)
    with carol.at_work() as credentials:
        membership.change_passphrase(str(replica), credentials, b"carol knows this one".__bytes__, "dave")
    alice.rotate(vault, "carol")
    merged(vault, replica)
    with pytest.raises(Failure, match="needs the passphrase of dave"):
        bob.rotate(replica)


def test_a_backup_is_read_only_and_goes_on_without_who_has_left_since(vault, alice, bob, person, tmp_path):
    backup = shutil.copytree(vault, tmp_path / "backup")
    alice.add(vault, dave := person("dave", PASSPHRASE))
    alice.rotate(vault, "bob")
    shutil.rmtree(vault)
    backup.rename(vault)
    assert texts(alice, vault) == TEXTS
    for change in (lambda: alice.write(vault / "c", b"C"), lambda: alice.rotate(vault)):
        with pytest.raises(Failure, match=r"read-only.*retired.*--force"):
            change()
    alice.rotate(vault, force=True)
    assert alice.members(vault) == ["alice", "dave", "recovery"] and texts(dave, vault) == TEXTS
    assert alice.read(alice.write(vault / "c", b"C")) == b"C"


def test_a_released_passphrase_is_never_dropped_in_silence_and_is_converted_when_it_is_given(
    stored_vault, person, alice
):
    member = person("passphrase", PASSPHRASE)
    alice.key.write_bytes(KEYS["first-p-256"].pem())
    before = key_files(stored_vault)
    assert member.members(stored_vault) and key_files(stored_vault) == before
    alice.trust(stored_vault)
    alice.add(stored_vault, person("carol"))
    with pytest.raises(Failure, match=r"needs the passphrase of passphrase.*--force"):
        alice.rotate(stored_vault)
    assert len(member.texts(stored_vault)) == 3
    assert alice.rotate(stored_vault, hides_names=True).converted == 3
    member.trust(stored_vault, alice.open(stored_vault).head.id)
    assert member.read(stored_vault / "waiting.txt") == b"under the first key\n"
