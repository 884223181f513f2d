"""Decodes every chunk, and holds the zone maps and the indexes, which answer for it, against its values."""

import numpy as np
import pyarrow as pa

from formats.errors import Damaged
from formats.ntcf import arrays
from formats.ntcf.arrays import Array
from formats.ntcf.decoding.chunk import OUTSIDE_ZONE, zone
from formats.ntcf.decoding.indexes import Index, rows_of
from formats.ntcf.layout import bloom_digest
from formats.ntcf.parallel import in_order
from formats.ntcf.query.tally import Tally
from formats.ntcf.store import FileStore
from formats.ntcf.vector import Value, Vector
from formats.source import Progress


def verify(store: FileStore, progress: Progress | None = None) -> None:
    advance = progress or (lambda count: None)
    for length in in_order(
        lambda number: _verify_segment(store, number), range(len(store.outline.footer.segments))
    ):
        advance(length)
    if store.outline.recovery:
        raise Damaged(store.outline.recovery)
    advance(store.outline.source.size - sum(segment.length for segment in store.outline.footer.segments))


def _verify_segment(store: FileStore, number: int) -> int:
    segment = store.outline.footer.segments[number]
    for column, entry in enumerate(segment.chunks):
        vector = store.decode(number, column)
        with store.placed(number, column):
            values = Tally.of(vector).merged().values
            if len(values):
                low, high = zone(vector.type, entry)
                if values[0].as_py() < low or values[-1].as_py() > high:
                    raise Damaged(OUTSIDE_ZONE)
            if index := store.index(number, column):
                _verify_index(index, vector, values)
    return segment.length


def _verify_index(index: Index, vector: Vector, values: Array) -> None:
    stored: list[Value] = (values.view(pa.uint64()) if values.type == pa.int64() else values).to_pylist()
    if not index.bloom().may_hold(np.fromiter(map(bloom_digest, stored), np.uint64, len(stored))).all():
        raise Damaged("the Bloom filter misses a value")
    if not index.is_inverted:
        return
    places = {value: place for place, value in enumerate(stored)}
    posted = np.full(len(vector), -1)
    for key, posting in index.postings():
        posted[rows_of(posting)] = places.get(key, -2)
    actual = vector.spread(arrays.to_numpy(arrays.look_up("index_in", vector.entries, values)))
    if vector.present is not None:
        actual = np.where(vector.present, actual, -1)
    if (posted != actual).any():
        raise Damaged("the inverted index disagrees with the column")
