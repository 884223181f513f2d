"""Hidden names, as a stored format."""

import os
import random
import shutil

from hypothesis import given
from hypothesis import strategies as st

from sixfs.keys.vault import tokens
from sixfs.keys.vault.files import LARGEST_LINEAR, size_from_stored
from sixfs.keys.vault.naming import MISPLACED, TOP
from sixfs.keys.vault.tokens import Kind, Label, Tag
from tests.fuzz import names
from tests.fuzz.names import KEY, NAMING, no_folder
from tests.keys.vault.second_reader import Reader
from tests.programs import DATA, PASSPHRASE
from tests.safe_samples import noise

ids = st.binary(min_size=8, max_size=8)
tags = st.builds(Tag, st.sampled_from([Kind.FILE, Kind.ANY_SAFE, Kind.SYMLINK, Kind.BARE]), ids)
shown_names = st.binary(min_size=1, max_size=255).filter(tokens.is_a_name).map(os.fsdecode)
suffixes = st.text(st.characters(codec="utf-8", exclude_characters="/\0"), min_size=1, max_size=11)


def folder(id):
    return TOP._replace(tag=Tag(Kind.BARE, id))


@given(shown_names, tags, ids, ids)
def test_a_name_comes_back_in_its_folder_in_any_case_and_is_foreign_in_another(name, tag, home, other):
    stored = NAMING.stored_name(folder(home), name, tag)
    assert (
        len(stored) <= 210
        and stored == stored.lower()
        and stored.endswith(".safe") == (tag.kind != Kind.BARE)
    )
    for spelling in (stored, stored.upper()):
        assert NAMING.meaning(folder(home), spelling, True, no_folder)[:3] == (name, tag, "")
    assert NAMING.meaning(folder(other), stored, True, no_folder).foreign == MISPLACED * (other != home)


@given(shown_names, tags, suffixes, st.booleans())
def test_any_suffix_makes_a_copy_with_the_same_id_and_another_name(name, tag, suffix, is_last):
    token = NAMING.stored_name(TOP, name, tag).removesuffix(".safe")
    meaning = NAMING.meaning(
        TOP, f"{token}.safe{suffix}" if is_last else f"{token}{suffix}.safe", True, no_folder
    )
    assert (meaning.tag, meaning.is_copy, meaning.foreign) == (tag, True, "")
    assert "[" in meaning.name and len(os.fsencode(meaning.name)) <= 255


@given(st.sampled_from([b"", b".", b"..", b"a/b", b"/etc", b"a\0b"]))
def test_not_even_a_member_can_store_a_name_that_leads_elsewhere(name):
    assert tokens.label_in(KEY, tokens.token_for(KEY, Label(Tag.new(Kind.FILE), TOP.tag.id, name))) is None


def test_mutated_names_never_fail_and_never_pass_for_the_vaults():
    chance = random.Random(0)
    for seed in names.seeds() * 40:
        at, length = chance.randrange(len(seed)), chance.choice([0, 1, 1, 2, 30])
        names.exercise(
            seed[:at] + chance.choice([chance.randbytes(1), b"", b"a", b"A7"]) + seed[at + length :]
        )


@given(shown_names, tags)
def test_a_token_has_one_spelling_though_its_last_letter_has_spare_bits(name, tag):
    token = NAMING.stored_name(TOP, name, tag).removesuffix(".safe")
    spellings = [token[:-1] + last for last in "abcdefghijklmnopqrstuvwxyz234567"]
    assert [one for one in spellings if tokens.label_in(KEY, one)] == [token]


def test_every_stored_size_gives_one_size_or_none():
    found = [
        size for stored in range(LARGEST_LINEAR + 70_000) if (size := size_from_stored(stored)) is not None
    ]
    assert found == list(range(LARGEST_LINEAR + 1))


TREE = {
    b"notes.txt": (b"text", {b"user.comment": b"paid"}),
    b"link": b"notes.txt",
    b"d" * 96: {b"\xff" * 255: (noise(70_000), {}), b"empty": {}},
}


def test_a_reader_that_knows_only_the_manual_reads_what_sixfs_stores(stored_vault, person, tmp_path):
    (dave := person("dave", PASSPHRASE)).init(vault := tmp_path / "new")
    (vault / ("d" * 96) / "empty").mkdir(parents=True)
    (vault / ("d" * 96) / ("\udcff" * 255)).write_bytes(noise(70_000))
    (vault / "notes.txt").write_text("text")
    os.setxattr(vault / "notes.txt", "user.comment", b"paid")
    (vault / "link").symlink_to("notes.txt")
    dave.adopt(vault)
    assert Reader(vault, PASSPHRASE).tree(vault) == TREE
    dave.rotate(vault)
    assert Reader(vault, PASSPHRASE).tree(vault) == TREE


def test_a_stored_vault_with_hidden_names_of_format_1_opens(stored_vault, person, tmp_path):
    """It was stopped in the middle of hiding its names."""
    vault, member = shutil.copytree(DATA / "vault-2", tmp_path / "vault-2"), person("member", PASSPHRASE)
    texts = {"a.txt": b"first\n", "d/link": b"../a.txt", f"d/{'long ' * 30}": b"second\n"}
    assert member.texts(vault) == texts and (vault / "a.txt.safe").exists()
    assert member.rotate(vault).converted == 3 and member.texts(vault) == texts
