import errno
import os
import random
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from formats import BytesSource, Damaged, slz
from formats.blocking import WouldBlock, hurried
from formats.cache import Cache
from formats.slz import ahead, spill
from tests.formats.slz.samples import MIB, built, changed, framed, read, records, streams_of

CONTENT = records(12 * MIB + 5)
FILES = {
    "one block": built(CONTENT),
    "large blocks": built(CONTENT, 2_500_001),
    "small blocks": built(CONTENT, 9001),
}
each_file = pytest.mark.parametrize("kind", FILES)


class Watched(BytesSource):
    """Notes where it is read, and can be made to fail or to change."""

    def __init__(self, data):
        super().__init__(data)
        self.offsets, self.fails_from = [], None

    def read_at(self, offset, length):
        self.offsets.append(offset)
        if self.fails_from is not None and offset >= self.fails_from:
            raise OSError(errno.EIO, "the disk hiccups")
        return super().read_at(offset, length)

    def replace(self, data):
        self._data = data


@pytest.fixture(autouse=True)
def temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return tmp_path


def tight(source, verify_late=True):
    """A reader whose cache holds one page."""
    return slz.open(source, cache=Cache(1), verify_late=verify_late)


def spill_files(folder):
    found = []
    for fd in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{fd}").startswith(str(folder)):
                found.append(f"/proc/self/fd/{fd}")
    return found


def check_random_reads(reader, seed, count=25):
    chance = random.Random(seed)
    for _ in range(count):
        offset, length = chance.randrange(len(CONTENT) + 9), chance.choice([0, 1, 4096, 2 * MIB])
        assert reader.read_at(offset, length) == CONTENT[offset : offset + length]


@each_file
@pytest.mark.parametrize("verify_late", [False, True])
def test_many_threads_can_read_any_ranges(kind, verify_late):
    with tight(BytesSource(FILES[kind]), verify_late) as reader, ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda seed: check_random_reads(reader, seed), range(6)))
        assert reader.read_at(len(CONTENT) - 3, 99) == CONTENT[-3:]


def test_a_backward_seek_in_one_block_decodes_nothing_again():
    source = Watched(FILES["one block"])
    with tight(source) as reader:
        reader.read_at(reader.size - 1, 1)
        source.offsets.clear()
        check_random_reads(reader, 0)
    assert source.offsets == []


def test_a_backward_seek_among_blocks_decodes_only_its_own_block_and_only_once():
    file = FILES["large blocks"]
    source, third = Watched(file), streams_of(file)[2]
    with tight(source) as reader:
        reader.read_at(reader.size - 1, 1)
        source.offsets.clear()
        assert reader.read_at(7_400_000, 9) == CONTENT[7_400_000:7_400_009]
        assert source.offsets == [file.index(third) - 8, file.index(third)]
        assert reader.read_at(5_100_000, 9) == CONTENT[5_100_000:5_100_009]
        assert len(source.offsets) == 2


@each_file
def test_what_the_check_has_decoded_is_not_decoded_again(kind):
    with tight(source := Watched(FILES[kind]), verify_late=False) as reader:
        reader.read_at(0, 1)
        source.offsets.clear()
        assert reader.read_at(0, reader.size) == CONTENT and source.offsets == []


def test_with_a_late_check_reading_the_start_decodes_only_the_first_block():
    file = FILES["large blocks"]
    source = Watched(file)
    with slz.open(source, verify_late=True) as reader:
        source.offsets.clear()
        reader.read_at(0, 4096)
    assert source.offsets == [8, 16]


def test_blocks_are_decoded_at_the_same_time(monkeypatch):
    monkeypatch.setattr(ahead, "_pool", ThreadPoolExecutor(2))
    file, together = FILES["large blocks"], threading.Barrier(2, timeout=20)
    starts = [file.index(one) for one in streams_of(file)[:2]]

    class Meeting(BytesSource):
        def read_at(self, offset, length):
            if offset in starts:
                together.wait()
            return super().read_at(offset, length)

    assert b"".join(slz.open(Meeting(file)).stream()) == CONTENT


def test_the_spill_file_has_no_name_holds_no_content_and_goes_with_its_reader(temporary_folder):
    with tight(BytesSource(FILES["one block"])) as reader:
        reader.read_at(reader.size - 1, 1)
        (path,) = spill_files(temporary_folder)
        with open(path, "rb") as file:
            spilled = file.read()
        assert len(spilled) > len(CONTENT)
        assert b"record" not in spilled
        assert list(temporary_folder.iterdir()) == []
    assert spill_files(temporary_folder) == []


def test_reading_blocks_in_order_spills_nothing(temporary_folder):
    with tight(BytesSource(FILES["large blocks"])) as reader:
        assert reader.read_at(0, reader.size) == CONTENT
        assert spill_files(temporary_folder) == []


def test_a_spill_file_that_was_tampered_with_is_not_believed(temporary_folder):
    with tight(BytesSource(FILES["one block"])) as reader:
        reader.read_at(reader.size - 1, 1)
        with open(spill_files(temporary_folder)[0], "r+b") as file:
            file.write(bytes(3 * MIB))
            file.truncate(9 * MIB)
        assert reader.read_at(0, reader.size) == CONTENT


@pytest.mark.parametrize("trouble", ["missing", "full"])
def test_reads_go_on_without_a_temporary_folder(trouble, temporary_folder, monkeypatch):
    def write_until_full(fd, offset, data):
        os.pwrite(fd, data[: max(0, 5 * MIB // 2 - offset)], offset)
        if offset + len(data) > 5 * MIB // 2:
            raise OSError(errno.ENOSPC, "full")

    if trouble == "missing":
        temporary_folder.rmdir()
    else:
        monkeypatch.setattr(spill, "write_at", write_until_full)
    with tight(BytesSource(FILES["one block"])) as reader:
        check_random_reads(reader, 1)


@each_file
def test_no_byte_is_given_when_the_hash_is_wrong(kind):
    file = BytesSource(framed(streams_of(FILES[kind]), b"other", size=len(CONTENT)))
    for first_bytes in (lambda reader: reader.read_at(0, 1), lambda reader: next(reader.stream())):
        with slz.open(file) as reader, pytest.raises(Damaged, match="BLAKE3"):
            first_bytes(reader)


@each_file
def test_a_late_check_withholds_the_last_bytes_and_then_all_reads_fail(kind):
    with tight(BytesSource(framed(streams_of(FILES[kind]), b"other", size=len(CONTENT)))) as reader:
        assert reader.read_at(0, 5 * MIB) == CONTENT[: 5 * MIB]
        for offset in (reader.size - 1, 0):
            with pytest.raises(Damaged, match="BLAKE3"):
                reader.read_at(offset, 1)


def test_a_file_that_changes_after_it_was_checked_gives_no_new_bytes():
    file = FILES["large blocks"]
    source = Watched(file)
    first, second, *rest = streams_of(file)
    with tight(source) as reader:
        reader.read_at(reader.size - 1, 1)
        source.replace(framed([second, first, *rest], CONTENT))
        with pytest.raises(Damaged):
            reader.read_at(0, 1)


@each_file
def test_a_read_error_of_the_source_is_not_held_against_the_file(kind):
    source = Watched(FILES[kind])
    with tight(source) as reader:
        source.fails_from = 0 if kind == "one block" else source.size // 2
        with pytest.raises(OSError, match="hiccups"):
            reader.read_at(reader.size - 1, 1)
        source.fails_from = None
        assert reader.read_at(0, reader.size) == CONTENT


def test_only_a_cached_read_is_answered_in_a_hurry():
    with slz.open(BytesSource(FILES["one block"])) as reader:
        with hurried(), pytest.raises(WouldBlock):
            reader.read_at(0, 6)
        reader.read_at(0, 1)
        with hurried():
            assert reader.read_at(0, 6) == b"record"


@pytest.mark.slow
def test_files_inside_files_share_the_workers_without_stalling():
    content = random.Random(0).randbytes(3 * MIB)
    file = built(built(built(content, MIB), MIB), MIB)
    assert read(slz.open(slz.open(BytesSource(file)))) == content


@each_file
def test_verify_reports_the_whole_file_as_progress(kind):
    counts = []
    slz.open(BytesSource(FILES[kind])).verify(counts.append)
    assert len(counts) > 10 and sum(counts) == len(FILES[kind])


def test_damage_that_verify_finds_fails_later_reads():
    with slz.open(BytesSource(changed(FILES["large blocks"], -90, b"\xff\xff"))) as reader:
        with pytest.raises(Damaged):
            reader.verify()
        with pytest.raises(Damaged):
            reader.read_at(0, 1)


def test_a_file_of_over_a_quarter_of_the_cache_does_not_fill_it():
    cache, other = Cache(40 * MIB), bytes(30 * MIB)
    cache.put("another file's", other)
    assert read(FILES["one block"], cache=cache) == CONTENT
    assert cache.peek("another file's") is other


def test_reading_a_file_larger_than_the_cache_leaves_room_for_others():
    cache = Cache(11 * MIB)
    cache.put("another file's", b"block")
    assert read(FILES["one block"], cache=cache) == CONTENT
    assert cache.peek("another file's") == b"block"
