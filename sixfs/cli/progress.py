"""Progress bars, on a terminal only, and keeping lines and questions clear of them."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from formats.source import Progress
from sixfs.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress as Display

WORTH_A_SECOND_BAR = 8 << 20

_showing: list["Display"] = []


@contextmanager
def progress_bar(label: str, total: int | None, *, beside_output: bool = False) -> Iterator[Progress]:
    """Counts bytes, and leaves no trace when it is done. It gives way to output on the terminal.

    One that is opened inside another, for one file of many, is shown below it if the file is large.
    """
    is_too_small = _showing and (total or 0) < WORTH_A_SECOND_BAR
    if is_too_small or not sys.stderr.isatty() or (beside_output and sys.stdout.isatty()):
        yield lambda count: None
        return
    with _display() as display:
        task = display.add_task(printable(label), total=total)
        try:
            yield lambda count: display.advance(task, count)
        finally:
            display.refresh()
            display.remove_task(task)


def print_line(line: str, *, err: bool = False) -> None:
    """Print text that may come from a file, above any bar."""
    if _showing and (err or sys.stdout.isatty()):
        _showing[0].console.out(printable(line), highlight=False)
    else:
        click.echo(printable(line), err=err)


@contextmanager
def paused() -> Iterator[None]:
    for display in _showing:
        display.stop()
    try:
        yield
    finally:
        for display in _showing:
            display.start()


@contextmanager
def _display() -> Iterator["Display"]:
    if _showing:
        yield _showing[0]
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
        redirect_stderr=False,
    ) as display:
        _showing.append(display)
        try:
            yield display
        finally:
            _showing.clear()
