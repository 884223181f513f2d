import dataclasses
import errno
import json
import os
import shutil

import pytest

from formats import Damaged, FileSource, InvalidInput, Locked, Unsupported, sixcy
from formats.sixcy import limits
from formats.sixcy.editing import chunks, draft
from formats.storage import advisory
from tests.formats.sixcy import forging
from tests.formats.sixcy.forging import DATA, INDEX, SOLID, Forge, blocks, index_json
from tests.formats.sixcy.samples import (
    FOLDER,
    MANIFEST,
    contents,
    flipped,
    opened,
    packed,
    sample,
    stored,
    text,
)

CHUNK = 4096
BIG = text(10 * CHUNK + 5)


@pytest.fixture
def big(path):
    path.write_bytes(packed({"big": BIG, "small": b"small"}, chunk_size=CHUNK))
    return path


def new_blocks(path, edit, **options):
    """The headers of the DATA blocks that `edit` appends."""
    before = path.stat().st_size
    with sixcy.edit(path, **options) as editor:
        edit(editor)
    return [one for offset, one, _ in blocks(path.read_bytes()) if offset >= before and one.type == DATA]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MANIFEST if MANIFEST[name]["index_present"]])
def test_a_sample_keeps_its_members_and_new_blocks_follow_its_codec_and_encryption(path, name):
    shutil.copy(FOLDER / name, path)
    key = {"passphrase": MANIFEST[name]["passphrase"]}
    with sixcy.open(path, **key) as archive:
        old, codecs = [archive.read(member) for member in archive.members], archive.superblock.required_codecs
    (block,) = new_blocks(path, lambda editor: editor.add("new/file", b"compressible " * 99), **key)
    assert (block.codec, block.flags) == (
        [*codecs, forging.NONE if old else forging.ZSTD][0],
        bool(key["passphrase"]),
    )
    found = stored(path, **key)
    assert found.pop("new/file") == b"compressible " * 99
    assert sorted(found.values()) == sorted(old)


def test_every_member_of_a_solid_sample_can_be_changed(path):
    path.write_bytes(sample("solid"))
    with sixcy.edit(path) as editor:
        for name in editor.paths():
            editor.open(name).write_at(1, b"!")
    old = contents(sample("solid"))
    assert stored(path) == {name: data[:1].ljust(1, b"\0") + b"!" + data[2:] for name, data in old.items()}


def test_a_rename_stores_no_data(big):
    assert new_blocks(big, lambda editor: editor.rename("big", "deep/down/big")) == []
    assert stored(big) == {"small": b"small", "deep/down/big": BIG}


CHANGED = BIG[: 3 * CHUNK] + b"!" + BIG[3 * CHUNK + 1 :]


@pytest.mark.parametrize(
    "edit",
    [
        lambda editor: editor.open("big").write_at(3 * CHUNK, b"!"),
        lambda editor: editor.add("big", CHANGED),
        lambda editor: (editor.add("temporary", CHANGED), editor.rename("temporary", "big")),
    ],
)
def test_only_the_changed_chunk_is_stored_and_under_a_fresh_id(big, edit):
    (block,) = new_blocks(big, edit)
    assert (block.file_offset, block.orig, stored(big)["big"]) == (3 * CHUNK, CHUNK, CHANGED)
    assert block.file_id > 1


def test_the_id_of_a_deleted_member_is_not_used_again(big):
    (first,) = new_blocks(big, lambda editor: editor.add("new", b"first"))
    new_blocks(big, lambda editor: editor.remove("new"))
    (second,) = new_blocks(big, lambda editor: editor.add("new", b"second"))
    assert second.file_id > first.file_id


def test_no_two_blocks_claim_one_place_of_one_file(big, monkeypatch):
    monkeypatch.setattr(draft, "MEMORY_LIMIT", 0)
    monkeypatch.setattr(chunks, "MOST_WAITING", 0)
    monkeypatch.setattr(chunks, "BATCH_SIZE", 0)

    def edit(editor):
        for number in range(12):
            editor.open("big").write_at(number % 3 * CHUNK, b"%d" % number)

    places = [(block.file_id, block.file_offset) for block in new_blocks(big, edit)]
    assert len(set(places)) == len(places) == 12


def test_a_scan_goes_past_every_old_index(big):
    for number in range(3):
        new_blocks(big, lambda editor, number=number: editor.add(f"{number}", b"%d" % number))
    types = [block.type for _, block, _ in blocks(big.read_bytes())]
    assert types[-7:] == [SOLID, DATA, SOLID, DATA, SOLID, DATA, INDEX]
    assert contents(bytes(256) + big.read_bytes()[256:]) == stored(big)


def test_what_is_replaced_before_a_commit_is_never_stored(big):
    def edit(editor):
        for number in range(50):
            editor.add("log", text(100 + number))
        editor.add("swap", b"gone")
        editor.remove("swap")

    assert [block.orig for block in new_blocks(big, edit)] == [149]


def test_a_hole_takes_one_block(big):
    found = new_blocks(big, lambda editor: editor.open("small").truncate(1000 * CHUNK))
    assert len(found) == 2 and stored(big)["small"] == b"small".ljust(1000 * CHUNK, b"\0")


def test_a_block_that_raises_changes_nothing(big, monkeypatch):
    monkeypatch.setattr(chunks, "MOST_WAITING", 0)
    monkeypatch.setattr(chunks, "BATCH_SIZE", 0)
    before = big.read_bytes()
    with pytest.raises(KeyError), sixcy.edit(big) as editor:
        for number in range(8):
            editor.add(f"{number}", os.urandom(1 << 19))
        assert big.stat().st_size > len(before)
        raise KeyError
    assert big.read_bytes() == before


def test_a_good_copy_mends_a_damaged_member(big):
    big.write_bytes(flipped(big.read_bytes(), 256 + 84 + 20))
    with sixcy.edit(big) as editor:
        with pytest.raises(Damaged):
            editor.read("big")
        editor.add("big", BIG)
    assert contents(big.read_bytes())["big"] == BIG


def test_modes_times_symlinks_and_folders_are_stored(big):
    with sixcy.edit(big) as editor:
        editor.add("caf\udce9", b"", mode=0o600, mtime_ns=-5)
        editor.add_folder("a/empty", mode=0o700, mtime_ns=6)
        editor.add_symlink("link", "no/where", mtime_ns=7)
        editor.change("small", mode=0o755, mtime_ns=8)
        editor.remove("big")
    with sixcy.open(big) as archive:
        assert [(one.name, one.type.name, one.mode, one.mtime_ns, one.target) for one in archive.members] == [
            ("small", "FILE", 0o755, 8, ""),
            ("caf\udce9", "FILE", 0o600, -5, ""),
            ("a/empty", "FOLDER", 0o700, 6, ""),
            ("link", "SYMLINK", None, 7, "no/where"),
        ]


def test_another_writers_members_keep_their_shown_paths_their_time_and_their_metadata(path):
    forge = Forge().file("x", b"1", metadata={"owner": "root"}, compressed_size=77).file("x", b"2")
    forge.file("../up", b"3").file("d", id=9).file("in", b"4", parent_id=9).file("implied/last", b"5")
    path.write_bytes(forge.finish())
    os.utime(path, ns=(0, 12345))
    with sixcy.edit(path) as editor:
        editor.remove("implied/last")
    records = json.loads(index_json(path.read_bytes()))["records"]
    names = ["x", "x (2)", "%2E%2E/up", "d/.sixfs-folder", "d/in", "implied/.sixfs-folder"]
    assert [record["name"] for record in records] == names
    assert records[0]["metadata"] == {"owner": "root", "sixfs.mtime_ns": "12345"}
    assert records[0]["compressed_size"] == 77


def test_a_member_that_was_cut_unevenly_can_be_changed(path):
    forge, parts = Forge(), [text(2000), text(30, 1), text(5000, 2)]
    path.write_bytes(forge.record("a", list(map(forge.block, parts)), 7030).finish())
    with sixcy.edit(path) as editor:
        editor.open("a").write_at(7030, b"more")
    assert stored(path) == {"a": b"".join(parts) + b"more"}


@pytest.mark.parametrize(
    ("edit", "code"),
    [
        (lambda editor: editor.remove("nothing"), errno.ENOENT),
        (lambda editor: editor.remove("d"), errno.ENOTEMPTY),
        (lambda editor: editor.add("d", b""), errno.EEXIST),
        (lambda editor: editor.add("d/f/g", b""), errno.ENOTDIR),
        (lambda editor: editor.open("d"), errno.EISDIR),
        (lambda editor: editor.rename("d", "d/e"), errno.EINVAL),
        (lambda editor: editor.rename("d/f", "d"), errno.EISDIR),
        (lambda editor: editor.add("n" * 256, b""), errno.ENAMETOOLONG),
        (lambda editor: editor.add(".sixfs-status", b""), errno.EPERM),
        (lambda editor: editor.add_folder("e/" * 257), errno.ENAMETOOLONG),
        (lambda editor: editor.rename("d", "e/" * 256 + "d"), errno.ENAMETOOLONG),
    ],
)
def test_what_a_folder_would_refuse_is_refused_by_name(path, edit, code):
    path.write_bytes(packed({"d/f": b"f"}))
    with sixcy.edit(path) as editor, pytest.raises(OSError) as caught:
        edit(editor)
    assert (caught.value.errno, bool(caught.value.filename), stored(path)) == (code, True, {"d/f": b"f"})


@pytest.mark.parametrize("name", ["", "/", "../x", "a\0b", "\ud800"])
def test_a_path_that_no_member_can_have_is_refused(big, name):
    with sixcy.edit(big) as editor, pytest.raises(InvalidInput):
        editor.add(name, b"")


@pytest.mark.parametrize("files", [{}, {"a": b"a"}])
def test_a_wrong_passphrase_is_refused_even_when_no_content_is_left(path, cheap_keys, files):
    path.write_bytes(packed(files, passphrase="right"))
    with sixcy.edit(path, passphrase="right") as editor:
        for name in files:
            editor.remove(name)
    for _ in range(2):
        with pytest.raises(Locked, match="wrong"), sixcy.edit(path, passphrase="wrong"):
            pass
        sixcy.compact(path, passphrase="right")


def test_a_passphrase_for_a_plain_archive_is_refused(big):
    with pytest.raises(InvalidInput, match="not encrypted"), sixcy.edit(big, passphrase="secret"):
        pass


def blocks_after_the_index():
    forge = Forge()
    forge.record("a", [forging.ref(b"a", 1024)], 1)
    return forge.finish().ljust(1024, b"\0") + forging.block(b"a")


@pytest.mark.parametrize(
    ("data", "error"),
    [(sample("index_cut"), Damaged), (blocks_after_the_index(), Unsupported)],
    ids=["cut", "late"],
)
def test_an_archive_that_would_lose_its_end_is_left_alone(path, data, error):
    path.write_bytes(data)
    with pytest.raises(error), sixcy.edit(path):
        pass
    assert path.read_bytes() == data


@pytest.mark.parametrize("files", [[b"a", b"a", b"a"], [b"a", b"b", b"b"], [b"a", b"b", b"c"]])
def test_a_packers_three_checkpoints_are_not_taken_for_a_commits(path, files):
    path.write_bytes(before := packed(dict(zip("abc", files, strict=True))))
    with sixcy.edit(path):
        assert path.read_bytes() == before


def test_a_damaged_recovery_map_never_costs_a_member(big):
    new_blocks(big, lambda editor: editor.add("new", text(3000, 1)))
    sound, expected = big.read_bytes(), stored(big)
    for offset in range(sound.rindex(b'{"checkpoints"') - 8, len(sound)):
        big.write_bytes(flipped(sound, offset))
        with sixcy.edit(big):
            pass
        assert contents(big.read_bytes()) == expected and not opened(big.read_bytes()).recovered


def test_a_second_writer_is_kept_out(big, monkeypatch):
    monkeypatch.setattr(advisory, "PATIENCE", 0.01)
    with sixcy.edit(big):
        for other in (lambda: sixcy.edit(big).__enter__(), lambda: sixcy.compact(big)):
            with pytest.raises(OSError, match="locked"):
                other()


@pytest.mark.parametrize("how", ["overwritten", "replaced", "deleted"])
def test_an_archive_that_something_else_has_changed_is_not_written(big, how):
    theirs = packed({"theirs": b"theirs"})
    with pytest.raises(sixcy.Conflict), sixcy.edit(big) as editor:
        editor.add("ours", b"ours")
        if how != "overwritten":
            big.unlink()
        if how != "deleted":
            big.write_bytes(theirs)
    assert [file.read_bytes() for file in big.parent.iterdir()] == [theirs] * (how != "deleted")


@pytest.mark.parametrize("read", range(3))
def test_a_reader_that_meets_a_commit_at_any_read_gets_a_whole_one(big, read):
    class Overtaken(FileSource):
        reads = 0

        def read_at(self, offset, length):
            if self.reads == read:
                new_blocks(big, lambda editor: editor.add("new", b"new"))
            self.reads += 1
            return super().read_at(offset, length)

    with Overtaken(big) as source:
        found = stored(source)
    assert found == {"big": BIG, "small": b"small"} | ({"new": b"new"} if read == 0 else {})


def test_a_copy_that_is_made_during_a_commit_opens_as_the_commit_before(big):
    before = big.read_bytes()
    new_blocks(big, lambda editor: editor.add("new", b"new"))
    copy = before[:256] + big.read_bytes()[256:]
    assert contents(copy) == {"big": BIG, "small": b"small"} and not opened(copy).recovered


def test_a_change_that_would_overfill_the_index_is_refused_and_costs_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "INDEX", dataclasses.replace(limits.INDEX, most=100_000))
    (path := tmp_path / "a.6cy").write_bytes(packed({"sparse": b""}))
    with sixcy.edit(path) as editor:
        with pytest.raises(OSError, match="index holds at most"):
            editor.open("sparse").truncate(1 << 30)
        with pytest.raises(OSError, match="index holds at most"):
            for number in range(1000):
                editor.add(f"d/\udcff\1{number}", b"%d" % number)
        with pytest.raises(OSError, match="index holds at most"):
            editor.rename("d", "e" * 200)
    assert len(stored(path)) == number + 1 > 50
