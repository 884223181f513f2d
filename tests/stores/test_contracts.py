"""What every store does, alone and under its layers. None of this needs a mount."""

import errno
import gc
import io
import os
import stat
import tracemalloc
from contextlib import ExitStack

import pytest

from formats import slz
from formats.safe.config import DEFAULT_CONFIG
from formats.storage import capabilities
from formats.storage.syscalls import RENAME_EXCHANGE, RENAME_NOREPLACE
from sixfs.stores import remote
from sixfs.vfs.entries import Changes, Stale
from sixfs.vfs.files import Writer, file_of
from sixfs.vfs.walking import entries_below
from tests.filesystems import assembled, bare_disk, documents_in
from tests.formats.sixcy.samples import packed
from tests.mount.mounted import fails_with
from tests.safe_samples import noise, write

FILES = {"a.txt": b"text", "empty": b"", "d/large": noise(300_000), "d/e/é x": b"deep"}
READ_ONLY = ["disk", "compressed files", "archive", "nested archive", "encrypted members", "server"]
WRITABLE = ["documents", "documents on a network", "vault", "vault with plain names", "writable archive"]
CHANGED_BY_OTHERS = [kind for kind in READ_ONLY + WRITABLE if kind != "writable archive"]


def compressed(data):
    with slz.create(stream := io.BytesIO()) as writer:
        writer.write(data)
    return stream.getvalue()


class Source:
    """`FILES` in one kind of store. `put` is what another program does, and `open` is a new mount."""

    def __init__(self, kind, request, folder, person, stack):
        self.kind, self._person, self._stack, self._files = kind, person, stack, dict(FILES)
        self._folder, self._web = folder, request.getfixturevalue("web") if kind == "server" else None
        folder.mkdir()
        if kind.startswith("vault"):
            person.init(folder, hides_names=kind == "vault")
        for path, data in FILES.items():
            self.put(path, data)

    def put(self, path, data):
        kind, file = self.kind, self._folder / path
        if "archive" in kind or kind == "encrypted members":
            self._files[path] = data
            self._pack()
            return
        file.parent.mkdir(parents=True, exist_ok=True)
        if kind == "server":
            self._url = (
                self._web.put(path, data).partition(self._web.path.name)[0] + f"{self._web.path.name}/"
            )
        elif kind.startswith("vault"):
            self._person.write(file.with_name(f"{file.name}.safe"), data)
        elif kind.startswith("documents"):
            write(file.with_name(f"{file.name}.safe"), data)
        else:
            file.with_name("new").write_bytes(data if kind == "disk" else compressed(data))
            file.with_name("new").replace(f"{file}{'' if kind == 'disk' else '.slz'}")

    def open(self):
        return self._stack.enter_context(self.driver())

    def driver(self):
        kind, folder = self.kind, self._folder
        if kind == "disk":
            (driver := bare_disk(folder)).fs.start_watching()
            return driver
        if kind.startswith("documents"):
            return documents_in(folder, kind=capabilities.REMOTE if "network" in kind else capabilities.POSIX)
        if kind == "server":
            return assembled(self._url)
        if kind in ("archive", "writable archive"):
            return assembled(folder / "a.6cy", write=kind != "archive")
        with self._person.at_work() as credentials:
            if kind.startswith(("vault", "compressed files")):
                return assembled(folder, credentials, read_only=kind == "compressed files")
            driver = assembled(folder / "a.6cy", credentials, recursive=True)
        if kind == "nested archive":
            find = driver.find
            driver.find = lambda path: find(f"inner.6cy/{path}")
        return driver

    def _pack(self):
        files, scratch = self._files, self._folder / "new"
        if self.kind == "nested archive":
            files = {"inner.6cy.slz": compressed(packed(files))}
        elif self.kind == "encrypted members":
            locks = [self._person.identity.public]
            files = {
                f"{path}.safe": write(scratch, files[path], DEFAULT_CONFIG, locks).read_bytes()
                for path in files
            }
        scratch.write_bytes(packed(files))
        scratch.replace(self._folder / "a.6cy")


@pytest.fixture
def source(kind, request, tmp_path, alice, monkeypatch):
    monkeypatch.setattr(remote, "LIFE", 0)
    monkeypatch.setattr(remote, "PATIENCE", 0)
    with ExitStack() as stack:
        yield Source(kind, request, tmp_path / "source", alice, stack)


@pytest.fixture
def driver(source):
    return source.open()


def numbers(driver):
    return {path: driver.find(path).number for path in [*FILES, "d", "d/e"]}


@pytest.mark.parametrize("kind", ["server"])
def test_a_server_s_files_have_the_numbers_that_earlier_releases_gave_them(driver):
    released = {"a.txt": 5134114125988300, "d": 5136585185884054, "d/large": 5860887463906918}
    assert {path: driver.find(path).number for path in released} == released


@pytest.mark.parametrize("kind", READ_ONLY + WRITABLE)
class TestEveryStore:
    def test_listings_lookups_sizes_and_contents_agree(self, driver):
        assert [driver.names(path) for path in ("", "d", "d/e")] == [
            ["a.txt", "d", "empty"],
            ["e", "large"],
            ["é x"],
        ]
        assert {path: driver.find(path).stat.size for path in FILES} == {p: len(FILES[p]) for p in FILES}
        assert {path: driver.read(path) for path in FILES} == FILES
        assert stat.S_ISDIR(driver.find("d").stat.mode) and stat.S_ISREG(driver.find("d/large").stat.mode)

    @pytest.mark.parametrize("name", ["gone", "a.txt.safe", "a (2).txt", "x" * 300, "\udcff", ".sixfs-vault"])
    def test_a_name_that_is_not_listed_is_not_found(self, driver, name):
        assert driver.find(name) is None and driver.find(f"d/{name}") is None

    def test_an_unchanged_file_keeps_its_entry(self, driver):
        first = [driver.find(path) for path in FILES]
        driver.names("d")
        assert [driver.find(path) for path in FILES] == first
        assert all(map(driver.fs.is_current, first))

    def test_numbers_differ_and_are_the_same_in_the_next_mount(self, source):
        with source.driver() as driver:
            first = numbers(driver)
        assert len(set(first.values())) == len(first) and numbers(source.open()) == first

    def test_a_closed_file_leaves_no_content_for_the_garbage_collector(self, source):
        source.put("small", noise(100_000))
        (driver := source.open()).read("small")
        gc.disable()
        tracemalloc.start()
        try:
            for _ in range(50):
                driver.read("small")
            assert tracemalloc.get_traced_memory()[0] < 1 << 20
        finally:
            tracemalloc.stop()
            gc.enable()

    def test_a_read_gives_its_range_and_nothing_past_the_end(self, driver):
        file, data = driver.open("d/large"), FILES["d/large"]
        for offset, length in [(0, 1), (65535, 2), (100, 200_000), (299_999, 10), (300_000, 10)]:
            assert bytes(file.read(offset, length)) == data[offset : offset + length]
        file.close()

    def test_a_walk_meets_everything_once(self, driver):
        top = driver.find("")
        paths = [entry.path.removeprefix(top.path).lstrip("/") for entry in entries_below(driver.fs, top)]
        assert sorted(paths) == sorted([*FILES, "d", "d/e"])

    def test_closed_files_hold_no_descriptor_of_the_budget(self, driver):
        for file in [driver.open(path) for path in [*FILES, *FILES]]:
            file.close()
        driver.fs.top.inside.keep_house()
        assert driver.fs.descriptors.taken == 0


@pytest.mark.parametrize("kind", CHANGED_BY_OTHERS)
class TestWhenAnotherProgramChangesIt:
    def test_a_replaced_file_gets_a_new_entry_and_the_old_one_is_stale(self, source, driver):
        old, folder = driver.find("d/large"), driver.find("d")
        source.put("d/large", b"new")
        with pytest.raises(Stale):
            file_of(driver.fs, old).open(os.O_RDONLY)
        assert driver.read("d/large") == b"new" and driver.find("d/large").stat.size == 3
        assert driver.find("d") is folder

    def test_a_new_file_ends_a_miss_and_joins_the_listing(self, source, driver):
        assert (driver.find("d/new"), driver.names("d")) == (None, ["e", "large"])
        source.put("d/new", b"new")
        assert (driver.read("d/new"), driver.names("d")) == (b"new", ["e", "large", "new"])

    def test_a_reader_keeps_its_version_or_gets_an_error(self, source, driver):
        file = driver.open("a.txt")
        source.put("a.txt", b"TEXT!")
        if source.kind == "server":
            with fails_with(errno.ESTALE):
                file.read(0, 10)
        else:
            assert bytes(file.read(0, 10)) == b"text"
        file.close()


@pytest.mark.parametrize("kind", READ_ONLY[1:])
def test_a_read_only_store_refuses_every_change(driver):
    changes = [
        lambda: driver.create("new"),
        lambda: driver.open("a.txt", os.O_RDWR),
        lambda: driver.make("folder"),
        lambda: driver.remove("a.txt"),
        lambda: driver.rename("a.txt", "b"),
        lambda: file_of(driver.fs, driver.find("a.txt")).resize(0),
        lambda: file_of(driver.fs, driver.find("d")).change(Changes(mode=0o700)),
    ]
    for change in changes:
        with fails_with(errno.EROFS):
            change()
    assert {path: driver.read(path) for path in FILES} == FILES


@pytest.mark.parametrize("kind", WRITABLE)
class TestEveryWritableStore:
    def test_changes_show_at_once_and_in_the_next_mount(self, source):
        def state(driver):
            link = driver.find("made/link")
            attributes = driver.find("made/new").stat
            contents = [driver.read(path) for path in ("made/new", "moved/large", "a.txt")]
            return driver.names(), link.store.readlink(link), contents, attributes.mode, attributes.mtime_ns

        expected = (
            ["a.txt", "made", "moved"],
            "../a.txt",
            [b"new", FILES["d/large"], b"2"],
            stat.S_IFREG | 0o600,
            10**18,
        )
        with source.driver() as driver:
            driver.make("made")
            driver.make("made/link", stat.S_IFLNK | 0o777, "../a.txt")
            driver.write("made/new", b"new")
            driver.write("a.txt", b"2")
            file_of(driver.fs, driver.find("made/new")).change(Changes(mode=0o600, mtime_ns=10**18))
            driver.rename("d", "moved")
            driver.remove("empty")
            assert state(driver) == expected
            driver.fs.top.inside.commit()
        assert state(source.open()) == expected

    def test_a_new_file_is_listed_before_it_is_saved_and_keeps_its_folder(self, driver):
        driver.make("made")
        file = driver.create("made/new")
        assert driver.names("made") == ["new"] and driver.find("made/new") is file.entry
        with fails_with(errno.ENOTEMPTY):
            driver.remove("made")
        file.close()

    def test_a_reader_sees_what_a_writer_of_the_same_entry_writes(self, driver):
        reader, writer = driver.open("d/large"), driver.open("d/large", os.O_RDWR)
        writer.write(300_000, b"more")
        assert bytes(reader.read(299_999, 10)) == FILES["d/large"][-1:] + b"more"
        for file in (writer, reader):
            file.close()
        assert driver.find("d/large").stat.size == 300_004 and driver.fs.descriptors.taken == 0

    def test_a_deleted_file_works_until_it_is_closed_and_never_comes_back(self, driver):
        file = driver.open("a.txt")
        driver.remove("a.txt")
        file.open(os.O_RDWR)
        file.write(4, b"!")
        assert (bytes(file.read(0, 10)), file.entry.stat.links) == (b"text!", 0)
        file.close()
        file.close()
        assert driver.names() == ["d", "empty"]

    def test_a_rename_keeps_the_entry_and_its_number_and_frees_the_name(self, driver):
        entry = driver.find("a.txt")
        number = entry.number
        driver.rename("a.txt", "d/large")
        driver.write("a.txt", b"another")
        assert (driver.find("d/large"), entry.number, driver.read("d/large")) == (entry, number, b"text")
        assert driver.find("a.txt").number != number

    @pytest.mark.parametrize(
        ("old", "new", "flags", "code"),
        [
            ("a.txt", "empty", RENAME_NOREPLACE, errno.EEXIST),
            ("a.txt", "gone", RENAME_EXCHANGE, errno.ENOENT),
            ("gone", "new", 0, errno.ENOENT),
            ("a.txt", "new", 4, errno.EINVAL),
            ("a.txt", "x" * 256, 0, errno.ENAMETOOLONG),
        ],
    )
    def test_a_rename_that_is_refused_changes_nothing(self, driver, old, new, flags, code):
        with fails_with(code):
            driver.rename(old, new, flags)
        assert (driver.names(), driver.read("a.txt")) == (["a.txt", "d", "empty"], b"text")

    def test_a_rewrite_that_is_cut_short_leaves_the_old_version_and_a_copy(self, driver):
        file = driver.open("a.txt", os.O_WRONLY | os.O_TRUNC)
        file.write(0, b"half")
        file.cut_short([Writer(reads=False, appends=False, has_created=False)])
        file.close()
        [copy] = [name for name in driver.names() if "unfinished" in name]
        assert (driver.read("a.txt"), driver.read(copy)) == (b"text", b"half")

    def test_drafts_stay_within_one_budget_and_give_it_back(self, driver):
        memory, piece = driver.fs.memory, noise(1 << 20)
        memory.left = budget = 4 << 20
        files = [driver.create(f"f{number}") for number in range(6)]
        for offset in range(0, 3 << 20, 1 << 20):
            for file in files:
                file.write(offset, piece)
        assert budget - memory.left <= budget + (6 << 20)
        for file in files:
            file.close()
        assert memory.left == budget and {driver.read(f"f{number}") for number in range(6)} == {3 * piece}
