"""The same data in each program's format. A file is made when it is first asked for, and then kept."""

import shutil
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import zstandard

from bench import content, flows, logs, mounts, real_tree
from bench.programs import run, shell
from formats import ntcf
from formats.ntcf.logs import load_schema

MIB = 1 << 20
LOG_SEED = 5
FLOWS_AN_HOUR = 100
SQUASHFS_OPTIONS = ("-comp", "zstd", "-Xcompression-level", 3, "-b", "1M", "-quiet", "-no-progress")


@dataclass(frozen=True)
class Tree:
    """Files: how many there are at scale 1, and their median size, unless they are real ones."""

    name: str
    files: int
    median_size: int | None


REAL = Tree("real", 12_000, None)
UNTARRED = Tree("untarred", 5000, 2000)
SEARCHED = Tree("searched", 20_000, 2000)
LISTED = Tree("listed", 100_000, 300)
LARGE = Tree("large", 2000, 100_000)


class Data:
    def __init__(self, root: Path, scale: float) -> None:
        self.scale = scale
        self._folder = root / f"scale-{scale:g}"
        self.big_size = self.scaled(1024) * MIB
        self.log_size = self.scaled(96) * MIB
        self.small_size = self.scaled(12) * MIB
        self.random_reads = self.scaled(20_000)
        self.flow_count = self.scaled(2_000_000)
        self.days = max(3, round(365 * min(1, 5 * scale)))
        self.flows_a_day = self.scaled(20_000)
        self.log_lines = self.scaled(1_000_000)

    def scaled(self, amount: int) -> int:
        return max(1, round(amount * self.scale))

    def describe(self, work: str) -> str:
        counts = {tree.name: self.scaled(tree.files) for tree in (UNTARRED, SEARCHED, LISTED, LARGE)}
        counts |= {"flows": self.flow_count, "reads": self.random_reads, "lines": self.log_lines}
        counts |= {"days": self.days, "daily": self.flows_a_day}
        counts |= {"hours": 24 * self.days, "hourly": FLOWS_AN_HOUR}
        return work.format(
            big=_size(self.big_size),
            log=_size(self.log_size),
            small=_size(self.small_size),
            **{key: f"{n:,}" for key, n in counts.items()},
        )

    def big(self) -> Path:
        return self.kept("big", lambda path: _write(path, content.log_text(self.big_size, seed=1)))

    def key(self) -> Path:
        def make(folder: Path) -> None:
            folder.mkdir()
            run("sixfs", "keygen", "--kem", "x25519", "-o", folder / "key")

        return self.kept("keys", make) / "key"

    def safe_folder(self) -> Path:
        def make(folder: Path) -> None:
            folder.mkdir()
            run("sixfs", "pack", self.big(), "-o", folder / "big.safe", "-r", f"{self.key()}.pub")

        return self.kept("safe", make)

    def passphrase_file(self) -> Path:
        return self.kept("passphrase", lambda path: path.write_text("it guards only made-up data\n"))

    def gocryptfs_folder(self) -> Path:
        def make(folder: Path) -> None:
            folder.mkdir()
            with mounts.peer(*mounts.gocryptfs(folder, self.passphrase_file())) as mount:
                shutil.copyfile(self.big(), mount.path / "big")

        return self.kept("gocryptfs", make)

    def age_key(self) -> Path:
        return self.kept("age.key", lambda path: run("age-keygen", "-o", path))

    def big_age(self) -> Path:
        return self.kept(
            "big.age", lambda path: run("age", "-e", "-i", self.age_key(), "-o", path, self.big())
        )

    def big_sixcy(self) -> Path:
        return self._packed("big.6cy", self.big, "--codec", "zstd", "--level", 3, "--chunk-size", "1M")

    def big_uncompressed_sixcy(self) -> Path:
        return self._packed("uncompressed.6cy", self.big, "--codec", "none")

    def small_uncompressed_sixcy(self) -> Path:
        def small() -> Path:
            return self.kept("small", lambda path: _write(path, content.log_text(self.small_size, seed=3)))

        return self._packed("small.6cy", small, "--codec", "none")

    def big_uncompressed_zip(self) -> Path:
        return self.kept("uncompressed.zip", lambda path: run("zip", "-qj0", path, self.big()))

    def big_squashfs(self) -> Path:
        return self._squashed("big.squashfs", self.big)

    def tree(self, tree: Tree) -> Path:
        files, median_size = self.scaled(tree.files), tree.median_size
        if median_size is None:
            return self.kept(tree.name, lambda path: real_tree.copy_to(path, files))
        return self.kept(tree.name, lambda path: content.write_tree(path, files, median_size, seed=2))

    def squashfs(self, tree: Tree) -> Path:
        return self._squashed(f"{tree.name}.squashfs", lambda: self.tree(tree))

    def tar(self, tree: Tree) -> Path:
        return self.kept(f"{tree.name}.tar", lambda path: run("tar", "-cf", path, "-C", self.tree(tree), "."))

    def zip(self, tree: Tree) -> Path:
        return self.kept(f"{tree.name}.zip", lambda path: run("zip", "-qr", path, ".", cwd=self.tree(tree)))

    def sixcy(self, tree: Tree, *, solid: bool = False) -> Path:
        if solid:
            return self._packed(f"{tree.name}-solid.6cy", lambda: self.tree(tree), "--solid")
        return self._packed(f"{tree.name}.6cy", lambda: self.tree(tree))

    def log(self) -> Path:
        return self.kept("log", lambda path: _write(path, content.log_text(self.log_size, seed=3)))

    def slz(self, *, one_block: bool) -> Path:
        if one_block:
            return self._packed("one-block.slz", self.log, "--single-block")
        return self._packed("many-blocks.slz", self.log, "--block-size", min(16 * MIB, self.log_size // 6))

    def xz(self) -> Path:
        return self.kept("log.xz", lambda path: shell('xz -6 -T1 <"$1" >"$2"', self.log(), path))

    def parquet(self) -> Path:
        def make(path: Path) -> None:
            with pq.ParquetWriter(path, flows.SCHEMA, compression="zstd") as writer:
                for batch in flows.batches(self.flow_count, seed=4):
                    writer.write(batch)

        return self.kept("flows.parquet", make)

    def zstd_json_lines(self) -> Path:
        def make(path: Path) -> None:
            with zstandard.open(path, "wb") as file:
                for batch in pq.ParquetFile(self.parquet()).iter_batches():
                    file.write(flows.as_json_lines(batch))

        return self.kept("flows.jsonl.zst", make)

    def ntcf(self) -> Path:
        script = 'zstd -dc "$1" | sixfs pack - --schema generic-flow -o "$2"'
        return self.kept("flows.ntcf", lambda path: shell(script, self.zstd_json_lines(), path))

    def year(self) -> Path:
        return self._tables("year", flows.periods(self.days, "D", self.flows_a_day, seed=6))

    def year_by_the_hour(self) -> Path:
        return self._tables("hours", flows.periods(24 * self.days, "h", FLOWS_AN_HOUR, seed=7))

    def _tables(self, name: str, periods: Iterable[tuple[str, pa.RecordBatch]]) -> Path:
        """A file for each period, in the folders `ntcf` and `parquet`."""

        def make(folder: Path) -> None:
            schema = load_schema("generic-flow").schema
            for kind in ("ntcf", "parquet"):
                (folder / kind).mkdir(parents=True)
            for period, batch in periods:
                pq.write_table(pa.table(batch), folder / "parquet" / f"{period}.parquet", compression="zstd")
                with ntcf.create(folder / "ntcf" / f"{period}.ntcf", schema) as writer:
                    writer.write(batch)

        return self.kept(name, make)

    def flow_log(self, name: str) -> Path:
        text = {"eve.json": logs.as_eve, "flows.csv": logs.as_csv, "access.log": logs.as_access_log}[name]
        return self.kept(name, lambda path: _write(path, text(self.log_lines, LOG_SEED)))

    def _packed(self, name: str, source: Callable[[], Path], *options: object) -> Path:
        return self.kept(name, lambda path: run("sixfs", "pack", source(), "-o", path, *options))

    def _squashed(self, name: str, source: Callable[[], Path]) -> Path:
        return self.kept(name, lambda path: run("mksquashfs", source(), path, *SQUASHFS_OPTIONS))

    def kept(self, name: str, make: Callable[[Path], object]) -> Path:
        """It gets its name only once it is whole, so an interrupted run leaves nothing misleading."""
        path, workshop = self._folder / name, self._folder / f"{name}.unfinished"
        if not path.exists():
            print(f"making {path}", file=sys.stderr)
            shutil.rmtree(workshop, ignore_errors=True)
            workshop.mkdir(parents=True)
            make(workshop / name)
            (workshop / name).rename(path)
            workshop.rmdir()
        return path


def _size(size: int) -> str:
    return f"{size >> 20:,} MiB" if size % (1 << 30) else f"{size >> 30} GiB"


def _write(path: Path, pieces: Iterable[bytes]) -> None:
    with open(path, "wb") as file:
        file.writelines(pieces)
