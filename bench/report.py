"""The results as Markdown."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import version
from pathlib import Path
from statistics import median

from bench import real_tree
from bench.data import MIB, REAL, Data
from bench.programs import run
from bench.trial import Pair, Row, Trial

READY_SECONDS = 0.5
MEMORY_LIMIT = 400 * MIB

Results = Sequence[tuple[Row, list[Pair]]]


def comparison(results: Results, data: Data) -> str:
    """Each pair is sixfs, then the peer."""
    lines = []
    for row, pairs in results:
        ours, theirs = zip(*pairs, strict=True)
        ratios = _ratios(pairs)
        ratio = _spread(ratios) + ", **slower**" * (round(median(ratios), 2) < 1)
        lines.append([data.describe(row.work), row.peer, _time(ours), _time(theirs), ratio])
    table = _table(["Work", "Peer", "sixfs", "Peer's time", "Ratio"], lines)
    return f"The ratio is the peer's time divided by that of sixfs, so above 1 sixfs is faster.\n\n{table}"


def costs(results: Results, data: Data) -> str:
    lines = []
    for row, pairs in results:
        ours, theirs = zip(*pairs, strict=True)
        ready = median(trial.seconds_to_ready for trial in ours)
        lines.append(
            [
                data.describe(row.work),
                _marked(f"{ready:.2f} s", missed=ready >= READY_SECONDS),
                f"{median(trial.seconds_to_listing for trial in ours):.2f} s",
                _marked(_memory(ours), missed=_peak(ours) >= MEMORY_LIMIT),
                _memory(theirs),
            ]
        )
    table = _table(["Work", "Mount ready in", "Root listed in", "Peak memory", "Peer daemon's peak"], lines)
    return (
        f"A mount should be ready in under {READY_SECONDS} s, and its daemon should stay under "
        f"{MEMORY_LIMIT // MIB} MiB. Memory is the highest resident size in any run.\n"
        "A table or a large archive is still opening when its mount is ready, so the first listing waits. "
        f"Both times count from the command's start.\n\n{table}"
    )


def outputs(results: Results, data: Data) -> str:
    lines = [
        [
            data.describe(row.work),
            _memory([ours for ours, _ in pairs]),
            *(f"{side.output_size / MIB:.1f} MiB" if side.output_size else "" for side in pairs[0]),
        ]
        for row, pairs in results
    ]
    table = _table(["Work", "Peak memory", "Output", "Peer's output"], lines)
    return (
        f"A command's time includes its start. An output's size is the sum of its files' lengths.\n\n{table}"
    )


def scaling(results: Results, small: Data, data: Data) -> str:
    """Each pair is sixfs on the small data, then on the large."""
    factor, lines = data.scale / small.scale, []
    for row, pairs in results:
        before, after = zip(*pairs, strict=True)
        ratios = _ratios(pairs)
        growth = _marked(_spread(ratios), missed=median(ratios) > factor)
        lines.append(
            [data.describe(row.work), _time(before), _time(after), growth, _memory(before), _memory(after)]
        )
    table = _table(["Work", "Time at a tenth", "Time", "Growth", "Memory at a tenth", "Memory"], lines)
    return (
        f"With {factor:g} times the data, time should grow at most {factor:g} times. Once the cache is full, "
        f"memory should grow only with the number of members.\n\n{table}"
    )


def setting(data: Data, root: Path, runs: int) -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    filesystem = run("df", "--output=fstype", root).decode().split()[-1]
    programs = [f"{name} {version(name)}" for name in ("sixfs", "ratarmount", "duckdb")]
    for name in ("gocryptfs", "git", "age", "xz", "zstd"):
        programs += [
            f"{name} {number}" for number in re.findall(r"\d[\d.]+\d", run(name, "--version").decode())[:1]
        ]
    tree = real_tree.shape_of(data.tree(REAL))
    return (
        f"Hardware: {models[0] if models else platform.machine()}, {len(os.sched_getaffinity(0))} cores, "
        f"{memory:.0f} GiB, {filesystem}, Linux {platform.release()}.\n"
        f"Software: Python {platform.python_version()}, {', '.join(programs)}.\n"
        f"The tree has {tree.files:,} files and {tree.size / MIB:.1f} MiB, "
        f"{tree.depth:.1f} folders deep on average.\n"
        f"Figures are medians of {runs} run{'s' * (runs > 1)}, with the lowest and highest in brackets.\n"
        "Every run has a fresh mount with its root listed once, and the stored files are in the page cache.\n"
        "Before a long read, free memory is touched, so that no time goes into getting it from a VM's host.\n"
        "A time covers the whole work, from opening to closing, and mounting only where it says so."
    )


def _ratios(pairs: list[Pair]) -> list[float]:
    return [second.seconds / first.seconds for first, second in pairs]


def _spread(ratios: list[float]) -> str:
    digits = 2 if median(ratios) < 10 else 1
    middle, low, high = (f"{ratio:.{digits}f}" for ratio in (median(ratios), min(ratios), max(ratios)))
    return f"{middle} ({low} to {high})" if len(ratios) > 1 else middle


def _time(trials: Sequence[Trial]) -> str:
    seconds = median(trial.seconds for trial in trials)
    return f"{seconds:.{3 if seconds < 1 else 2}f} s"


def _peak(trials: Sequence[Trial]) -> int:
    return max(trial.peak_memory for trial in trials)


def _memory(trials: Sequence[Trial]) -> str:
    return f"{_peak(trials) / MIB:.0f} MiB" if _peak(trials) else ""


def _marked(figure: str, *, missed: bool) -> str:
    return f"{figure}, **missed**" if missed else figure


def _table(header: list[str], lines: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *lines])
