import errno
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import contextmanager

import pytest

from formats import ntcf
from tests.formats.ntcf import forging
from tests.formats.ntcf.samples import FLOWS, FOLDER, SAMPLES, WEB, counts_of, csv_of, shown_rows
from tests.formats.ntcf.writing.tables import as_arrow, schema_of
from tests.mount.mounted import eventually, fails_with
from tests.preloaded import sixfs
from tests.programs import ROOT, SIXFS, run

CHECKPOINTS = WEB.manifest["intact_footer_ends"]


def test_every_sample_reads_back_with_true_sizes(mount):
    mounted = mount(FOLDER, "--read-only")
    for sample in SAMPLES.values():
        table, expected = mounted / sample.path.name, csv_of(sample.types, sample.rows)
        assert {entry.name: entry.stat().st_size for entry in os.scandir(table)}["rows.csv"] == len(expected)
        assert (table / "rows.csv").read_bytes() == expected
        assert run("tail", "-n1", table / "rows.csv").stdout == expected.splitlines(keepends=True)[-1]
        assert int((table / "count").read_text()) == len(sample.rows)
        assert json.loads((table / "info.json").read_text())["recovered"] == sample.manifest["needs_recovery"]
    (problem,) = mounted.problems()
    assert re.search("honeypot-cut.ntcf: .*last checkpoint", problem)


def test_a_path_is_a_question(mount):
    table = mount(FLOWS.path)
    network = forging.address("203.0.113.0")[:-1]
    rows = [row for row in FLOWS.rows if row["srcip"].startswith(network) and row["country"] == b"DE"]
    view = table / "by/country/DE/where/srcip=203.0.113.0/24"
    assert sorted(os.listdir(view)) == ["count", "rows.csv", "rows.jsonl"]
    lines = (view / "rows.jsonl").read_text().splitlines()
    assert list(map(json.loads, lines)) == shown_rows(FLOWS.types, rows) != []
    assert (view / "columns/asn/counts.tsv").read_bytes() == counts_of("uint", [row["asn"] for row in rows])


def test_a_bad_filter_is_einval_with_a_reason_and_a_probe_leaves_no_noise(mount):
    table = mount(FLOWS.path)
    for probe in ("where/.hidden", "where/HEAD", "by/srcip/.git", "by/country/autorun.inf"):
        assert not os.path.lexists(table / probe)
    assert table.problems() == []
    with fails_with(errno.EINVAL):
        (table / "where/dstprot=22/count").read_text()
    assert "did you mean 'dstport'" in table.status()


def test_find_and_grep_come_to_an_end(mount, source):
    (source / "t.ntcf").write_bytes(forging.table({"user": "string"}, [[b"..", b"needle", b"a/b"]]))
    table = mount(source / "t.ntcf")
    assert run("find", table, "-name", "count").stdout.count(b"\n") == 4
    found = run("grep", "-rl", "--include=rows.csv", "needle", ".", cwd=table).stdout.split()
    assert sorted(found) == [b"./by/user/needle/rows.csv", b"./rows.csv"]


def test_a_bad_chunk_fails_only_what_needs_it(mount, source):
    (source / "t.ntcf").write_bytes(FLOWS.data[:99] + b"?" + FLOWS.data[100:])
    table = mount(source / "t.ntcf")
    assert "rows.csv" in table.names()
    with fails_with(errno.EIO):
        (table / "rows.csv").read_bytes()
    assert "segment 0, column timestamp: the chunk fails its checksum" in table.status()
    assert (table / "columns/asn/counts.tsv").read_bytes() == counts_of(
        "uint", [r["asn"] for r in FLOWS.rows]
    )


def test_a_slow_question_does_not_hold_up_other_files(mount, source):
    rows = 1 << 20
    padding = b"\1\1\x40" + bytes(512)  # a Bloom filter, to stay within the limit on values for each byte
    same = forging.Chunk(forging.framed(forging.BITPACK, b"\0\0", rows), rows, rows, 0, 9, padding)
    (source / "slow.ntcf").write_bytes(forging.table({"n": "uint"}, *[[same]] * 300))
    shutil.copy(FLOWS.path, source)
    mounted = mount(source, "--read-only")
    assert (mounted / "slow.ntcf/count").read_text() == f"{300 * rows}\n"
    with running("cat", mounted / "slow.ntcf/where/n<5 and n<6 and n<7/columns/n/counts.tsv") as slow:
        assert (mounted / "flow-zstd.ntcf/rows.csv").read_bytes() == csv_of(FLOWS.types, FLOWS.rows)
        assert json.loads((mounted / "slow.ntcf/info.json").read_text())["segments"] == 300
        assert slow.poll() is None


@contextmanager
def running(*command, **options):
    with subprocess.Popen(command, **({"stdout": subprocess.DEVNULL} | options)) as process:
        try:
            yield process
        finally:
            process.kill()


class Sensor:
    """Writes the reference writer's file again, a stretch at a time."""

    def __init__(self, path):
        self.path = path
        path.write_bytes(WEB.data[: CHECKPOINTS[0]])

    def write_up_to(self, size):
        with self.path.open("ab") as file:
            file.write(WEB.data[file.tell() : size])


@pytest.mark.parametrize("is_single", [True, False], ids=["file", "folder"])
@pytest.mark.parametrize("view", [".", "where/status=200"])
def test_tail_follows_a_growing_file_from_checkpoint_to_checkpoint(mount, source, tmp_path, is_single, view):
    def expected(count):
        return csv_of(WEB.types, [row for row in WEB.rows[:count] if view == "." or row["status"] == 200])

    sensor, seen = Sensor(source / "web.ntcf"), tmp_path / "seen"
    table = mount(sensor.path).path if is_single else mount(source, "--read-only") / "web.ntcf"
    with (
        seen.open("wb") as output,
        running("tail", "-s.1", "-n+1", "-f", table / view / "rows.csv", stdout=output),
    ):
        eventually(lambda: seen.read_bytes() == expected(800))
        sensor.write_up_to(CHECKPOINTS[1] - 5)
        eventually(lambda: json.loads((table / "info.json").read_text())["recovered"])
        assert seen.read_bytes() == (table / view / "rows.csv").read_bytes() == expected(800)
        sensor.write_up_to(CHECKPOINTS[1] + 5000)
        eventually(lambda: seen.read_bytes() == expected(1600))
        eventually(lambda: (table / "count").read_text() == "1600\n")
        sensor.write_up_to(CHECKPOINTS[3])
        eventually(lambda: seen.read_bytes() == expected(2400))


def test_an_open_file_follows_through_versions_that_were_listed_but_never_read(mount, source):
    sensor = Sensor(source / "web.ntcf")
    mounted = mount(source, "--read-only")
    expected = csv_of(WEB.types, WEB.rows)
    with (mounted / "web.ntcf/rows.csv").open("rb", buffering=0) as reader:
        for size in range(CHECKPOINTS[0] + 1000, CHECKPOINTS[3] + 1000, 1000):
            sensor.write_up_to(size)
            mounted.names()
        eventually(lambda: os.fstat(reader.fileno()).st_size == len(expected))
        assert reader.read() == expected


def test_a_reader_keeps_its_rows_when_the_file_is_replaced(mount, source):
    shutil.copy(FLOWS.path, source / "t.ntcf")
    table = mount(source, "--read-only") / "t.ntcf"
    with (table / "rows.csv").open("rb", buffering=0) as reader:
        start = reader.read(100)
        os.replace(shutil.copy(WEB.path, source / "new"), source / "t.ntcf")
        eventually(lambda: (table / "count").read_text() == "2400\n")
        assert start + reader.read() == csv_of(FLOWS.types, FLOWS.rows)
    assert (table / "rows.csv").read_bytes() == csv_of(WEB.types, WEB.rows)


def test_the_examples_in_the_manual_run(mount, tmp_path):
    manual = (ROOT / "docs/telemetry.md").read_text()
    tour, queries = re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)
    (program,) = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)
    shutil.copy(FLOWS.path, tmp_path / "flows.ntcf")
    table = mount(tmp_path / "flows.ntcf")
    for command in tour.partition("cd flows\n")[2].partition("cd ..")[0].splitlines():
        assert len(run("sh", "-c", command, cwd=table).stdout) > 3, command
    run("sh", "-ec", queries, cwd=tmp_path, env=os.environ | {"PATH": f"{SIXFS.parent}:{os.environ['PATH']}"})
    assert b"total" in run(SIXFS.with_name("python"), "-c", program, cwd=tmp_path).stdout


def test_tail_follows_a_table_that_sixfs_pack_appends_to(mount, source, tmp_path):
    def append(port):
        line = b'{"ts": "2024-06-01T00:00:00Z", "dstport": %d}\n' % port
        sixfs("pack", "-", "-o", source / "live.ntcf", "--append", input=line)

    append(22)
    values, seen = mount(source / "live.ntcf") / "columns/dstport/values", tmp_path / "seen"
    with seen.open("wb") as output, running("tail", "-f", values, stdout=output):
        eventually(lambda: seen.read_bytes() == b"22\n")
        append(443)
        eventually(lambda: seen.read_bytes() == b"22\n443\n")


def test_the_status_tells_of_values_that_a_test_by_value_passed_over(mount, source):
    (source / "t.ntcf").write_bytes(forging.table({"src": "string"}, [[b"10.0.0.1", b"::1,10.0.0.2", b"x"]]))
    table = mount(source / "t.ntcf")
    assert (table / "where/src has 10.0.0.0/8 and src!=x/count").read_text() == "2\n"
    assert table.problems() == []
    assert (table / "where/src=10.0.0.0/8/rows.csv").read_text() == "src\n10.0.0.1\n"
    assert "passed over 2 values of src that are not an address" in table.status()


def test_now_moves_on_for_each_reader_but_not_for_a_file_that_is_open(mount, source):
    def append(seconds, name):
        with ntcf.create(source / "live.ntcf", schema, append=True) as writer:
            writer.write(as_arrow(schema, {"t": [time.time_ns() + seconds * 10**9], "name": [name]}))

    schema = schema_of(t="timestamp", name="string")
    append(-60, "old")
    table = mount(source / "live.ntcf")
    folder = os.open(table / "where/t<now/columns/name", os.O_RDONLY)  # as a shell that stays there
    try:
        with (table / "where/t<now/columns/name/values").open("rb", buffering=0) as reader:
            append(3, "new")
            eventually(lambda: os.stat("values", dir_fd=folder).st_size == len("old\nnew\n"))
            assert (table / "where/t<now/count").read_text() == "2\n"
            append(-3600, "late")
            eventually(lambda: os.fstat(reader.fileno()).st_size > len("old\n"))
            assert reader.read() == b"old\nlate\n"
    finally:
        os.close(folder)
