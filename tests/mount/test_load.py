"""Many clients, many containers, and a run that must not grow. SIXFS_LOAD=N makes it N times as long."""

import os
import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from sixfs.fuse.daemon import TICK
from tests.mount.mounted import eventually, needs_root
from tests.programs import DATA, run
from tests.safe_samples import BLOCK, CONFIGS, noise, read, write

LENGTH = int(os.environ.get("SIXFS_LOAD", "1"))
CLIENTS = 32
SAMPLES = "6cy/multichunk.6cy", "6cy/solid.6cy", "slz/x86_multiblock.slz", "ntcf/flow-zstd.ntcf"

pytestmark = pytest.mark.timeout(180 * LENGTH)


@pytest.fixture
def expected(mount, source):
    """The read-only files, as a quiet mount gives them."""
    for sample in SAMPLES:
        shutil.copy(DATA / sample, source)
    quiet = mount(source)
    paths = [*quiet.path.glob("*.6cy/**/*"), quiet / "x86_multiblock", *quiet.path.glob("*.ntcf/rows.*")]
    found = {path.relative_to(quiet): path.read_bytes() for path in paths if path.is_file()}
    quiet.unmount()
    return found


def work(mounted, client, content, expected, rounds):
    chance, own = random.Random(client), mounted / f"own-{client}"
    for round in range(rounds):
        name = chance.choice(sorted(expected))
        with open(mounted / name, "rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            start = file.seek(chance.randrange(len(expected[name]) + 1))
            assert file.read(100_000) == expected[name][start : start + 100_000]
        at, piece = chance.randrange(len(content)), noise(chance.randrange(BLOCK), round)
        content = (content[:at] + piece + content[at + len(piece) :])[: 12 * BLOCK]
        if round % 2:
            (mounted / f"temporary-{client}").write_bytes(content)
            (mounted / f"temporary-{client}").rename(own)
        else:
            with open(own, "r+b") as file:
                os.pwrite(file.fileno(), content[at : at + len(piece)], at)
        assert own.read_bytes() == content
        (mounted / f"next-{client}").write_bytes(bytes([client]) * (1000 + client))
        (mounted / f"next-{client}").rename(mounted / "contested")
        contested = (mounted / "contested").read_bytes()
        assert contested == contested[:1] * (1000 + contested[0])
        assert f"own-{client}" in mounted.names()
    return content


def test_32_clients_read_write_and_rename_at_once(mount, source, key, expected):
    contents = [noise(8 * BLOCK, client) for client in range(CLIENTS)]
    for client, content in enumerate(contents):
        write(source / f"own-{client}.safe", content, list(CONFIGS.values())[client % len(CONFIGS)])
    write(source / "contested.safe", bytes(1000))
    mounted = mount(source, *key, "--cache-size", "1M", limit=150 * LENGTH)
    with ThreadPoolExecutor(CLIENTS) as pool:
        finals = list(pool.map(lambda n: work(mounted, n, contents[n], expected, 6 * LENGTH), range(CLIENTS)))
    assert mounted.problems() == []
    mounted.unmount()
    assert [read(source / f"own-{client}.safe") for client in range(CLIENTS)] == finals
    assert read(source / "contested.safe")


@pytest.mark.parametrize("engine", ["psync", "mmap"])
def test_fio_verifies_what_it_wrote_after_a_remount(mount, source, key, tmp_path, engine):
    def fio(mounted, *options):
        job = "--name=job --rw=randwrite --bsrange=4k-96k --numjobs=8 --verify=crc32c --fsync=16"
        sizes = f"--size={3 * LENGTH}m", f"--ioengine={engine}", f"--directory={mounted}"
        run("fio", *job.split(), *sizes, *options, cwd=tmp_path, timeout=150 * LENGTH)
        mounted.unmount()

    fio(mount(source, *key, limit=150 * LENGTH))
    fio(mount(source, *key, limit=150 * LENGTH), "--verify_only")
    assert len(os.listdir(source)) == 8


def descriptors(mounted):
    eventually(lambda: mounted.report()["open_files"] == 0)
    time.sleep(3 * TICK)  # the last container is kept open for a moment
    return len(os.listdir(f"/proc/{mounted.pid}/fd"))


def test_10000_containers_in_one_folder_hold_no_descriptors(mount, source):
    needs_root()
    samples = [DATA / name for name in ("6cy/duplicate_names.6cy", "slz/dict1g_tiny.slz", "ntcf/empty.ntcf")]
    for number in range(10_000):
        shutil.copyfile(sample := samples[number % 3], source / f"{number}{sample.suffix}")
    mounted = mount(source)
    before, paths = descriptors(mounted), sorted(mounted.path.iterdir())
    assert len(paths) == 10_000
    seen = {
        len(os.listdir(path) if path.is_dir() else path.read_bytes())
        for path in paths[:: 1 if LENGTH > 1 else 7]
    }
    assert len(seen) == 3 and descriptors(mounted) == before


def test_descriptors_and_inodes_stay_flat(mount, source, key, expected):
    needs_root()
    mounted, content = mount(source, *key, limit=150 * LENGTH), noise(8 * BLOCK)
    (mounted / "own-0").write_bytes(content)
    content, before = work(mounted, 0, content, expected, 10), descriptors(mounted)
    for _ in range(3 * LENGTH):
        content = work(mounted, 0, content, expected, 40)
        assert descriptors(mounted) <= before + 1
        assert mounted.report()["inodes"] < len(expected) + 40
