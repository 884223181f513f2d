import datetime
import io
import os
import random

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formats import InvalidInput, LimitExceeded, ntcf
from formats.ntcf import Column, Schema, Type
from formats.ntcf.footer import HEADER_SIZE, read_footer
from formats.ntcf.writing import writer as writer_module
from formats.source import BytesSource
from tests.capped import capped
from tests.formats.ntcf.writing.tables import as_arrow, columns_of, schema_of, written

NUMBERS = schema_of(n="uint")
TEXT = st.binary(max_size=200).map(lambda data: data.decode(errors="surrogateescape"))
VALUES = {
    "timestamp": st.integers(-(1 << 63), (1 << 63) - 1),
    "ip": st.sampled_from(["0.0.0.0", "10.0.0.1", "255.255.255.255", "::", "::1", "2001:db8::"]),
    "uint": st.integers(0, (1 << 64) - 1),
    "port": st.integers(0, 65535),
    "enum": st.sampled_from(["", "\0", "tcp", "udp"]),
    "string": TEXT,
    "bool": st.booleans(),
}


@settings(max_examples=150)
@given(st.data(), st.sampled_from(list(VALUES)), st.sampled_from(["none", "zstd", "lz4"]), st.booleans())
def test_any_values_come_back_and_agree_with_their_indexes(data, type, codec, inverted):
    runs = data.draw(st.lists(st.tuples(st.none() | VALUES[type], st.sampled_from([1, 1, 2, 40]))))
    values = [value for value, length in runs for _ in range(length)]
    file = written(schema_of(x=type), {"x": values}, codec=codec, inverted=inverted, segment_rows=64)
    assert columns_of(file) == {"x": values}


def test_the_header_has_no_flags_and_the_time_of_writing():
    file = written(NUMBERS, {"n": [1]})
    assert file[:8] == b"NTCF\x01\x00\x00\x00"
    assert abs(int.from_bytes(file[8:16], "little") / 1e9 - datetime.datetime.now().timestamp()) < 600


def test_noise_is_stored_plain_and_uncompressed():
    noise = [int.from_bytes(os.urandom(8)) for _ in range(1000)]
    assert written(NUMBERS, {"n": noise})[36:40] == bytes([0, 0, 0, 0])


@pytest.mark.parametrize("level", [1, 3, 19])
def test_no_level_takes_a_chunk_past_the_ratio_cap(level):
    rows = {"s": ["x" * (4 << 20), "y" * (4 << 20)]}
    file = written(schema_of(s="string"), rows, level=level)
    assert read_footer(BytesSource(file)).segments[0].chunks[0].length > (8 << 20) / 256
    assert columns_of(file) == rows


def test_batches_of_any_size_fill_whole_segments():
    batches = [pa.record_batch({"n": [n]}) for n in range(700)] + [pa.record_batch({"n": range(700, 2100)})]
    file = written(NUMBERS, batches, segment_rows=1000)
    assert [segment.rows for segment in read_footer(BytesSource(file)).segments] == [1000, 1000, 100]
    assert columns_of(file) == {"n": list(range(2100))}


def test_long_rows_end_a_segment_early(monkeypatch):
    monkeypatch.setattr(writer_module, "SEGMENT_SIZE", 2500)
    rows = {"s": [str(n) * 1000 for n in range(5)]}
    file = written(schema_of(s="string"), rows)
    assert [segment.rows for segment in read_footer(BytesSource(file)).segments] == [2, 2, 1]
    assert columns_of(file) == rows


@pytest.mark.slow
def test_far_more_than_fits_in_memory_streams_through(tmp_path):
    code = """
        import pyarrow as pa
        from formats import ntcf
        schema = ntcf.Schema((ntcf.Column("s", ntcf.Type.STRING),))
        with ntcf.create(sys.argv[1], schema) as writer:
            for n in range(120):
                writer.write(pa.record_batch({"s": [b"%d" % n * (10_000 // len(str(n)))] * 1000}))
        print(ntcf.open(sys.argv[1]).count())
    """
    assert capped(code, tmp_path / "t.ntcf", memory=900 << 20, seconds=60) == "120000"


def test_a_table_of_constants_stays_within_the_limits_of_the_reader():
    schema = Schema(tuple(Column(f"c{n}", Type.UINT) for n in range(4)))
    batch = pa.record_batch({label: pa.repeat(0, 1 << 17) for label in schema.labels})
    file = written(schema, [batch] * 70, segment_rows=1 << 17)
    assert ntcf.open(BytesSource(file)).count() == 70 << 17


def test_arrow_types_are_brought_to_the_schema():
    schema = schema_of(t="timestamp", day="timestamp", a="ip", p="port", e="enum")
    data = {
        "e": pa.array(["x"]).dictionary_encode(),
        "t": pa.array([1], pa.timestamp("s", "Europe/Berlin")),
        "day": [datetime.date(1970, 1, 2)],
        "a": pa.array([bytes(15) + b"\1"], pa.binary(16)),
        "p": pa.array([22], pa.int8()),
    }
    expected = {"t": [10**9], "day": [86400 * 10**9], "a": ["::1"], "p": [22], "e": ["x"]}
    assert columns_of(written(schema, pa.table(data))) == expected


def test_a_nullable_column_may_be_missing():
    schema = Schema((Column("n", Type.UINT), Column("s", Type.STRING, nullable=True)))
    assert columns_of(written(schema, pa.table({"n": [1]}))) == {"n": [1], "s": [None]}


@pytest.mark.parametrize(
    ("type", "data", "cause"),
    [
        ("uint", {"x": [-1]}, "column 'x' of type uint"),
        ("uint", {"x": [1.5]}, "cannot hold Arrow's double"),
        ("port", {"x": [65536]}, "column 'x' of type port"),
        ("bool", {"x": [2]}, "cannot hold Arrow's int64"),
        ("ip", {"x": ["10.0.0.1", "010.0.0.1"]}, "'010.0.0.1' is not an IP address"),
        ("timestamp", {"x": [datetime.datetime(9999, 1, 1)]}, "column 'x' of type timestamp"),
        ("timestamp", {"x": [datetime.date(9999, 1, 1)]}, "column 'x' of type timestamp"),
        ("uint", {"x": [1], "y": [1]}, "the schema has no column 'y'"),
    ],
)
def test_data_that_does_not_fit_is_refused_and_leaves_no_file(tmp_path, type, data, cause):
    with pytest.raises(InvalidInput, match=cause), ntcf.create(tmp_path / "t", schema_of(x=type)) as writer:
        writer.write(pa.table(data))
    assert not list(tmp_path.iterdir())


def test_a_column_that_is_not_nullable_must_be_given():
    with pytest.raises(InvalidInput, match="the data has no column 'b'"):
        written(schema_of(a="uint", b="uint"), pa.table({"a": [1]}))


@pytest.mark.parametrize(
    ("schema", "options", "cause"),
    [
        (None, {}, "needs a schema"),
        (Schema(()), {}, "at least one column"),
        (Schema(NUMBERS.columns, id=1 << 32), {}, "32 bits"),
        (Schema(NUMBERS.columns, name="\udcff"), {}, "must be UTF-8"),
        (NUMBERS, {"codec": "xz"}, "codec"),
        (NUMBERS, {"level": 23}, "level"),
        (NUMBERS, {"segment_rows": 0}, "segment"),
        (NUMBERS, {"append": True}, "needs a path"),
    ],
)
def test_an_impossible_schema_or_setting_is_refused(schema, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        written(schema, [], **options)


def test_what_a_reader_would_refuse_is_not_written():
    with pytest.raises(LimitExceeded, match="bytes in a value"):
        written(schema_of(s="string"), {"s": ["x" * ((16 << 20) + 1)]})
    with pytest.raises(LimitExceeded, match="columns"):
        written(Schema(tuple(Column(str(n), Type.UINT) for n in range(4097))), [])


def test_a_file_is_replaced_only_when_asked(tmp_path):
    path = tmp_path / "t.ntcf"
    path.write_bytes(b"precious")
    with pytest.raises(FileExistsError), ntcf.create(path, NUMBERS):
        pass
    assert path.read_bytes() == b"precious"
    with ntcf.create(path, NUMBERS, overwrite=True):
        pass
    assert columns_of(path) == {"n": []}


def test_a_failed_write_that_is_ignored_cannot_end_in_a_footer():
    class Failing(io.BytesIO):
        def write(self, data):
            if self.tell():
                raise OSError("disk full")
            return super().write(data)

    with pytest.raises(InvalidInput, match="cannot go on"):  # noqa: SIM117
        with ntcf.create(Failing(), NUMBERS, segment_rows=1) as writer, pytest.raises(OSError):
            writer.write(as_arrow(NUMBERS, {"n": [1]}))


@pytest.mark.parametrize(("keys", "is_inverted"), [(65_536, True), (65_537, False)])
def test_past_the_keys_that_the_reference_allows_only_the_bloom_filter_is_kept(keys, is_inverted):
    file = written(schema_of(n="uint"), {"n": list(range(keys))}, inverted=True, segment_rows=1 << 17)
    table = ntcf.open(BytesSource(file))
    assert table._store.index(0, 0).is_inverted == is_inverted
    assert table.where("n=65535").count() == 1


@pytest.mark.parametrize("kinds", [3, 20_000])
def test_a_long_table_is_right_whether_its_text_is_a_dictionary_or_not_and_as_its_values_change(kinds):
    """Later segments go by the encoding that won before, and one dictionary has entries that no row uses."""
    chance = random.Random(kinds)
    words = [chance.choice([None, f"{chance.randrange(kinds):x}"]) for _ in range(20_000)] + [
        "x" * 200
    ] * 10_000
    numbers = [*range(15_000), *(chance.getrandbits(64) for _ in range(15_000))]
    schema = Schema((Column("word", Type.STRING), Column("n", Type.UINT)))
    plain = as_arrow(schema, {"word": words, "n": numbers})
    coded = plain.set_column(0, "word", plain["word"].dictionary_encode())
    files = [written(schema, data, segment_rows=5000) for data in (plain, coded)]
    assert files[0][HEADER_SIZE:] == files[1][HEADER_SIZE:]
    assert columns_of(files[1]) == {"word": words, "n": numbers}


def test_rows_before_a_failure_of_the_source_can_still_be_committed(tmp_path):
    def batches():
        yield from as_arrow(NUMBERS, {"n": [1, 2, 3]}).to_batches()
        raise KeyError

    with ntcf.create(tmp_path / "t", NUMBERS, segment_rows=2) as writer, pytest.raises(KeyError):
        writer.write(batches())
    assert columns_of(tmp_path / "t") == {"n": [1, 2, 3]}
