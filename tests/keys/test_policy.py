"""The recipient policy, with no mount."""

import pytest

from formats import Locked, safe
from formats.safe.locks.recipients import new_envelope
from sixfs.keys import policy
from sixfs.keys.policy import PreviousLocks, RecipientPolicy
from tests.safe_samples import OUR_KEYRING, OURS, THEIRS


def locked_to(*identities):
    return new_envelope(safe.Config(), [identity.public for identity in identities])


def new_mount():
    return RecipientPolicy(OUR_KEYRING, lambda: locked_to(OURS))


def test_only_the_mount_that_created_a_file_knows_it_by_its_salt():
    ours = new_mount()
    marked, unmarked = ours.salt(created_in_mount=True), ours.salt(created_in_mount=False)
    assert ours.was_created_in_mount(marked)
    assert not ours.was_created_in_mount(unmarked) and not new_mount().was_created_in_mount(marked)


def test_the_next_file_of_a_name_inherits_its_locks_and_content_key():
    ours, shared = new_mount(), locked_to(OURS, THEIRS)
    ours.remember("notes.txt", PreviousLocks(shared.header, created_in_mount=False))
    assert ours.inherit(ours.previous_locks("notes.txt")) == shared
    assert ours.previous_locks("other.txt") is None


def test_previous_locks_are_forgotten_after_the_save_window(monkeypatch):
    monkeypatch.setattr(policy, "SAVE_WINDOW", -1)
    ours = new_mount()
    ours.remember("notes.txt", PreviousLocks(locked_to(OURS).header, created_in_mount=False))
    assert ours.previous_locks("notes.txt") is None


def test_locks_that_we_cannot_open_are_refused_and_not_replaced_by_the_default():
    with pytest.raises(Locked, match="it would replace a file that cannot be opened"):
        new_mount().inherit(PreviousLocks(locked_to(THEIRS).header, created_in_mount=False))
