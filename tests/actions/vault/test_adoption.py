"""Taking foreign entries into a vault."""

import os

import pytest

from formats import safe
from sixfs.errors import Failure
from sixfs.keys.vault import access
from sixfs.actions.vault.adoption import Adoption
from sixfs.actions.vault.foreign import Search
from sixfs.keys.vault.tree import Tree
from tests.vaults import no_bar
from sixfs.keys.vault.files import lock_to
from tests.safe_samples import noise, write


def adopt(who, vault, *named):
    """Return the paths of the files. The first failure is raised."""
    with who.at_work() as credentials, access.writing(str(vault), credentials) as opened:
        tree = Tree(str(vault), opened.keys)
        found = Search(opened, tree, credentials).find(named)
        paths = sorted(one.node.plain_path for one in found if not one.node.is_folder)
        results = list(Adoption(opened, tree, credentials.keyring(), no_bar).adopt(found))
    for _, failure in results:
        if failure:
            raise failure
    return paths


def test_plain_files_are_encrypted_with_their_modes_and_times_and_tools_keep_theirs(vault, alice, bob):
    kept = [".git/HEAD", "d/.git/config", ".stfolder/marker", ".gitattributes", "d/.stignore"]
    for name in (*kept, "empty", "d/photos.6cy"):
        (vault / name).parent.mkdir(exist_ok=True)
        (vault / name).write_bytes(b"" if name == "empty" else noise(200_000))
    (vault / "link").symlink_to("d/b")
    os.chmod(vault / "empty", 0o750)
    os.utime(vault / "empty", ns=(10**18, 10**18))
    assert adopt(alice, vault) == ["d/photos.6cy", "empty", "link"]
    assert [bob.read(vault / f"{name}.safe") for name in ("d/photos.6cy", "empty", "link")] == [
        noise(200_000),
        b"",
        b"d/b",
    ]
    status = (vault / "empty.safe").stat()
    assert (status.st_mode & 0o777, status.st_mtime_ns) == (0o750, 10**18)
    assert all((vault / name).exists() for name in kept) and adopt(alice, vault) == []


def test_a_foreign_safe_file_is_taken_only_by_name_and_gets_a_new_content_key(vault, alice, bob, carol):
    path = write(vault / "gift.safe", b"gift", locks=[alice.identity.public, carol.identity.public])
    with safe.open(path, keyring=safe.Keyring((), [carol.identity])) as reader:
        old = reader.keys.envelope.cek
    assert adopt(alice, vault) == [] and "only if you name it" in alice.said[-1]
    assert adopt(alice, vault, "gift", "a.safe") == ["gift.safe"] and bob.read(path) == b"gift"
    key = bob.open(vault).head.key
    with safe.open(path, keyring=safe.Keyring((), [key], [key.public])) as reader:
        assert reader.keys.envelope.cek != old


def test_a_file_that_came_too_late_for_a_rotation_can_be_adopted(vault, alice):
    old_key = alice.open(vault).head.key
    alice.rotate(vault)
    late = write(vault / "late.safe", b"late", locks=[lock_to(old_key)])
    assert adopt(alice, vault, str(late)) == ["late.safe"] and alice.read(late) == b"late"


def test_what_opens_the_vault_is_never_locked_inside_it(vault, alice, bob, carol):
    alice.key = alice.key.rename(vault / "me")
    for who in (bob, carol):
        who.key.rename(vault / who.name)
    assert adopt(alice, vault) == ["carol"] and "you need it to open the vault" in alice.said[-1]


def test_nothing_is_overwritten_but_a_stopped_run_is_finished(vault, alice):
    (vault / "a").write_bytes(b"another text")
    with pytest.raises(Failure, match=r"a\.safe is there already"):
        adopt(alice, vault)
    assert ((vault / "a").read_bytes(), alice.read(vault / "a.safe")) == (b"another text", b"A")
    (vault / "a").write_bytes(b"A")
    assert adopt(alice, vault) == ["a"] and not (vault / "a").exists()


def test_a_file_that_changes_or_is_open_for_writing_stays(vault, alice):
    (log := vault / "log").write_text("one")
    with open(log, "a"), pytest.raises(Failure, match="open for writing"):
        adopt(alice, vault)
    with pytest.raises(Failure, match="changed meanwhile"):
        adopt(alice, vault, progress=lambda count: log.write_text("one, two"))
    assert log.read_text() == "one, two" and not (vault / "log.safe").exists()


@pytest.mark.parametrize("name", ["../outside", "absent", ".sixfs-vault"])
def test_only_what_is_in_the_vault_can_be_named(vault, alice, name):
    (vault.parent / "outside").write_text("text")
    with pytest.raises(Failure, match=r"no such file in the vault|cannot be adopted"):
        adopt(alice, vault, name)
