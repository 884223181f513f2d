"""The command line."""

import os
import signal
import tempfile
from contextlib import ExitStack
from pathlib import Path

import click

from bench import report
from bench.data import Data
from bench.programs import ENVIRONMENT, Failed
from bench.rows import ROWS
from bench.trial import in_turn

QUICK_SCALE = 0.01
SCALING = "scaling"
SCALED_ROWS = ("safe-read", "6cy-read", "6cy-list", "ntcf-address", "ntcf-csv")
NAMES = (*(row.name for row in ROWS), SCALING)


@click.command(epilog=f"Names: {', '.join(NAMES)}.", context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--quick", is_flag=True, help="One run on tiny data, only to see that everything works.")
@click.option(
    "--only", metavar="NAME", multiple=True, help="The rows whose names start with this. Repeatable."
)
@click.option("--runs", metavar="N", type=click.IntRange(1), help="Of each side of each row.  [default: 3]")
@click.option(
    "--scale", metavar="X", type=click.FloatRange(QUICK_SCALE), help="Times every size.  [default: 1]"
)
@click.option(
    "--data",
    "folder",
    metavar="DIR",
    type=click.Path(file_okay=False, resolve_path=True, path_type=Path),
    help="Keep the data here for the next run. Scale 1 needs 10 GiB.  [default: a temporary folder]",
)
def main(
    quick: bool, only: tuple[str, ...], runs: int | None, scale: float | None, folder: Path | None
) -> None:
    """Measure sixfs beside its peers, and print the results as Markdown.

    It fails if a program fails or gives wrong bytes, but not if sixfs is slower. The scaling run
    compares sixfs on a tenth of the data with sixfs on all of it.
    """
    for start in only:
        if not any(name.startswith(start) for name in NAMES):
            raise click.BadParameter(f"no name starts with {start!r}", param_hint="--only")
    chosen = [name for name in NAMES if name.startswith(only or "")]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that mounts are taken down
    with ExitStack() as stack:
        root = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="sixfs-bench-")))
        ENVIRONMENT["XDG_CONFIG_HOME"] = os.fspath(root / "config")  # which has none of the user's keys
        ENVIRONMENT["XDG_STATE_HOME"] = os.fspath(root / "state")
        try:
            root.mkdir(parents=True, exist_ok=True)
            measure(chosen, root, scale or (QUICK_SCALE if quick else 1), runs or (1 if quick else 3))
        except (Failed, OSError) as error:
            raise click.ClickException(str(error)) from None


def measure(chosen: list[str], root: Path, scale: float, runs: int) -> None:
    data, small = Data(root, scale), Data(root, scale / 10)
    sections = [report.setting(data, root, runs)]
    if compared := [
        (row, in_turn(row.name, {"sixfs": (row.ours, data), "peer": (row.theirs, data)}, runs, root))
        for row in ROWS
        if row.name in chosen
    ]:
        sections.append(report.comparison(compared, data))
    if mounted := [(row, pairs) for row, pairs in compared if pairs[0][0].seconds_to_ready]:
        sections.append(report.costs(mounted, data))
    if packed := [
        (row, pairs)
        for row, pairs in compared
        if (ours := pairs[0][0]).output_size or (ours.peak_memory and not ours.seconds_to_ready)
    ]:
        sections.append(report.outputs(packed, data))
    if SCALING in chosen:
        scaled = [
            (row, in_turn(row.name, {"a tenth": (row.ours, small), "all": (row.ours, data)}, runs, root))
            for row in ROWS
            if row.name in SCALED_ROWS
        ]
        sections.append(report.scaling(scaled, small, data))
    click.echo("\n\n".join(sections))


if __name__ == "__main__":
    main(prog_name="scripts/bench")
