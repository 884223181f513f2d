"""Logs of every kind, on their way into an NTCF table."""

import io
from contextlib import suppress

from formats import FormatError, ntcf
from formats.ntcf.logs import Logs
from formats.source import BytesSource
from tests.programs import DATA


def seeds() -> list[bytes]:
    return [path.read_bytes() for path in sorted((DATA / "logs").iterdir())]


def exercise(data: bytes) -> None:
    """A log is refused, or it gives a sound table."""
    table = io.BytesIO()
    with suppress(FormatError), Logs(io.BytesIO(data), skip_bad=True) as logs:
        schema = logs.infer_schema()
        with ntcf.create(table, schema) as writer:
            writer.write(logs.batches(schema))
    if table.getvalue().endswith(b"NTCF"):
        ntcf.open(BytesSource(table.getvalue())).verify()
