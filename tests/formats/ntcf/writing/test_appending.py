import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pyarrow as pa
import pytest

from formats import Damaged, InvalidInput, ntcf
from formats.source import BytesSource
from tests.formats.ntcf.writing.tables import columns_of, schema_of
from tests.programs import DATA

NUMBERS = schema_of(n="uint")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.ntcf"


def append(path, *numbers, **options):
    with ntcf.create(path, NUMBERS, append=True, **options) as writer:
        writer.write(pa.table({"n": numbers}))


def count(file):
    with ntcf.open(file) as table:
        return table.count()


@pytest.mark.parametrize(
    ("name", "abandoned"), [("web-none-checkpoints", 0), ("honeypot-cut", 33586 - 25069)]
)
def test_rows_follow_those_of_a_reference_file_and_no_old_byte_changes(path, name, abandoned):
    shutil.copyfile(DATA / "ntcf" / f"{name}.ntcf", path)
    before = path.read_bytes()
    with ntcf.open(path) as table:
        rows = table.batches(binary=True).read_all()
    with ntcf.create(path, append=True) as writer:
        writer.write(rows[:10])
    assert writer.abandoned_bytes == abandoned
    assert path.read_bytes().startswith(before)
    with ntcf.open(path) as table:
        table.verify()
        assert table.batches(binary=True).read_all() == pa.concat_tables([rows, rows[:10]])


def test_a_crash_at_any_byte_leaves_the_rows_of_the_last_checkpoint(path):
    append(path, 1, 2)
    first = path.stat().st_size
    append(path, 3, 4, 5, segment_rows=2)
    data = path.read_bytes()
    assert {count(BytesSource(data[:end])) for end in range(first, len(data))} == {2}
    assert columns_of(data) == {"n": [1, 2, 3, 4, 5]}


def test_segments_are_synced_before_the_footer_that_names_them(path, monkeypatch):
    append(path, 1)
    seen = []
    monkeypatch.setattr(
        os, "fsync", lambda fd: seen.append((path.read_bytes().endswith(b"NTCF"), count(path)))
    )
    append(path, 2)
    assert seen == [(False, 1), (True, 2)]


def test_a_failure_takes_back_only_the_rows_since_the_last_checkpoint(path):
    with pytest.raises(KeyError), ntcf.create(path, NUMBERS, append=True, segment_rows=1) as writer:
        writer.write(pa.table({"n": [1]}))
        writer.checkpoint()
        writer.write(pa.table({"n": [2, 3]}))
        assert count(path) == 1
        raise KeyError
    assert columns_of(path) == {"n": [1]}


def test_a_first_append_that_fails_leaves_no_file(path):
    with pytest.raises(InvalidInput):
        append(path, -1)
    assert not list(path.parent.iterdir())


def test_appending_nothing_changes_nothing(path):
    append(path, 1)
    before = path.read_bytes()
    append(path)
    assert path.read_bytes() == before


def test_another_schema_or_another_kind_of_file_is_left_alone(path):
    append(path, 1)
    with (
        pytest.raises(InvalidInput, match=r"other columns: n \(uint\)"),
        ntcf.create(path, schema_of(n="port"), append=True),
    ):
        pass
    assert columns_of(path) == {"n": [1]}
    path.write_bytes(b"precious")
    with pytest.raises(Damaged, match="not an NTCF file"):
        append(path, 1)
    assert path.read_bytes() == b"precious"


def test_appenders_take_turns(path):
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda n: append(path, n, n), range(16)))
    assert sorted(columns_of(path)["n"]) == sorted([*range(16)] * 2)
    with ntcf.create(path, append=True), pytest.raises(BlockingIOError):
        append(path, 1, wait=False)
