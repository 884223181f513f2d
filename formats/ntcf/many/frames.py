"""A selection as a Dask DataFrame."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyarrow as pa
from dask import dataframe

from formats.ntcf import answers
from formats.ntcf.many.runs import Run, runs_of
from formats.ntcf.query.selection import Selection
from formats.ntcf.rendering.batches import batch_reader


@dataclass(frozen=True)
class _Partition:
    run: Run | None
    positions: Sequence[int]
    heading: answers.Answer
    """It has no rows."""
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.name


def frame_of(selection: Selection, positions: Sequence[int], *, typed: bool) -> Any:
    answer = answers.rows(selection, positions, typed=typed)
    heading = answers.Answer(answer.labels, answer.types, answer.number_types or [None] * len(positions), ())
    nothing = _Partition(None, positions, heading)
    partitions = [_Partition(run, positions, heading) for run in runs_of(selection)] or [nothing]
    return dataframe.from_map(
        _read, partitions, meta=_read(nothing), label="read-ntcf", enforce_metadata=False
    )


def _read(partition: _Partition, columns: Sequence[str] | None = None) -> Any:
    """Dask passes the `columns` that the rest of the graph uses, so that no other is read."""
    heading = partition.heading
    chosen = [heading.labels.index(label) for label in (heading.labels if columns is None else columns)]
    some = chosen or [0]  # a frame with no columns still has its rows
    blocks = partition.run.selection().blocks([partition.positions[n] for n in some]) if partition.run else ()
    labels, types, numbers = (
        [one[n] for n in some] for one in (heading.labels, heading.types, heading.number_types)
    )
    table: pa.Table = batch_reader(labels, types, blocks, number_types=numbers).read_all()  # type: ignore[arg-type]
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)
    return frame if chosen else frame[[]]
