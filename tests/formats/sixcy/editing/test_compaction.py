import os
import shutil

import pytest

from formats import Damaged, Locked, sixcy
from tests.formats.sixcy.forging import Forge, index_json, without_index
from tests.formats.sixcy.samples import FOLDER, MANIFEST, contents, flipped, packed, stored, text


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MANIFEST if MANIFEST[name]["index_present"]])
def test_a_sample_has_nothing_to_save_until_a_member_goes_and_then_about_what_info_says(path, name):
    shutil.copy(FOLDER / name, path)
    key = {"passphrase": MANIFEST[name]["passphrase"]}
    assert sixcy.compact(path) == 0 and path.read_bytes() == (FOLDER / name).read_bytes()
    with sixcy.edit(path, **key) as editor:
        editor.add("new", b"new")
        editor.remove(next(member["name"] for member in [*MANIFEST[name]["members"], {"name": "new"}]))
    expected, size, promised = stored(path, **key), path.stat().st_size, sixcy.info(path)["compact_saves"]
    saved = sixcy.compact(path, **key)
    assert saved == size - path.stat().st_size > 0
    assert "solid" in name or saved == pytest.approx(promised, abs=300)  # members compress unevenly
    assert stored(path, **key) == expected and "compact_saves" not in sixcy.info(path)


@pytest.mark.parametrize("solid", [False, True])
def test_what_was_deleted_is_in_the_file_until_a_compaction(path, solid):
    files = {"a": b"first", "secret": b"tangerine", "b": b"second", "copy": b"second", "empty": b""}
    path.write_bytes(packed(files, codec="none", solid=solid))
    path.chmod(0o640)
    with sixcy.edit(path) as editor:
        editor.remove("secret")
    assert files.pop("secret") in path.read_bytes()
    sixcy.compact(path)
    assert b"tangerine" not in path.read_bytes() and b"secret" not in index_json(path.read_bytes())
    assert (stored(path), path.stat().st_mode & 0o777, os.listdir(path.parent)) == (files, 0o640, ["a.6cy"])


@pytest.mark.parametrize("solid", [False, True])
def test_the_passphrase_is_needed_only_to_cut_up_a_solid_block(path, cheap_keys, solid):
    path.write_bytes(packed({"a": b"a", "b": b"b"}, "secret", solid=solid))
    with sixcy.edit(path, passphrase="secret") as editor:
        editor.remove("a")
    if solid:
        with pytest.raises(Locked):
            sixcy.compact(path)
    assert sixcy.compact(path, passphrase="secret" if solid else None) > 0
    assert stored(path, passphrase="secret") == {"b": b"b"}


def test_afterwards_a_scan_finds_a_changed_file_whole(path):
    path.write_bytes(packed({"a": text(5000)}, chunk_size=1024))
    with sixcy.edit(path) as editor:
        editor.open("a").write_at(2000, b"!")
    sixcy.compact(path)
    assert list(contents(without_index(path.read_bytes())).values()) == [stored(path)["a"]]


def test_another_writers_records_stay_as_they_are(path):
    forge = Forge()
    forge.block(b"dead")
    path.write_bytes(forge.file("d", id=9).file("../x", b"x", parent_id=9, metadata={"a": "b"}).finish())
    assert sixcy.compact(path) > 0
    assert b'"parent_id":9,"name":"../x"' in index_json(path.read_bytes())
    assert b'"metadata":{"a":"b"}' in index_json(path.read_bytes())


def test_a_member_with_a_lost_block_is_named_and_nothing_is_written(path):
    path.write_bytes(damaged := flipped(packed({"hurt": b"a", "b": b"b"}), 260))
    with pytest.raises(Damaged, match="hurt"):
        sixcy.compact(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (damaged, ["a.6cy"])
