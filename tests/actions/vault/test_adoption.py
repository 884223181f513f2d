"""Taking foreign entries into a vault."""

import itertools
import os
import shutil

import pytest

from formats import safe
from sixfs.actions.vault import adoption
from sixfs.errors import Failure
from sixfs.keys.vault.files import lock_to
from tests.programs import run
from tests.safe_samples import noise, write
from tests.vaults import killed_at, stored_files


def test_plain_files_are_encrypted_with_their_modes_and_times_and_tools_keep_theirs(
    vault, alice, bob, hides_names
):
    kept, nested = [".git/HEAD", ".stfolder/marker", ".gitattributes"], ["d/.git/config", "d/.stignore"]
    for name in (*kept, *nested, "empty", "d/photos.6cy"):
        (vault / name).parent.mkdir(parents=True, exist_ok=True)
        (vault / name).write_bytes(b"" if name == "empty" else noise(200_000))
    (vault / "link").symlink_to("d/b")
    os.chmod(vault / "empty", 0o750)
    os.utime(vault / "empty", ns=(10**18, 10**18))
    assert alice.adopt(vault) == [*nested * hides_names, "d/photos.6cy", "empty", "link"]
    assert all(
        any(f"{name}: it stays in the clear" in line for line in alice.said) for name in (".git", ".stfolder")
    )
    assert [bob.read(vault / f"{name}.safe") for name in ("d/photos.6cy", "empty", "link")] == [
        noise(200_000),
        b"",
        b"d/b",
    ]
    status = alice.stored(vault / "empty.safe").stat()
    assert (status.st_mode & 0o777, status.st_mtime_ns) == (0o750, 10**18)
    assert all((vault / name).exists() for name in kept) and alice.adopt(vault) == []
    assert (vault / "d").exists() == (
        vault / nested[0]
    ).exists() != hides_names and "d (2)" not in alice.tree(vault)


def test_a_foreign_safe_file_is_taken_only_by_name_and_gets_a_new_content_key(vault, alice, bob, carol):
    path = write(vault / "gift.safe", b"gift", locks=[alice.identity.public, carol.identity.public])
    with safe.open(path, keyring=safe.Keyring((), [carol.identity])) as reader:
        old = reader.keys.envelope.cek
    assert alice.adopt(vault) == [] and "only if you name it" in alice.said[-1]
    assert alice.adopt(vault, "gift", "a.safe") == ["gift.safe"] and bob.read(path) == b"gift"
    key = bob.open(vault).head.key
    with safe.open(bob.stored(path), keyring=safe.Keyring((), [key], [key.public])) as reader:
        assert reader.keys.envelope.cek != old


def test_a_file_that_came_too_late_for_a_rotation_can_be_adopted(vault, alice):
    old_key = alice.open(vault).head.key
    alice.rotate(vault)
    late = write(vault / "late.safe", b"late", locks=[lock_to(old_key)])
    assert alice.adopt(vault) == ["late.safe"] and alice.read(late) == b"late"


def test_what_opens_the_vault_is_never_locked_inside_it(vault, alice, bob, carol):
    alice.key = alice.key.rename(vault / "me")
    for who in (bob, carol):
        who.key.rename(vault / who.name)
    assert alice.adopt(vault) == ["carol"] and "you need it to open the vault" in alice.said[-1]


def test_nothing_is_overwritten_but_a_stopped_run_is_finished(vault, alice):
    (vault / "a").write_bytes(b"another text")
    with pytest.raises(Failure, match=r"a\.safe is there already"):
        alice.adopt(vault)
    assert ((vault / "a").read_bytes(), alice.read(vault / "a.safe")) == (b"another text", b"A")
    (vault / "a").write_bytes(b"A")
    assert alice.adopt(vault) == ["a"] and not (vault / "a").exists()


def test_a_file_that_changes_or_is_open_for_writing_stays(vault, alice, monkeypatch):
    (log := vault / "log").write_text("one")
    with open(log, "a"), pytest.raises(Failure, match="open for writing"):
        alice.adopt(vault)
    monkeypatch.setattr(adoption, "sync_all", lambda *_: log.write_text("one, two"))
    with pytest.raises(Failure, match="changed meanwhile"):
        alice.adopt(vault)
    assert log.read_text() == "one, two" and len(stored_files(vault)) == 2


@pytest.mark.parametrize("name", ["../outside", "absent", ".sixfs-vault"])
def test_only_what_is_in_the_vault_can_be_named(vault, alice, name):
    (vault.parent / "outside").write_text("text")
    with pytest.raises(Failure, match=r"no such file in the vault|cannot be adopted"):
        alice.adopt(vault, name)


@pytest.mark.parametrize("name", ["a.safe..path1", "a.bak", "a.safe.safe", "d/renamed"])
def test_a_file_of_the_vaults_is_never_encrypted_twice_whatever_its_name(vault, alice, name):
    (vault / name).parent.mkdir(exist_ok=True)
    shutil.copy(alice.stored(vault / "a"), vault / name)
    alice.adopt(vault)
    assert sorted(alice.texts(vault).values()) == [b"A", b"A", b"B" * 100_000]
    alice.sixfs("verify", vault)


def test_what_has_arrived_before_its_key_is_left_alone(vault, alice, bob, tmp_path):
    bob.rotate(other := shutil.copytree(vault, tmp_path / "other"))
    bob.write(other / "new/c", b"C")
    shutil.copytree(other, vault, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".sixfs-vault"))
    before = sorted(vault.rglob("*"))
    assert alice.adopt(vault) == [] and sorted(vault.rglob("*")) == before
    assert "not synced yet" in alice.said[-1]


def test_what_another_machine_saved_during_a_rotation_joins_its_folder(vault, alice, bob, tmp_path):
    other = shutil.copytree(vault, tmp_path / "other")
    late = [
        bob.write(other / name, name.encode()).relative_to(other) for name in ("d/late", "new/" + "n" * 200)
    ]
    alice.rotate(vault)
    for path in late:
        shutil.copytree(
            (other / path).parent,
            (vault / path).parent,
            dirs_exist_ok=True,
            ignore=lambda *_: [alice.stored(other / "d/b").name],
        )
    assert len(alice.adopt(vault)) == 2
    assert alice.tree(vault).keys() == {"a", "d", "d/b", "d/late", "new", "new/" + "n" * 200}
    alice.sixfs("verify", vault)


@pytest.mark.slow
def test_an_adoption_that_is_killed_at_any_step_loses_nothing_and_keeps_links(vault, alice, tmp_path):
    run(
        "sh",
        "-ec",
        "mkdir -p p/q; echo one > p/one; ln p/one p/q/two; ln -s one p/link; mkfifo p/fifo",
        cwd=vault,
    )
    run("cp", "-a", vault, tmp_path / "saved")
    for step in itertools.count():
        was_killed = killed_at(step, lambda: alice.adopt(vault))
        alice.adopt(vault)
        assert (alice.read(vault / "p/q/two"), alice.read(vault / "p/link")) == (b"one\n", b"one")
        assert alice.stored(vault / "p/one.safe").samefile(alice.stored(vault / "p/q/two.safe"))
        assert len(stored_files(vault)) == 5 and alice.stored(vault / "p/fifo").is_fifo()
        if not was_killed:
            break
        shutil.rmtree(vault)
        run("cp", "-a", tmp_path / "saved", vault)
    assert step > 10
