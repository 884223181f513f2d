"""A model of who can open what, against a mount that is saved to in every way that editors have.

After each system call that matters, every reader tries every file, as a sync tool could have uploaded it
then. A reader keeps each content key that it has ever seen, and tries those too.
"""

import itertools
import os
import re
from contextlib import ExitStack, suppress

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from formats import BytesSource, FormatError, safe
from formats.safe.locks.header import Envelope
from formats.safe.payload.layout import read_layout
from formats.safe.payload.reader import checked_reader
from formats.storage.syscalls import RENAME_EXCHANGE, rename
from sixfs.keys.credentials import Credentials
from sixfs.keys.recipients import LockRequest
from sixfs.keys.relocking import Relocker
from tests.safe_samples import write

LENGTH = int(os.environ.get("SIXFS_LOAD", "1"))
PEOPLE = {name: safe.Identity.generate() for name in ("owner", "guest", "partner", "auditor")}

documents = st.integers(0, 7)
temporary_names = st.sampled_from(["tmp", "sedAb12Cd", ".goutputstream-7QK1Z2", "{}.tmp", "{}.new"])
side_names = st.sampled_from(["{}~", ".{}.swp", "#{}#", "{}-wal", "{}.bak"])
others = st.sets(st.sampled_from(["guest", "partner", "auditor"]))


class Document:
    def __init__(self, name, readers):
        self.name, self.readers, self.text = name, readers | {"owner"}, None


class Readers(RuleBasedStateMachine):
    def __init__(self, bench):
        super().__init__()
        self.bench, self.folder = bench, str(next(bench.numbers))
        self.stored = bench.source / self.folder
        self.stored.mkdir()
        self.may_read = {}  # for each text: its document, and everyone who has been a reader of it since
        self.seen_keys = {name: set() for name in PEOPLE}
        self.documents = [Document(f"old{n}", set(who)) for n, who in enumerate([(), ["partner"], ["guest"]])]
        for document in self.documents:
            write(self.on_disk(document), self.next_text(document), locks=self.keys_of(document.readers))
        for leftover in ("tmp", "old0~", ".old0.swp", "old1-wal", "old1.tmp"):
            write(self.stored / f"{leftover}.safe", b"left over", locks=self.keys_of(PEOPLE))

    @staticmethod
    def keys_of(names):
        return [PEOPLE[name].public for name in sorted(names)]

    def path(self, name, document=None):
        return self.bench.mounted / self.folder / name.format(document and document.name)

    def on_disk(self, document):
        return self.stored / f"{document.name}.safe"

    def pick(self, index):
        return self.documents[index % len(self.documents)]

    def next_text(self, document, *, is_saved=True):
        text = b"<%d>" % next(self.bench.numbers)
        self.may_read[text] = document, set(document.readers)
        document.text = text if is_saved else document.text
        return text

    def new_document(self):
        self.documents.append(Document(f"new{next(self.bench.numbers)}", set(self.bench.recipients)))
        return self.documents[-1]

    def put(self, path, text, mode="wb"):
        with open(path, mode) as file:
            file.write(text)
        self.nobody_reads_what_is_not_theirs()

    @rule(index=documents)
    def save_in_place(self, index):
        self.put(self.path("{}", document := self.pick(index)), self.next_text(document))

    @rule(index=documents, temporary=temporary_names, how=st.sampled_from(["over", "aside", "exchange"]))
    def save_through_a_temporary_file(self, index, temporary, how):
        document = self.pick(index)
        path, copy = self.path("{}", document), self.path(temporary, document)
        self.put(copy, self.next_text(document))
        if how == "aside":
            path.rename(self.path("{}~", document))
        rename(-100, str(copy), -100, str(path), RENAME_EXCHANGE if how == "exchange" else 0)
        if how == "exchange":
            copy.unlink()

    @rule(index=documents, backup=st.sampled_from(["{}~", "{}.bak", None]))
    def free_the_name_and_create_it_again(self, index, backup):
        path = self.path("{}", document := self.pick(index))
        path.rename(self.path(backup, document)) if backup else path.unlink()
        self.put(path, self.next_text(document))

    @rule(index=documents, name=side_names | temporary_names, mode=st.sampled_from(["wb", "ab"]))
    def leave_text_in_another_file(self, index, name, mode):
        document = self.pick(index)
        self.put(self.path(name, document), self.next_text(document, is_saved=False), mode)

    @rule(temporary=st.sampled_from([None, "tmp", "sedAb12Cd"]))
    def create(self, temporary):
        document = self.new_document()
        self.put(self.path(temporary or "{}", document), self.next_text(document))
        if temporary:
            self.path(temporary).rename(self.path("{}", document))

    @rule(index=documents, through=st.sampled_from([None, "tmp"]))
    def move(self, index, through):
        document = self.pick(index)
        path, document.name = self.path("{}", document), f"moved{next(self.bench.numbers)}"
        if through:
            self.path(through).unlink(missing_ok=True)
            path = path.rename(self.path(through))
        path.rename(self.path("{}", document))

    @precondition(
        lambda self: any(one.readers <= {"owner", *self.bench.recipients} for one in self.documents)
    )
    @rule()
    def move_away_and_start_another(self):
        """The mount has these readers' keys, so the two files can have a content key each."""
        old = next(one for one in self.documents if one.readers <= {"owner", *self.bench.recipients})
        for side_file in self.path("").glob(f"*{old.name}[!0-9]*"):  # or they would count as the new file's
            side_file.unlink()
        self.documents.append(new := Document(old.name, old.readers))
        old.name = f"moved{next(self.bench.numbers)}"
        self.path("{}", new).rename(self.path("{}", old))
        self.put(self.path("{}", new), self.next_text(new))

    @rule(index=documents, reader=st.sampled_from(["guest", "auditor"]))
    def lock_add(self, index, reader):
        document = self.pick(index)
        self.bench.relocker([reader]).add(str(self.on_disk(document)))
        self.admit(document, document.readers | {reader})

    @rule(index=documents, reader=st.sampled_from(["guest", "partner", "auditor"]))
    def lock_remove(self, index, reader):
        document = self.pick(index)
        if reader in document.readers:
            key = str(self.bench.keys / f"{reader}.pub")
            self.bench.relocker([]).remove(str(self.on_disk(document)), (), (key,))
            self.admit(document, document.readers - {reader})

    @rule(index=documents, readers=others)
    def lock_rekey(self, index, readers):
        document = self.pick(index)
        self.bench.relocker(readers).rekey(str(self.on_disk(document)), own=True)
        self.admit(document, readers | {"owner"})

    def admit(self, document, readers):
        document.readers = readers
        for owner, allowed in self.may_read.values():
            allowed.update(readers if owner is document else ())

    @invariant()
    def each_document_opens_for_its_readers_and_no_others(self):
        for document in self.documents:
            texts = {name: self.decrypted(self.on_disk(document), name) for name in PEOPLE}
            assert texts == {name: document.text if name in document.readers else None for name in PEOPLE}

    @invariant()
    def nobody_reads_what_is_not_theirs(self):
        layouts = {
            path.name: read_layout(BytesSource(path.read_bytes())) for path in self.stored.glob("*.safe")
        }
        for name, keys in self.seen_keys.items():
            for layout in layouts.values():
                with suppress(FormatError):
                    keys.add(bytes(safe.Keyring((), [PEOPLE[name]]).unlock(layout.header).cek))
            for (file, layout), key in itertools.product(layouts.items(), keys if name != "owner" else ()):
                with suppress(FormatError):
                    plaintext = checked_reader(layout, Envelope(layout.header, key)).read_at(0, 1 << 20)
                    for text in re.findall(rb"<\d+>", plaintext):
                        assert name in self.may_read[text][1], f"the {name} reads {text} in {file}"

    @staticmethod
    def decrypted(path, name):
        with suppress(FormatError), safe.open(path, keyring=safe.Keyring((), [PEOPLE[name]])) as reader:
            return reader.read_at(0, reader.size)

    def teardown(self):
        assert not [line for line in self.bench.mounted.problems() if "conflict" in line or "a bug" in line]
        if next(self.bench.runs) % 4 == 0:
            self.end_with_sigterm()

    def end_with_sigterm(self):
        """What was written to a document goes to a copy, which must have no other readers."""
        with suppress(OSError), ExitStack() as files:
            for document in self.documents:
                file = files.enter_context(open(self.path("{}", document), "wb", buffering=0))
                file.write(self.next_text(document, is_saved=False))
            self.bench.mounted.terminate()
        assert len(list(self.stored.glob("* (unfinished *"))) == len(self.documents)
        self.each_document_opens_for_its_readers_and_no_others()
        self.nobody_reads_what_is_not_theirs()
        self.bench.mounted = self.bench.mount()


class Bench:
    def __init__(self, mount, source, keys, recipients):
        self.source, self.keys, self.recipients, self.numbers = source, keys, recipients, itertools.count()
        for name, identity in PEOPLE.items():
            (keys / name).write_bytes(identity.pem())
            (keys / f"{name}.pub").write_bytes(identity.public.pem())
        options = [word for name in recipients for word in ("-r", keys / f"{name}.pub")]
        self.mount, self.runs = lambda: mount(source, "-i", keys / "owner", *options), itertools.count(1)
        self.mounted = self.mount()

    def relocker(self, names):
        credentials = Credentials(lambda question: None, print, (str(self.keys / "owner"),))
        request = LockRequest(tuple(str(self.keys / f"{name}.pub") for name in sorted(names)))
        readers = tuple(map(str, self.keys.glob("*.pub")))
        return Relocker(
            credentials, credentials.keyring(), lambda path: None, request=request, readers=readers
        )


@pytest.mark.timeout(180 * LENGTH)
@pytest.mark.parametrize("recipients", [[], ["guest"]], ids=["alone", "with a guest"])
def test_nobody_can_read_more_than_the_model_allows(mount, source, tmp_path, recipients):
    bench = Bench(mount, source, tmp_path, recipients)
    effort = settings(max_examples=24 * LENGTH, stateful_step_count=20, phases=[Phase.generate])
    run_state_machine_as_test(lambda: Readers(bench), settings=effort)
