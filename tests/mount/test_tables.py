"""`.tables` and `--tables`."""

import errno
import json
import os
import subprocess
from pathlib import Path

from formats import safe
from tests.formats.ntcf import forging
from tests.formats.ntcf.many import days
from tests.mount.mounted import eventually, fails_with
from tests.preloaded import sixfs
from tests.programs import run
from tests.safe_samples import OURS, write

SUMS = "columns/srcip/sum/bytes.tsv"


def count(folder):
    return int((folder / "count").read_bytes())


def test_tables_is_there_by_name_in_each_folder_that_has_any(mount, source, key):
    rows = days.week(source)
    (source / "none").mkdir()
    (source / "later/still/.tables").mkdir()
    mounted = mount(source, *key)
    assert ".tables" not in mounted.names() and "report" in mounted.names(".tables")
    assert (mounted / ".tables" / SUMS).read_bytes() == days.sums_of(rows)
    assert mounted.names("later/.tables/by/_file") == ["mon.ntcf", "still%2Fwed.ntcf", "tue.ntcf"]
    assert json.loads((mounted / ".tables/info.json").read_bytes())["files"] == 7
    assert mounted.names("later/still/.tables") == [] and not (mounted / "none/.tables").exists()
    (mounted / "none/.tables").write_text("the name is free")
    with fails_with(errno.EROFS):
        (mounted / ".tables/new").mkdir()
    assert (
        run("grep", "-rl", "2024-06-07", ".", cwd=mounted / ".tables").stdout.count(b"report/index.html") == 1
    )


def test_new_and_growing_files_join_and_tail_follows_them(mount, source):
    mounted = mount(source, "--tables")
    assert count(mounted) == 0
    forge = forging.Forge(days.TYPES).add(*days.segment(days.rows_of(0)))
    (source / "1.ntcf").write_bytes(forge.checkpoint())
    eventually(lambda: count(mounted) == 6)
    command = ["timeout", "30", "tail", "-fn+1", "-s0.1", mounted / "columns/bytes/values"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as tail:
        try:
            assert [int(tail.stdout.readline()) for _ in range(6)] == list(range(6))
            with open(source / "1.ntcf", "ab") as file:
                file.write(forge.add(*days.segment(days.rows_of(1))).checkpoint()[file.tell() :])
            (source / "new").write_bytes(days.day(2))
            (source / "new").rename(source / "2.ntcf")
            assert [int(tail.stdout.readline()) for _ in range(12)] == [
                *range(1000, 1006),
                *range(2000, 2006),
            ]
        finally:
            tail.terminate()
    (source / "1.ntcf").unlink()
    eventually(lambda: (mounted / SUMS).read_bytes() == days.sums_of(days.rows_of(2)))


def test_a_damaged_file_fails_the_question_by_name_until_it_is_gone(mount, source):
    days.week(source)
    (source / "later/tue.ntcf").write_bytes(days.day(3)[:-9])
    mounted = mount(source)
    with fails_with(errno.EIO):
        count(mounted / ".tables")
    assert ".tables/count: later/tue.ntcf: the footer is missing" in mounted.status()
    assert count(mounted / "later/still/.tables") == count(mounted / "sat.ntcf") == 6
    (source / "later/tue.ntcf").unlink()
    eventually(lambda: os.path.exists(mounted / ".tables/count") and count(mounted / ".tables") == 36)


def test_encrypted_tables_join_with_recursive(mount, source, key):
    rows = days.week(source) + days.rows_of(7)
    write(source / "later/day.ntcf.safe", days.day(7), safe.PROFILES["fips-edit"], [OURS.public])
    assert (mount(source, "--tables", "--recursive", *key) / SUMS).read_bytes() == days.sums_of(rows)
    shallow, keyless = mount(source, "--tables", *key), mount(source, "--tables", "--recursive")
    assert count(shallow) == 42 and "left out 1 table such as day.ntcf.safe" in shallow.status()
    with fails_with(errno.ENOKEY):
        count(keyless)
    assert "later/day.ntcf.safe: " in keyless.status()


def test_a_plain_table_that_was_planted_in_a_vault_is_not_counted(mount, source, key, tmp_path):
    sixfs("vault", "init", source, *key, "--recovery-key", tmp_path / "recovery")
    (tmp_path / "day.ntcf").write_bytes(days.day(0))
    sixfs("pack", tmp_path / "day.ntcf", "-o", source / "day.ntcf.safe", *key)
    (source / "planted.ntcf").write_bytes(days.day(1))
    mounted = mount(source, "--recursive", *key)
    assert count(mounted / ".tables") == 6
    assert "such as planted.ntcf, as plain files are foreign" in mounted.status()


def test_a_year_of_hourly_files_takes_few_descriptors(mount, source):
    for hour in range(8760):
        if hour % 24 == 0:
            (folder := source / f"{hour // 24:03}").mkdir()
        rows = [(days.JUNE + hour * days.DAY // 24, hour % 3, hour)]
        (folder / f"{hour}.ntcf").write_bytes(forging.table(days.TYPES, days.segment(rows)))
    mounted = mount(source, "--tables")
    assert count(mounted) == 8760
    assert (mounted / SUMS).read_bytes() == days.sums_of([(0, hour % 3, hour) for hour in range(8760)])
    assert len(list(Path(f"/proc/{mounted.pid}/fd").iterdir())) < 30
    lines = (mounted / "by/day/2024-06-03/columns/bytes/values").read_text().split()
    assert lines == [str(hour) for hour in range(48, 72)]


def test_tables_needs_a_folder(source, tmp_path):
    days.week(source)
    assert (
        b"--tables needs a folder"
        in sixfs("mount", "--tables", source / "sat.ntcf", tmp_path / "m", code=2).stderr
    )
