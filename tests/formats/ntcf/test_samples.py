import json
import sys

import duckdb
import pyarrow as pa
import pytest

from formats import Damaged, InvalidInput, ntcf
from tests.formats.ntcf.samples import FLOWS, SAMPLES, csv_of, json_rows, ranked, shown, shown_rows, whole
from tests.programs import ROOT, run

each_sample = pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)


@pytest.mark.slow
@each_sample
def test_json_lines_are_the_rows_that_the_writer_was_given(sample):
    assert json_rows(sample.open()) == shown_rows(sample.types, sample.rows)


@pytest.mark.slow
@each_sample
def test_csv_is_the_rows_that_the_writer_was_given(sample):
    assert whole(sample.open().text("csv")) == csv_of(sample.types, sample.rows)


@each_sample
def test_batches_hold_the_stored_values_a_segment_at_a_time(sample):
    reader = sample.open().batches(binary=True)
    batches = list(reader)
    assert [len(batch) for batch in batches] == sample.manifest["segments"]
    table = pa.Table.from_batches(batches, reader.schema)
    table.validate(full=True)
    for name, type in sample.types.items():
        column = table[name].cast(pa.int64()) if type == "timestamp" else table[name]
        values = [row[name] for row in sample.rows]
        assert column.to_pylist() == ([shown(type, value) for value in values] if type == "ip" else values)


def test_text_in_batches_is_valid_utf8_by_default():
    sample = SAMPLES["edge-types"]
    table = sample.open().batches(["uniq", "text"]).read_all()
    table.validate(full=True)
    assert table.to_pylist() == shown_rows({"uniq": "string", "text": "string"}, sample.rows)


@each_sample
def test_info_agrees_with_the_manifest(sample):
    info = json.loads(json.dumps(ntcf.info(sample.path)))
    times = [row[next(iter(sample.types))] for row in sample.rows]
    assert info["schema"] == sample.manifest["schema"]
    assert info["rows"] == sample.manifest["row_count"]
    assert info["segments"] == len(sample.manifest["segments"])
    assert info["recovered"] == sample.manifest["needs_recovery"]
    assert info["writer_id"] == sample.manifest["options"]["writer_id"]
    assert info["first_time"] == shown("timestamp", min(times, default=None))
    assert info["last_time"] == shown("timestamp", max(times, default=None))


@each_sample
def test_every_finished_sample_verifies(sample):
    steps = []
    with ntcf.open(sample.path) as table:
        assert table.recovered == sample.manifest["needs_recovery"]
        if table.recovered:
            with pytest.raises(Damaged, match="1,400 rows of its last checkpoint"):
                table.verify()
        else:
            table.verify(steps.append)
            assert sum(steps) == len(sample.data)


def test_counts_come_most_frequent_first():
    counts = FLOWS.open().where("dstport=22").counts("country", binary=True).read_all().to_pylist()
    expected = ranked(row["country"] for row in FLOWS.rows if row["dstport"] == 22)
    assert [(row["count"], row["value"]) for row in counts] == expected


def test_duckdb_takes_a_view_or_its_batches():
    ssh = FLOWS.open().where("dstport=22")
    batches = ssh.batches(["srcip", "bytes"])  # noqa: F841 - DuckDB finds it by name
    sizes = [row["bytes"] for row in FLOWS.rows if row["dstport"] == 22]
    for name in ("ssh", "ssh", "batches"):
        assert duckdb.sql(f"select count(*), sum(bytes) from {name}").fetchall() == [(len(sizes), sum(sizes))]
    assert ssh.count() == len(sizes)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda table: table.batches(["srcipp"]), "did you mean 'srcip'"),
        (lambda table: table.batches([]), "at least one column"),
        (lambda table: table.batches(["asn", "ASN"]), "only once"),
        (lambda table: table.counts("zzz"), "the columns are timestamp, srcip"),
        (lambda table: table.text("xml"), "neither csv nor jsonl"),
    ],
)
def test_a_bad_request_is_refused_at_once(ask, message):
    with pytest.raises(InvalidInput, match=message):
        ask(FLOWS.open())


def test_a_closed_table_cannot_be_read():
    with ntcf.open(FLOWS.path) as table:
        view = table.where("dstport=22")
    with pytest.raises(OSError, match="Bad file descriptor"):
        view.count()


def test_a_view_keeps_its_file_open_when_the_table_is_dropped():
    view = ntcf.open(FLOWS.path).where("dstport=22")
    assert view.count() == sum(row["dstport"] == 22 for row in FLOWS.rows)


def test_a_program_can_end_with_batches_unread():
    code = "import sys; from formats import ntcf; r = ntcf.open(sys.argv[1]).batches(); print(len(next(r)))"
    result = run(sys.executable, "-c", code, FLOWS.path, cwd=ROOT, timeout=30)
    assert (result.stdout, result.stderr) == (b"1500\n", b"")
