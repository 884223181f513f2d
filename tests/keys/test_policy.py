"""The recipient policy outside a vault, as a function of names and events. No file and no mount is used."""

import os

import pytest

from formats import safe
from formats.safe.locks.recipients import new_envelope, with_locks
from sixfs.keys.policy import DEFAULT, KEEP, OWN, SAVE_WINDOW, File, InferringPolicy, Locks, Name, Origin
from sixfs.keys.readers import Audience, KnownKeys

OWNER, GUEST, PARTNER = (safe.Identity.generate().public for _ in range(3))


def file_for(*keys, origin=Origin.OLDER):
    return File(new_envelope(safe.Config(), keys).header, os.urandom(32), origin)


class Folder:
    """A mount for the owner, with `-r guest.pub`, of a folder that holds `files`."""

    def __init__(self, **files):
        self.files, self.now, self.lines = files, 0.0, []
        keys = KnownKeys([("owner", OWNER), ("guest.pub", GUEST)])
        audience = Audience([OWNER], {"guest.pub": [GUEST]})
        self.policy = InferringPolicy(audience, keys, lambda *line: self.lines.append(line), lambda: self.now)

    def name(self, path):
        wanted = self.policy.neighbours_wanted(path)
        return Name(path, {one: self.files[one] for one in wanted if one in self.files})

    def create(self, path):
        return self.policy.create(self.name(path))

    def write(self, path, *, is_empty):
        return self.policy.write(self.name(path), self.files[path], is_empty=is_empty)

    def rename(self, old, new):
        names, file = (self.name(old), self.name(new)), self.files[old]
        choice = self.policy.rename(*names, file, self.files.get(new))
        self.files[new] = self.files.pop(old)
        self.policy.left(names[0], file, names[1])
        return choice

    def delete(self, path):
        self.policy.left(self.name(path), self.files.pop(path), None)

    def open(self, path):
        self.policy.seen(self.name(path), self.files[path], is_opened=True)


def takes(choice, locks, file):
    return (choice.locks, choice.model) == (locks, file.header)


@pytest.fixture
def folder():
    return Folder(private=file_for(OWNER), ops=file_for(OWNER, PARTNER), usual=file_for(OWNER, GUEST))


def test_a_new_file_gets_the_default(folder):
    assert folder.create("new") == folder.create("elsewhere/private.bak") == DEFAULT


@pytest.mark.parametrize("side", ["private~", ".private.swp", "#private#", "private-wal", "private.bak"])
def test_a_side_file_takes_its_documents_present_locks(folder, side):
    folder.files[side] = file_for(OWNER, GUEST)
    assert takes(folder.write(side, is_empty=True), Locks.BORROW, folder.files["private"])
    assert takes(folder.write(side, is_empty=False), Locks.BORROW, folder.files["private"])
    folder.delete(side)
    assert takes(folder.create(side), Locks.BORROW, folder.files["private"])


def test_a_side_file_follows_a_document_that_was_just_renamed_away(folder):
    folder.rename("ops", "ops~")
    assert takes(folder.create("ops.new"), Locks.BORROW, folder.files["ops~"])
    folder.now += SAVE_WINDOW + 1
    assert folder.create("ops.new") == DEFAULT


def test_what_an_old_backup_holds_gains_no_reader_by_an_append(folder):
    folder.files["ops.bak"] = file_for(OWNER)
    assert folder.write("ops.bak", is_empty=False) == KEEP
    folder.files["ops.bak"] = file_for(OWNER, GUEST)
    assert folder.write("ops.bak", is_empty=False).locks is Locks.OWN


@pytest.mark.parametrize("name", ["tmp", "sedAb12Cd", ".goutputstream-7QK1Z2", ".unsaved.swp"])
def test_a_temporary_file_is_the_users_alone_and_its_name_passes_nothing_on(folder, name):
    folder.files[name] = file_for(OWNER, PARTNER)
    assert folder.write(name, is_empty=True) == folder.write(name, is_empty=False) == OWN
    folder.delete(name)
    assert folder.create(name) == OWN


def test_a_random_suffix_hides_a_file_from_the_guest_only_beside_a_document_that_is_hidden(folder):
    assert folder.create("private.Ab12Cd") == folder.create(".private.Ab12Cd") == OWN
    assert folder.create("usual.ubuntu") == DEFAULT


@pytest.mark.parametrize(
    ("name", "origin"), [("tmp", Origin.OLDER), ("ops~", Origin.OLDER), ("x", Origin.CREATED)]
)
def test_a_temporary_or_created_file_is_the_next_version_of_what_it_replaces(folder, name, origin):
    folder.files[name], ops = file_for(OWNER, GUEST, origin=origin), folder.files["ops"]
    assert takes(folder.rename(name, "ops"), Locks.NEXT_VERSION, ops)


def test_a_temporary_file_that_gets_a_free_name_is_a_new_file(folder):
    folder.files["tmp"] = file_for(OWNER, origin=Origin.CREATED)
    folder.files["usual.tmp"] = folder.files["usual"]._replace(origin=Origin.BORROWED)
    assert folder.rename("tmp", "a") == folder.rename("usual.tmp", "b") == DEFAULT


def test_an_old_backup_of_a_private_file_stays_private_under_a_new_name(folder):
    folder.files["private~"] = backup = file_for(OWNER)
    assert takes(folder.rename("private~", "last year"), Locks.RENEW, backup)


def test_an_older_document_keeps_its_locks_through_any_renames(folder):
    assert folder.rename("private", "tmp") == folder.rename("ops", "private") == KEEP
    assert folder.rename("tmp", "ops") == folder.rename("ops", "usual") == KEEP


def test_a_name_passes_its_very_locks_on_only_to_the_same_document(folder):
    ops, private, usual = (folder.files[name] for name in ("ops", "private", "usual"))
    folder.rename("ops", "ops~")
    assert takes(folder.create("ops"), Locks.BORROW, ops) and folder.create("ops").is_older
    folder.rename("private", "archive")
    assert takes(folder.create("private"), Locks.RENEW, private) and not folder.create("private").is_older
    folder.delete("usual")
    assert takes(folder.create("usual"), Locks.RENEW, usual)
    folder.now += SAVE_WINDOW + 1
    assert folder.create("ops") == folder.create("private") == DEFAULT


def test_a_name_that_ends_up_with_other_readers_is_reported_however_much_later(folder):
    folder.delete("ops")
    folder.now += 3600
    folder.files["ops"] = file_for(OWNER, GUEST)
    folder.open("ops")
    folder.open("ops")
    assert folder.lines == [("ops", "its readers have changed; it opens with owner, guest.pub")]


def test_a_file_with_fewer_readers_than_new_files_is_reported_when_it_is_opened(folder):
    folder.open("usual")
    folder.open("private")
    assert folder.lines == [("private", "it has fewer readers than new files get: not guest.pub")]


def test_a_conflict_copy_is_never_left_under_a_key_that_the_other_version_has_revoked(folder):
    ours = new_envelope(safe.Config(), [OWNER, GUEST])
    rekeyed, elsewhere = file_for(OWNER), file_for(OWNER, PARTNER)
    assert folder.policy.conflict(ours.header, with_locks(ours, [PARTNER]).header) == KEEP
    assert takes(folder.policy.conflict(ours.header, rekeyed.header), Locks.BORROW, rekeyed)
    assert folder.policy.conflict(ours.header, elsewhere.header) == OWN


def test_an_older_private_file_with_a_side_files_name_gains_no_reader_from_its_neighbour(folder):
    folder.files["usual.old"] = private = file_for(OWNER)
    folder.files["ops.old"] = file_for(OWNER, GUEST)
    folder.files["sedAb12Cd"] = file_for(OWNER, origin=Origin.CREATED)
    assert takes(folder.write("usual.old", is_empty=True), Locks.RENEW, private)
    assert folder.write("ops.old", is_empty=True).locks is Locks.OWN
    folder.rename("usual.old", "usual.old~")
    assert takes(folder.create("usual.old"), Locks.RENEW, private)
    assert takes(folder.rename("sedAb12Cd", "usual.old"), Locks.RENEW, private)


def test_a_document_under_a_temporary_name_is_saved_like_any_other(folder):
    folder.rename("ops", "tmp")
    ops, folder.files["sedAb12Cd"] = folder.files["tmp"], file_for(OWNER, origin=Origin.CREATED)
    assert takes(folder.rename("sedAb12Cd", "tmp"), Locks.NEXT_VERSION, ops)


def test_a_side_file_that_outlives_its_private_document_stays_private_under_a_new_name(folder):
    folder.files["private.bak"] = copy = folder.files["private"]._replace(origin=Origin.BORROWED)
    folder.delete("private")
    assert takes(folder.rename("private.bak", "final"), Locks.RENEW, copy)
