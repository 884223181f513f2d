import io
import multiprocessing
import os

import pytest

from formats import BytesSource, Damaged, Locked, sixcy
from formats.safe import Keyring
from sixfs.actions.extract import extract, total_size
from sixfs.views.content import Directory, Symlink
from sixfs.views.protocol import Context
from sixfs.views.sixcy import view
from tests.formats.sixcy.forging import Forge, offsets
from tests.formats.sixcy.samples import flipped, packed, sample, text
from tests.formats.sixcy.trees import make_tree, snapshot


def root_of(data):
    return view(BytesSource(bytes(data)), Context())


def unpack(data, target, overwrite=False):
    extract(root_of(data), str(target), overwrite=overwrite, progress=lambda count: None)


def files_in(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def test_a_tree_comes_back_with_its_modes_times_symlinks_and_empty_folders(tmp_path):
    tree, stream, counts = make_tree(tmp_path / "tree"), io.BytesIO(), []
    with sixcy.create(stream) as writer:
        writer.add_path(tree)
    root = root_of(stream.getvalue())
    extract(root, f"{tmp_path}/out/", overwrite=False, progress=counts.append)
    assert snapshot(tmp_path / "out") == snapshot(tree)
    assert (tmp_path / "out").stat().st_mtime_ns == tree.stat().st_mtime_ns
    assert sum(counts) == total_size(root) == 2_505_027
    unpack(stream.getvalue(), tmp_path / "out", overwrite=True)
    assert snapshot(tmp_path / "out") == snapshot(tree)


def test_setuid_and_setgid_are_not_restored(tmp_path):
    unpack(Forge().file("a", b"x", metadata={"sixfs.mode": "6755"}).finish(), tmp_path / "out")
    assert (tmp_path / "out" / "a").stat().st_mode == 0o100755


@pytest.mark.parametrize("existing", [False, True])
def test_no_name_or_symlink_leads_outside_the_target(tmp_path, existing):
    outside, target = tmp_path / "outside", tmp_path / "out"
    outside.mkdir()
    if existing:
        target.mkdir()
    link = {"sixfs.type": "symlink", "sixfs.target": str(outside), "sixfs.mode": "0", "sixfs.mtime_ns": "1"}
    forge = Forge().file("link", metadata=link).file("link/a", b"1").file("link", b"2")
    before = outside.stat()
    unpack(forge.file("../outside/b", b"3").file(f"{outside}/c", b"4").finish(), target, overwrite=existing)
    assert (os.listdir(outside), outside.stat().st_mode) == ([], before.st_mode)
    assert outside.stat().st_mtime_ns == before.st_mtime_ns
    assert files_in(target) == {
        "link (2)/a": b"1",
        "link (3)": b"2",
        "%2E%2E/outside/b": b"3",
        f"{outside}/c"[1:]: b"4",
    }


def test_a_symlink_that_is_already_in_the_target_is_not_followed(tmp_path):
    (tmp_path / "outside").mkdir()
    (tmp_path / "outside" / "kept").write_bytes(b"kept")
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "file").symlink_to("../outside/kept")
    (tmp_path / "out" / "folder").symlink_to("../outside")
    unpack(packed({"file": b"new"}), tmp_path / "out", overwrite=True)
    with pytest.raises(OSError, match="folder is a folder on one side only"):
        unpack(packed({"folder/kept": b"new"}), tmp_path / "out", overwrite=True)
    assert files_in(tmp_path) == {"outside/kept": b"kept", "out/file": b"new"}


def test_a_node_with_an_impossible_name_is_refused(tmp_path):
    class Faulty(Directory):
        def lookup(self, name):
            return None

        def entries(self):
            return [("../escaped", Symlink("x"))]

    with pytest.raises(Damaged, match="no file can have the name"):
        extract(Faulty(), str(tmp_path / "out"), overwrite=False, progress=print)
    assert os.listdir(tmp_path) == []


def test_a_failure_names_the_member_and_leaves_nothing(tmp_path):
    forge = Forge().file("d/", metadata={"sixfs.mode": "0"}).file("d/good", b"1").file("e/bad", b"2")
    data = forge.finish()
    with pytest.raises(Damaged, match=r"^e/bad: "):
        unpack(flipped(data, offsets(data)[1] + 84), tmp_path / "out")
    with pytest.raises(Locked):
        unpack(sample("encrypted"), tmp_path / "out")
    assert os.listdir(tmp_path) == []


def test_a_damaged_member_does_not_replace_a_good_file(tmp_path):
    (tmp_path / "a").write_bytes(b"old")
    with pytest.raises(Damaged):
        unpack(flipped(packed({"a": b"new"}), 256 + 84), tmp_path, overwrite=True)
    assert files_in(tmp_path) == {"a": b"old"}


def test_an_existing_folder_is_added_to_but_nothing_is_replaced_unasked(tmp_path):
    unpack(packed({"d/a": b"old", "d/mine": b"mine"}), tmp_path)
    update = packed({"new": b"new", "d/a": b"new"})
    with pytest.raises(OSError, match="already holds d;"):
        unpack(update, tmp_path)
    assert files_in(tmp_path) == {"d/a": b"old", "d/mine": b"mine"}
    unpack(update, tmp_path, overwrite=True)
    assert files_in(tmp_path) == {"d/a": b"new", "d/mine": b"mine", "new": b"new"}


def test_a_folder_is_never_replaced_by_a_file_nor_the_target_by_a_folder(tmp_path):
    unpack(packed({"d/a": b"kept"}), tmp_path)
    with pytest.raises(OSError, match="folder on one side only"):
        unpack(packed({"d": b"file"}), tmp_path, overwrite=True)
    with pytest.raises(NotADirectoryError):
        unpack(packed({"x": b"x"}), tmp_path / "d" / "a", overwrite=True)
    assert files_in(tmp_path) == {"d/a": b"kept"}


def test_the_deepest_tree_is_extracted(tmp_path):
    unpack(packed({"d/" * 5000 + "x": b"deep"}), tmp_path / "out")
    assert (tmp_path / "out" / ("d/" * 256) / "x").read_bytes() == b"deep"


MANY = {f"d{number % 7}/e{number % 3}/{number}": text(50 + number, number) for number in range(2000)}


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"solid": True}, {"passphrase": "secret"}])
def test_many_small_files_are_written_by_several_processes(tmp_path, settings):
    data, counts = packed(MANY | {"large": text(3 << 20)}, **settings), []
    root = view(BytesSource(data), Context(Keyring(["secret"])))
    extract(root, str(tmp_path / "out"), overwrite=False, progress=counts.append)
    assert files_in(tmp_path / "out") == MANY | {"large": text(3 << 20)}
    assert sum(counts) == total_size(root) and not multiprocessing.active_children()


def test_a_failure_in_a_worker_names_the_member_and_leaves_nothing(tmp_path):
    data = packed(MANY)
    with pytest.raises(Damaged, match=r"^d6/e1/1000: "):
        unpack(flipped(data, offsets(data)[1000] + 100), tmp_path / "out")
    assert os.listdir(tmp_path) == [] and not multiprocessing.active_children()
