"""A progress bar, on a terminal only."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from formats.source import Progress
from sixfs.text import printable


@contextmanager
def progress_bar(label: str, total: int | None, *, beside_output: bool = False) -> Iterator[Progress]:
    """Counts bytes, and leaves no trace when it is done. It gives way to output on the terminal."""
    if not sys.stderr.isatty() or (beside_output and sys.stdout.isatty()):
        yield lambda count: None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(printable(label), total=total)
        yield lambda count: bar.advance(task, count)
