"""Who is a member of a vault, which files are its own, and which keys a machine trusts."""

import json
import re
import shutil
from dataclasses import replace

import pytest

from formats import Locked, safe
from sixfs.errors import Failure
from sixfs.keys.vault import access, changes, keyfile, members, membership
from sixfs.keys.vault.finding import vault_of
from sixfs.keys.vault.pins import Pins
from tests.programs import PASSPHRASE
from tests.safe_samples import layout_of, read, write
from tests.vaults import key_files, opens_with, stored_files, sync


def test_any_safe_program_opens_a_vault_in_two_steps(vault, alice, bob):
    [key_file] = key_files(vault)
    for identity in (alice.identity, bob.identity, *alice.recovery_keys):
        content = read(key_file, safe.Keyring((), [identity]))
        key = safe.load_identity(content)
        assert content.startswith(key.pem()) and json.loads(content.removeprefix(key.pem()))["format"] == 2
        assert read(alice.stored(vault / "a.safe"), safe.Keyring((), [key], [key.public])) == b"A"
    assert key.public.raw not in content and key.public.pem().splitlines()[1] not in content


def test_a_new_member_opens_every_file_and_only_the_key_file_changes(vault, alice, carol):
    before = [path.read_bytes() for path in stored_files(vault)]
    with pytest.raises(Failure, match="no key fits"):
        carol.read(vault / "a.safe")
    alice.add(vault, carol)
    alice.add(vault, carol)
    assert carol.read(vault / "a.safe") == b"A" and len(key_files(vault)) == 1
    assert [path.read_bytes() for path in stored_files(vault)] == before
    assert alice.members(vault) == ["alice", "bob", "carol", "recovery"]


def test_a_passphrase_survives_changes_by_those_who_do_not_know_it(vault, alice, carol, person):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    alice.add(vault, erin := person("erin", "another passphrase, as long"))
    alice.add(vault, carol)
    assert dave.read(vault / "a.safe") == erin.read(vault / "a.safe") == b"A"
    alice.add(vault, frank := person("frank", "a third"))
    assert frank.read(vault / "a.safe") == b"A"
    locks = [lock for path in vault.rglob("*.passphrase") for lock in layout_of(path).header.locks]
    assert list(map(str, locks)) == ["passphrase (argon2id)"] * 3


def test_a_passphrase_can_be_changed_by_who_has_it_or_a_key(vault, alice, person):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    for who, new in ((dave, "second"), (alice, "third")):
        with who.at_work() as credentials:
            membership.change_passphrase(str(vault), credentials, new.encode, None)
        with pytest.raises(Failure, match="wrong passphrase"):
            dave.open(vault)
        dave.passphrase = new
        assert dave.read(vault / "a.safe") == b"A" and "weak" in who.said[-1]


def test_a_file_is_foreign_unless_the_vaults_key_locked_it_and_nobody_else(vault, alice, bob):
    key = alice.open(vault).head.key
    ours = safe.Recipient(key.public, sender=key)
    for locks in (
        [alice.identity.public],
        [key.public],
        [safe.Recipient(key.public, sender=bob.identity)],
        [ours, bob.identity.public],
    ):
        with pytest.raises(Failure, match=r"foreign.*vault adopt"):
            alice.read(write(vault / "planted.safe", b"planted", locks=locks))


def test_a_lock_that_was_added_to_the_key_file_is_not_carried_on(vault, alice, carol, person):
    [key_file], stranger = (
        key_files(vault),
        write(vault.parent / "x", b"", safe.Config(), [carol.identity.public]),
    )
    key_file.write_bytes(layout_of(stranger).header.text + key_file.read_bytes())
    alice.add(vault, person("dave"))
    assert len(layout_of(key_files(vault)[0]).header.locks) == 4


def test_an_unpinned_vault_is_read_only_until_it_is_trusted(vault, alice, carol):
    alice.add(vault, carol)
    for change in (lambda: carol.write(vault / "c.safe", b"C"), lambda: carol.rotate(vault)):
        with pytest.raises(Failure, match=r"read-only.*vault trust"):
            change()
    carol.trust(vault)
    assert alice.read(carol.write(vault / "c.safe", b"C")) == b"C"


def test_a_passphrase_pins_the_first_time_and_only_then(vault, alice, person):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    dave.write(vault / "c.safe", b"C")
    alice.rotate(vault, passphrases=[PASSPHRASE])
    for path in (vault, shutil.copytree(vault, vault.parent / "clone")):
        with pytest.raises(Failure, match="key has changed"):
            dave.open(path)


def test_a_forged_key_file_is_refused_in_place_and_read_only_beside_the_true_one(
    vault, alice, carol, tmp_path
):
    with carol.at_work() as credentials:
        forged = membership.init(str(tmp_path / "forged"), credentials, (alice.pub,), None, len)
    planted = vault / carol.write(tmp_path / "forged" / "planted.safe", b"planted").name
    [true] = key_files(vault)
    sync(tmp_path / "forged", vault)
    assert alice.read(vault / "a.safe") == b"A" and alice.open(vault).why_read_only
    with pytest.raises(Failure, match="not synced yet"):
        alice.read(planted)
    with pytest.raises(Failure, match="is forged"):
        alice.rotate(vault)
    true.unlink()
    true.with_suffix(".safe.copy").unlink()
    for attempt in (alice.open, alice.trust, alice.rotate):
        with pytest.raises(Failure, match="key has changed") as caught:
            attempt(vault)
        assert forged.id not in str(caught.value)


def test_a_passphrase_pins_only_the_key_that_its_own_file_names(vault, alice, carol, person, tmp_path):
    """Carol was a member, and so has the public half of Dave's pair."""
    alice.add(vault, dave := person("dave", PASSPHRASE))
    [copied] = [member for member in alice.open(vault).head.members if member.kdf]
    head = carol.init(forged := tmp_path / "forged")
    with access.root_opened(str(forged / ".sixfs-vault")) as fd:
        everyone = members.joined(head.members, copied, head.envelope)
        keyfile.write(fd, replace(head, members=everyone).after([head]))
    shutil.copy(*vault.rglob("*.passphrase"), forged / ".sixfs-vault")
    assert not dave.open(forged).is_pinned
    alice.rotate(vault)
    assert not dave.open(vault).is_pinned
    dave.trust(vault)
    dave.state = tmp_path / "a new machine"
    assert dave.open(vault).is_pinned and len(list(vault.rglob("*.passphrase"))) == 1


def test_a_true_passphrase_lock_of_format_1_in_a_forged_key_file_makes_no_pin(
    stored_vault, carol, person, tmp_path
):
    [copied] = [member for member in person("dave", PASSPHRASE).open(stored_vault).head.members if member.kdf]
    head = carol.init(forged := tmp_path / "forged")
    with access.root_opened(str(forged / ".sixfs-vault")) as fd:
        keyfile.write(fd, replace(head, members=(*head.members, copied)).after([head]))
    carol.state = tmp_path / "a new machine"
    with carol.at_work(PASSPHRASE) as credentials:
        assert not access.read_vault(str(forged), credentials).is_pinned


def test_a_changed_key_needs_its_id_and_a_retired_one_stays_retired(vault, alice, bob, tmp_path):
    backup, old_id = shutil.copytree(vault, tmp_path / "backup"), alice.open(vault).head.id
    alice.rotate(vault)
    with pytest.raises(Failure, match="not the id"):
        bob.trust(vault, old_id)
    bob.trust(vault, f" {alice.open(vault).head.id.upper()}\n")
    assert bob.read(vault / "a.safe") == b"A"
    shutil.rmtree(vault)
    backup.rename(vault)
    for attempt in (
        alice.rotate,
        lambda path: bob.write(path / "c", b"C"),
        lambda path: bob.trust(path, old_id),
    ):
        with pytest.raises(Failure, match="retired"):
            attempt(vault)


def test_a_pin_follows_a_vault_that_moves_and_a_clone_that_catches_up(vault, alice, tmp_path):
    clone = shutil.copytree(vault, tmp_path / "clone")
    alice.write(clone / "c.safe", b"C")
    alice.rotate(vault)
    shutil.rmtree(clone)
    vault.rename(clone)
    assert alice.read(alice.write(clone / "c.safe", b"C")) == b"C"


def test_a_vault_whose_key_folder_is_gone_is_no_ordinary_folder_until_it_is_forgotten(vault, alice):
    shutil.rmtree(vault / ".sixfs-vault")
    with pytest.raises(Failure, match="is gone"):
        alice.write(vault / "d" / "c.safe", b"C")
    with alice.at_work():
        membership.forget(str(vault))
        assert vault_of(str(vault / "d")) is None


def test_vaults_do_not_nest_and_a_planted_key_folder_does_not_count(vault, alice, carol, tmp_path):
    (vault / "d").mkdir(exist_ok=True)
    for place in (vault, vault / "d", tmp_path):
        with pytest.raises(Failure, match=r"already a vault|do not nest"):
            alice.init(place)
    (vault / "d" / ".sixfs-vault").mkdir()
    (tmp_path / ".sixfs-vault").mkdir()
    with alice.at_work():
        assert vault_of(str(vault / "d" / "b.safe")) == str(vault)


def test_a_plain_symlink_does_not_lead_a_command_out_of_the_vault(vault, alice, tmp_path):
    (vault / "out").symlink_to(tmp_path)
    (vault / "planted.safe").symlink_to(write(tmp_path / "x.safe", b"planted", locks=[alice.identity.public]))
    for attempt in (
        lambda: alice.write(vault / "out" / "c.safe", b"C"),
        lambda: alice.read(vault / "planted.safe"),
    ):
        with pytest.raises(Failure, match="foreign"):
            attempt()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: content.replace(b'"format":2', b'"format":3'), "format 3; upgrade"),
        (lambda content: re.sub(b'"names":.', b'"names":2', content), "names of format 2; upgrade"),
        (lambda content: content.replace(b'"members"', b'"guests"'), "not that of a key file"),
        (lambda content: content.replace(b'"keys":["', b'"keys":["AAAA'), "not that of a key file"),
        (lambda content: content[30:], "not that of a key file"),
        (lambda content: b"", "not that of a key file"),
    ],
)
def test_a_key_file_with_other_content_is_refused_by_name(vault, alice, change, cause):
    [key_file] = key_files(vault)
    write(key_file, change(keyfile.render(alice.open(vault).head)), locks=[alice.identity.public])
    key_file.with_suffix(".safe.copy").unlink()
    shutil.rmtree(alice.state / "sixfs/key-files")
    with pytest.raises(Failure, match=f"{key_file.name}: .*{cause}"):
        alice.open(vault)


def test_damaged_pins_are_never_taken_for_none(vault, alice):
    (alice.state / "sixfs" / "vaults.json").write_text('{"format": 1, "paths": ')
    with alice.at_work(), pytest.raises(Failure, match=r"vaults\.json: damaged"):
        Pins.read()


def test_a_vault_of_format_1_opens_and_can_be_rotated(stored_vault, person):
    """It was stopped in the middle of a rotation, so it has an older key, a list and a symlink."""
    vault, member = stored_vault, person("member", PASSPHRASE)
    texts = {
        "converted.txt": b"under the second key\n",
        "link": b"converted.txt",
        "waiting.txt": b"under the first key\n",
    }
    assert member.members(vault) == ["first-p-256", "passphrase", "recovery"]
    assert not opens_with(member.open(vault).head.key, vault / "waiting.txt.safe")
    for _ in range(2):
        assert {path.stem: member.read(path) for path in stored_files(vault)} == texts
        assert member.rotate(vault).converted == 3


def test_a_program_that_knows_no_passphrase_files_quotes_the_advice_to_upgrade(vault, alice, person):
    alice.add(vault, person("dave", PASSPHRASE))
    with pytest.raises(Locked, match="upgrade sixfs to open this vault"):
        read(*key_files(vault), safe.Keyring([PASSPHRASE]))
    with pytest.raises(Failure, match="no key fits") as caught:
        person("mallory").open(vault)
    assert "upgrade" not in str(caught.value)


def test_upkeep_gives_up_its_lock_though_a_traceback_keeps_its_descriptor(tmp_path, alice, bob, monkeypatch):
    alice.init(vault := tmp_path / "vault")
    kept, real = [], changes.key_folder
    monkeypatch.setattr(changes, "key_folder", lambda fd: kept.append(real(fd)) or kept[-1])
    monkeypatch.setattr("formats.storage.advisory.PATIENCE", 0)
    alice.open(vault)
    alice.add(vault, bob)
    assert kept and "bob" in alice.members(vault)
