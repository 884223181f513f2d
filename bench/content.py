"""Seeded text that compresses as a server's log does, as one long file or as a tree of small ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

START = np.datetime64("2024-06-01", "ns")
LINES_AT_ONCE = 20_000
FILES_IN_A_FOLDER = 100
LEVELS = ("INFO", "DEBUG", "WARN", "ERROR")
LETTERS = "etaoinshrdlcumwfgypbvk"


def skewed(chance: np.random.Generator, choices: int, count: int) -> NDArray[np.int64]:
    """Ranks below `choices` by Zipf's law, which words, addresses and ports all follow."""
    return ((choices + 1) ** chance.random(count)).astype(np.int64) - 1


def picked(chance: np.random.Generator, choices: Sequence[Any] | pa.Array, count: int) -> pa.Array:
    """Earlier choices come more often."""
    return pc.take(choices, skewed(chance, len(choices), count))


def addresses(chance: np.random.Generator, count: int, *prefix: int) -> pa.Array:
    octets = chance.integers(1, 224, (count, 4 - len(prefix))).tolist()
    return pa.array(dict.fromkeys(".".join(map(str, [*prefix, *rest])) for rest in octets).keys())


def lines(*parts: str | pa.Array) -> bytes:
    """One line a row, of the parts side by side."""
    texts = [part if isinstance(part, str) else part.cast(pa.string()) for part in parts]
    rows = pc.binary_join_element_wise(*texts, "\n", "", null_handling="replace")
    return bytes(pc.binary_join(pa.ListArray.from_arrays([0, len(rows)], rows), "")[0].as_buffer())


def log_text(size: int, seed: int) -> Iterator[bytes]:
    chance = np.random.default_rng(seed)
    spellings = (picked(chance, list(LETTERS), length) for length in chance.integers(2, 11, 5000))
    words = pa.array(["".join(letters.to_pylist()) for letters in spellings])
    messages = pa.array(
        [" ".join(picked(chance, words, n).to_pylist()) for n in chance.integers(3, 12, 2000)]
    )
    clients, now, count = addresses(chance, 20_000), START, LINES_AT_ONCE
    while size > 0:
        times = now + chance.exponential(5e6, count).cumsum().astype("m8[ns]")
        text = lines(
            *(pa.array(times.astype("M8[ms]")), " ", picked(chance, LEVELS, count)),
            *(" [", picked(chance, words[:40], count), "] ", picked(chance, messages, count)),
            *(" path=/", picked(chance, words, count), "/", picked(chance, words, count)),
            *(" client=", picked(chance, clients, count)),
            *(" request=", pa.array(chance.integers(1 << 32, size=count))),
            *(" ms=", pa.array(skewed(chance, 5000, count))),
        )[:size]
        size, now = size - len(text), times[-1]
        yield text


def write_tree(root: Path, files: int, median_size: int, seed: int) -> None:
    """Two levels of folders. No two files have the same name."""
    sizes = np.random.default_rng(seed).lognormal(np.log(median_size), 1, files).astype(int).tolist()
    text, pending = log_text(sum(sizes), seed), bytearray()
    for number, size in enumerate(sizes):
        group, place = divmod(number, FILES_IN_A_FOLDER)
        folder = root / f"host{group // 30:03}" / f"day{group % 30:02}"
        if not place:
            folder.mkdir(parents=True)
        while len(pending) < size:
            pending += next(text)
        (folder / f"job-{number:07}.log").write_bytes(pending[:size])
        del pending[:size]
