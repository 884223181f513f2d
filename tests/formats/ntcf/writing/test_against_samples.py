"""The writer, given the rows and options that the reference implementation was given."""

import functools
import gzip
import io
import json
from itertools import accumulate, pairwise

import lz4.block
import pytest
import zstandard

from formats import ntcf
from formats.ntcf.cursor import Cursor
from formats.ntcf.footer import read_footer
from formats.ntcf.layout import Codec, Encoding
from formats.ntcf.writing.encodings import candidates
from formats.ntcf.writing.rows import conformed
from formats.ntcf.writing.values import Values
from formats.source import BytesSource
from tests.formats.ntcf.writing.tables import as_arrow, columns_of
from tests.programs import DATA

FOLDER = DATA / "ntcf"
SAMPLES = {one["file"]: one for one in json.loads((FOLDER / "manifest.json").read_text())["files"]}
OVER_RATIO = "web-over-ratio.ntcf"


def footer_of(data):
    return read_footer(BytesSource(data))


@functools.cache
def reference(name):
    data = (FOLDER / name).read_bytes()
    return data[: footer_of(data).end]


@functools.cache
def sample_rows(name):
    rows = list(
        map(json.loads, gzip.decompress((FOLDER / SAMPLES[name]["rows_file"]).read_bytes()).splitlines())
    )
    schema = footer_of(reference(name)).schema
    return as_arrow(schema, {label: [row[label] for row in rows] for label in schema.labels})


@functools.cache
def rewritten(name):
    options, footer, stream = SAMPLES[name]["options"], footer_of(reference(name)), io.BytesIO()
    settings = {"codec": options["compression"], "level": options["zstd_level"]}
    settings |= {key: options[key] for key in ("segment_rows", "inverted", "source_type")}
    with ntcf.create(stream, footer.schema, **settings) as writer:
        for segment, rows in segments_with_rows(name):
            writer.write(rows)
            if segment.rows < options["segment_rows"]:
                writer.checkpoint()
    return stream.getvalue()


def segments_with_rows(name):
    segments = footer_of(reference(name)).segments
    bounds = pairwise(accumulate((segment.rows for segment in segments), initial=0))
    return [(one, sample_rows(name)[start:end]) for one, (start, end) in zip(segments, bounds, strict=True)]


def unframed(data, entry):
    """A chunk's encoding, its encoded bytes, and their stored size."""
    cursor = Cursor(data[entry.offset : entry.offset + entry.length], "a chunk")
    _kind, encoding, codec, has_bitmap = cursor.take(4)
    _rows, size, stored_size = (cursor.uvarint() for _ in range(3))
    cursor.take((cursor.uvarint() if has_bitmap else 0) + 8)
    payload = bytes(cursor.take(stored_size))
    if codec == Codec.ZSTD:
        payload = zstandard.decompress(payload, size)
    elif codec == Codec.LZ4:
        payload = lz4.block.decompress(payload[1:], size) if payload[0] else payload[1:]
    return encoding, payload, stored_size


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_the_rows_come_back_as_from_the_reference_file(name):
    assert columns_of(rewritten(name)) == columns_of(reference(name))


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != OVER_RATIO])
def test_the_file_is_no_larger_than_the_reference_file(name):
    assert len(rewritten(name)) <= len(reference(name))


@pytest.mark.parametrize("name", SAMPLES)
def test_the_footer_says_what_the_reference_footer_says(name):
    def facts(footer):
        segments = [
            (one.rows, one.min_time, one.max_time, [(c.non_null, c.minimum, c.maximum) for c in one.chunks])
            for one in footer.segments
        ]
        indexed = [[bool(chunk.index_length) for chunk in one.chunks] for one in footer.segments]
        return (
            footer.schema,
            footer.source_type,
            footer.rows,
            footer.min_time,
            footer.max_time,
            segments,
            indexed,
        )

    assert facts(footer_of(rewritten(name))) == facts(footer_of(reference(name)))


def test_all_ten_encodings_give_the_bytes_of_the_reference():
    compared = set()
    for name in SAMPLES:
        schema = footer_of(reference(name)).schema
        for segment, rows in segments_with_rows(name):
            batch = conformed(rows.to_batches()[0], schema)
            for column, array, entry in zip(schema.columns, batch.columns, segment.chunks, strict=True):
                encoding, expected, _ = unframed(reference(name), entry)
                (ours,) = (c for c in candidates(Values([array], column.type.kind)) if c.encoding == encoding)
                assert (ours.size, ours.make()) == (len(expected), expected), (name, column.name)
                compared.add(encoding)
    assert compared == set(Encoding)


def test_rows_that_take_the_reference_past_the_ratio_cap_stay_under_it():
    def highest_ratio(data):
        chunks = [unframed(data, entry) for segment in footer_of(data).segments for entry in segment.chunks]
        return max(len(payload) / stored_size for _, payload, stored_size in chunks if stored_size)

    assert highest_ratio(rewritten(OVER_RATIO)) < 256 < highest_ratio(reference(OVER_RATIO))
    assert len(rewritten(OVER_RATIO)) < 1.05 * len(reference(OVER_RATIO))
