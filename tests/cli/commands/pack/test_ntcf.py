import gzip
import os
import resource
import signal
import subprocess
import time
from contextlib import contextmanager

import pytest

from formats import ntcf, safe, slz
from tests import programs
from tests.formats.ntcf.writing.tables import columns_of
from tests.preloaded import sixfs
from tests.programs import DATA, SIXFS

LOGS = DATA / "logs"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out.ntcf"


def pack(*arguments, **options):
    """What it says."""
    return sixfs("pack", *arguments, **options).stderr.decode()


@contextmanager
def sensor(out):
    """A pack that appends from a pipe, and has committed its first row."""
    command = [SIXFS, "pack", "-", "-o", out, "--append", "--checkpoint", "1s"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0) as process:
        try:
            process.stdin.write(b'{"n":1}\n')
            wait_for_rows(out, 1)
            yield process
        finally:
            process.kill()


def wait_for_rows(path, count):
    deadline = time.monotonic() + 60
    while not path.exists() or ntcf.info(path)["rows"] < count:
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_files_and_a_gzip_pipe_make_one_table(out):
    piped = gzip.compress((LOGS / "conn.json").read_bytes())
    assert pack(LOGS / "conn.log", "-", "-o", out, input=piped).splitlines() == [
        f"sixfs: {out}: 4 rows from a Zeek log and JSON lines; time column ts",
        "sixfs:   timestamp  ts",
        "sixfs:   ip         id.orig_h, id.resp_h",
        "sixfs:   uint       orig_bytes",
        "sixfs:   port       id.orig_p, id.resp_p",
        "sixfs:   enum       uid, proto, service, duration",
        "sixfs:   string     tunnel_parents",
        "sixfs:   bool       local_orig",
    ]
    assert columns_of(out)["id.resp_p"] == [22, 53, 22, 53]
    assert os.listdir(out.parent) == [out.name]


def test_the_rows_of_a_reference_file_make_the_same_table_in_no_more_bytes(out):
    sample = DATA / "ntcf" / "flow-lz4-inverted.ntcf"
    options = ["--schema", "generic-flow", "--codec", "lz4", "--inverted", "--segment-rows", 1000]
    pack(sample.with_suffix(".rows.jsonl.gz"), "-o", out, *options)
    assert columns_of(out) == columns_of(sample)
    assert 0.8 * sample.stat().st_size < out.stat().st_size <= sample.stat().st_size


def test_the_reading_options_reach_the_reader(out):
    options = ["--columns", "ts, city", "--encoding", "cp1251", "--date-order", "dmy", "--timezone", "+01:00"]
    pack("-", "-o", out, *options, input="02/01/1970 01:00;Москва\n".encode("cp1251"))
    assert columns_of(out) == {"ts": [86400 * 10**9], "city": ["Москва"]}


def test_a_format_a_year_and_a_time_column_reach_the_reader(out):
    options = ["--log-format", "$remote_addr $msec", "--year", 2023, "--time", "logged_at"]
    pack("-", "-o", out, *options, input=b"Jan  1 00:00:00 h nginx: ::1 1718287209.000\n")
    assert ntcf.info(out)["first_time"] == "2023-01-01T00:00:00.000000000Z"
    assert columns_of(out)["srcip"] == ["::1"]


def test_safe_and_slz_files_are_read_directly(out):
    locked, packed, key = out.with_name("log.gz.safe"), out.with_name("log.slz"), safe.Identity.generate()
    out.with_name("key").write_bytes(key.pem())
    with safe.create(locked, locks=[key.public]) as writer:
        writer.write(gzip.compress(b"n\n1\n"))
    with slz.create(packed) as writer:
        writer.write(b"n\n2\n")
    assert "log.gz.safe: " in pack(packed, locked, "-o", out, code=3)
    assert "the table will not be" in pack(packed, locked, "-o", out, "-i", out.with_name("key"))
    assert columns_of(out) == {"n": [2, 1]}
    locked.write_bytes(locked.read_bytes()[:-1])
    assert "log.gz.safe: " in pack(locked, "-o", out, "--force", "-i", out.with_name("key"), code=4)


def test_a_bad_line_is_one_line_that_names_it_and_nothing_is_written(out):
    log = out.with_name("log.csv")
    log.write_text("a,b\n1,2\n3\n4,5\n")
    cause = "line 3: has 1 fields, but there are 2 columns"
    assert pack(log, "-o", out, code=1) == f"sixfs: {log}: {cause} (--skip-bad goes on)\n"
    assert not out.exists()
    assert pack(log, "-o", out, "--skip-bad").startswith(
        f"sixfs: {log}: skipped {cause}\nsixfs: skipped 1 bad line\n"
    )
    assert columns_of(out) == {"a": [1, 4], "b": [2, 5]}


def test_skipping_is_not_advised_where_most_lines_would_be_lost(out):
    said = pack("-", "-o", out, input=b"a,b\n1,2\n" + b"prose\n" * 5, code=1)
    assert said.endswith("(most lines after it are bad too, if this is CSV)\n")


def test_text_from_a_log_reaches_the_terminal_defused(out):
    said = pack("-", "-o", out, "--schema", "honeypot", input=b'{"srcip":"\\u001b[2J"}', code=1)
    assert "standard input: line 1: srcip" in said
    assert "\x1b" not in said


@pytest.mark.parametrize(
    ("arguments", "code", "cause"),
    [
        (["missing.log"], 1, "missing.log: No such file"),
        (["."], 1, ".: Is a directory"),
        (["-"], 1, "standard input: no fields"),
        (["-", "--schema", "flows"], 1, "flows: is neither a file nor one of generic-flow"),
        (["-", "--timezone", "Mars"], 2, "'Mars' is not a time zone"),
        (["-", "--append", "--force"], 2, "cannot be combined"),
        (["-", "--checkpoint", "5s"], 2, "needs --append"),
    ],
)
def test_a_mistake_gets_one_line(out, arguments, code, cause):
    (line,) = pack(*arguments, "-o", out, code=code, cwd=out.parent).splitlines()
    assert cause in line
    assert not out.exists()


def test_a_file_is_replaced_only_by_force_and_never_if_it_is_the_input(out):
    out.write_text("a,b\n1,2\n")
    assert "already exists" in pack(LOGS / "flows.csv", "-o", out, code=1)
    assert "is also an input" in pack(out, "-o", out, "--force", code=1)
    assert "not an NTCF file" in pack(LOGS / "flows.csv", "-o", out, "--append", code=4)
    assert out.read_text() == "a,b\n1,2\n"
    pack(LOGS / "flows.csv", "-o", out, "--force")
    assert columns_of(out)["dst_port"] == [22, 443, 53, 53]


def test_appending_files_adds_all_of_their_rows_or_none(out):
    flows = LOGS / "flows.csv"
    pack(flows, "-o", out)
    before = out.read_bytes()
    said = pack(flows, LOGS / "eve.json", "-o", out, "--append", "--segment-rows", 1, code=1)
    assert "to lose nothing, pack this log into a new table" in said
    assert said.endswith("no rows were added\n")
    assert out.read_bytes() == before
    assert pack(flows, "-o", out, "--append").endswith(
        f"sixfs: {out}: added 4 rows, up to line 5 of {flows}\n"
    )
    assert out.read_bytes().startswith(before)
    assert columns_of(out)["dst_port"] == [22, 443, 53, 53] * 2


def test_a_write_that_fails_leaves_the_table_as_it_was(out):
    pack(LOGS / "flows.csv", "-o", out)
    before = out.read_bytes()
    limit = (len(before) + 100,) * 2
    options = {"code": 1, "preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limit)}
    said = programs.sixfs("pack", LOGS / "flows.csv", "-o", out, "--append", **options).stderr
    assert b"File too large; no rows were added" in said
    assert out.read_bytes() == before


@pytest.mark.slow
def test_rows_from_a_quiet_pipe_are_committed_and_survive_a_kill(out):
    with sensor(out) as process:
        process.stdin.write(b'{"n":2}\n{"n":')
        wait_for_rows(out, 2)
    assert columns_of(out) == {"n": [1, 2]}


@pytest.mark.slow
def test_a_signal_commits_what_has_come(out):
    with sensor(out) as process:
        process.stdin.write(b'{"n":2}\n')
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 128 + signal.SIGTERM
        assert b"interrupted; added 2 rows, up to line 2 of standard input" in process.stderr.read()
    assert columns_of(out) == {"n": [1, 2]}


@pytest.mark.slow
@pytest.mark.parametrize("bad", [b'{"n":"x"}', b'{"late":1}', b'{"n":'])
def test_a_bad_line_in_a_pipe_loses_none_of_the_rows_before_it(out, bad):
    with sensor(out) as process:
        _, said = process.communicate(b'{"n":2}\n' + bad + b'\n{"n":4}\n', timeout=60)
    assert process.returncode == 1
    assert b"standard input: line 3: " in said
    assert b"added 2 rows, up to line 2" in said
    assert columns_of(out) == {"n": [1, 2]}
