import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats import BytesSource, LimitExceeded, Locked
from formats.safe import Keyring
from sixfs.views import sixcy
from sixfs.views.content import Directory
from sixfs.views.protocol import Context
from tests.capped import capped
from tests.formats.sixcy.forging import Forge
from tests.formats.sixcy.samples import sample
from tests.programs import PASSPHRASE


def view(data, **context):
    return sixcy.view(BytesSource(bytes(data)), Context(**context))


def files_of(folder, prefix=""):
    found = {}
    for name, node in folder.entries():
        assert 0 < len(os.fsencode(name)) <= 255
        assert name not in (".", "..")
        assert not {"/", "\0"} & set(name)
        if isinstance(node, Directory):
            found |= files_of(folder.lookup(name), f"{prefix}{name}/")
        else:
            found[prefix + name] = folder.lookup(name).open().read_at(0, node.size())
    return found


def paths_given_to(names, parents=None):
    """Where each member is shown, in index order."""
    forge = Forge()
    for number, name in enumerate(names):
        forge.file(name, b"%d" % number, parent_id=parents[number] if parents else 0)
    paths = {int(content): path for path, content in files_of(view(forge.finish())).items()}
    return [paths[number] for number in range(len(names))]


@pytest.mark.parametrize(
    ("names", "paths"),
    [
        (["x.txt", "x.txt", "x.txt"], ["x.txt", "x (2).txt", "x (3).txt"]),
        (["x (2)", "x", "x"], ["x (2)", "x", "x (3)"]),
        (["../x", "a/../../y", ".."], ["%2E%2E/x", "a/%2E%2E/%2E%2E/y", "%2E%2E (2)"]),
        (["/abs", "./x", "a//b", "a/./c", "x"], ["abs", "x", "a/b", "a/c", "x (2)"]),
        (["", ".", "/", "a/."], ["file_00000000", "file_00000001", "file_00000002", "a/file_00000003"]),
        (["a\0b", "d\0/e", "d%00/e"], ["a%00b", "d%00/e", "d%00 (2)/e"]),
        (["a", "a/b", "z", "a/c"], ["a", "a (2)/b", "z", "a (2)/c"]),
        (["a/b", "a", "a/"], ["a/b", "a (2)", "a (3)"]),
        (["a", "a/b", "a (2)/b"], ["a", "a (2)/b", "a (2) (2)/b"]),
        (["é" * 200 + ".txt", "é" * 201 + ".txt"], ["é" * 125 + ".txt", "é" * 123 + " (2).txt"]),
        (["d" * 300 + "/a", "x", "d" * 300 + "/b"], ["d" * 255 + "/a", "x", "d" * 255 + "/b"]),
        (["d/" * 1000 + "x"], ["d/" * 256 + "x"]),
        (["back\\slash", "new\nline"], ["back\\slash", "new\nline"]),
        ([".sixfs-status", "d/.sixfs-status"], [".sixfs-status (2)", "d/.sixfs-status"]),
    ],
    ids=range(14),
)
def test_an_odd_name_gets_a_path_below_the_root(names, paths):
    assert paths_given_to(names) == paths


def test_parent_ids_make_a_tree():
    forge = Forge().file("first", b"0").file("leaf", b"1", parent_id=3).file("top").file("inner", parent_id=2)
    forge.file("orphan", b"4", parent_id=99)
    assert files_of(view(forge.finish())) == {"first": b"0", "top/inner/leaf": b"1", "orphan": b"4"}


def test_a_cycle_of_parents_is_cut_and_a_parent_keeps_its_content():
    assert paths_given_to(["r", "a", "b", "self"], [0, 2, 1, 3]) == ["r", "b (2)/a", "b", "self"]


def test_an_empty_member_that_ends_in_a_slash_is_a_folder():
    assert isinstance(view(Forge().file("a/").finish()).lookup("a"), Directory)


PARTS = st.sampled_from(["a", "a (2)", "/", ".", "..", "\0", "%00", "é" * 130, ".txt"])


@given(st.lists(st.tuples(st.lists(PARTS, max_size=5).map("".join), st.integers(0, 8)), max_size=10))
def test_every_member_is_reachable_whatever_its_name_and_parent(members):
    names, parents = [name for name, _ in members], [parent for _, parent in members]
    assert len(set(paths_given_to(names))) == len(set(paths_given_to(names, parents))) == len(members)


@pytest.mark.slow
@pytest.mark.parametrize(
    "record",
    [
        lambda number: {"name": "same"},
        lambda number: {"name": "n" * 250 + f"{number // 2:05}"},
        lambda number: {"name": "chain", "parent_id": number + 1},
    ],
    ids=["duplicates", "long duplicates", "chain of parents"],
)
def test_many_awkward_members_take_linear_time(tmp_path, record):
    forge = Forge()
    for number in range(30_000):
        forge.file(**record(number))
    (tmp_path / "many.6cy").write_bytes(forge.finish())
    code = """
        from formats import FileSource
        from sixfs.views import protocol, sixcy
        print(len(list(sixcy.view(FileSource(sys.argv[1]), protocol.Context()).entries())))
    """
    assert capped(code, tmp_path / "many.6cy", memory=300 << 20) in ("1", "30000")


def test_a_few_names_cannot_make_endless_folders():
    forge = Forge()
    for number in range(500):
        forge.file(f"{number}/" * 250 + "x")
    with pytest.raises(LimitExceeded, match="more folders than members"):
        view(forge.finish())


def test_the_passphrase_is_asked_for_only_when_a_file_is_opened():
    asked = []
    root = view(sample("encrypted"), keyring=Keyring(ask=lambda: asked.append(1) or PASSPHRASE.encode()))
    assert [node.size() for _, node in root.entries()] == [50000, 3000, 0]
    assert not asked
    assert len(files_of(root)["words.txt"]) == 50000
    with pytest.raises(Locked):
        view(sample("encrypted")).lookup("words.txt").open()


def test_the_user_is_told_of_a_recovery():
    warnings = []
    view(sample("dedup"), warn=warnings.append)
    root = view(sample("index_cut"), warn=warnings.append)
    assert list(files_of(root)) == ["file_00000000", "file_00000001", "file_00000002"]
    assert warnings == [sixcy.describe(BytesSource(sample("index_cut")), Context())["recovered"]]
