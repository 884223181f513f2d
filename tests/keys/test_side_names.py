"""Which names count as side files and as temporary."""

import pytest

from sixfs.keys import side_names

SIDE_FILES = """X~ X.~2~ #X# .X.swp .X.swo .X.svz X.swp .X.un~ .X.kate-swp X.bak X.backup X.old X.orig X.rej
    X.new X.save X.save.1 X.lock X.tmp .X.tmp X.tmp.4711 X.tmp4711 X.a1B2.tmp X.part X.vsctmp X-wal X-shm
    X-journal X___jb_tmp___ X___jb_old___ .~lock.X#"""
TEMPORARY = """tmp temp .tmp tmp2 tmpfile tmp.Zq3kXw81Lp tmpk2_x9z1a tmpk2_x9z1a.json tmp_obj_Ab12Cd sedAb12Cd
    XXq1w2e3 .goutputstream-7QK1Z2 lu4711abc.tmp gone~ .new.txt.swp #new.txt#"""
ORDINARY = "template temperature.csv sediment yarn.lock db.bak travel-journal tmpfiles.d tmp.txt"


@pytest.mark.parametrize(
    ("name", "document"),
    [
        *((pattern.replace("X", "notes.txt"), "notes.txt") for pattern in SIDE_FILES.split()),
        (".env.swp", ".env"),
        (".env~", ".env"),
        (".env.tmp", ".env"),
        ("two\nlines~", "two\nlines"),
    ],
)
def test_a_side_file_names_its_document(name, document):
    assert document in side_names.documents_of(name)


@pytest.mark.parametrize(
    "name", ["a.txt", "a.sql", "a.svg", "a.sig", "a.template", "a.partner", "~", ".~", "..~"]
)
def test_other_names_have_no_document(name):
    assert side_names.documents_of(name) == []


@pytest.mark.parametrize("name", [*TEMPORARY.split(), *ORDINARY.split()])
def test_some_names_are_temporary_with_no_document(name):
    assert side_names.is_temporary(name) == (name in TEMPORARY.split())


def test_a_conflict_copy_belongs_to_its_document():
    assert side_names.owners_of("notes (conflict 2026-03-01 141500).txt") == ["notes.txt"]
    assert side_names.owners_of("Makefile (incomplete conflict 2026-03-01 141500 2)") == ["Makefile"]
