import json
import os
import shlex
import shutil
import sys

import duckdb
import pytest

from sixfs.cli.main import run as main
from tests import programs
from tests.formats.ntcf import forging
from tests.formats.ntcf.many import days as many_days
from tests.formats.ntcf.samples import FLOWS, HONEYPOT, SAMPLES, counts_of, csv_of, shown, shown_rows
from tests.preloaded import sixfs
from tests.programs import PASSPHRASE, SIXFS, run
from tests.terminal import Terminal

MORE_FLOWS = SAMPLES["flow-lz4-inverted"]
SSH = [row for row in FLOWS.rows + MORE_FLOWS.rows if row["dstport"] == 22]
BOTH = (FLOWS.path, MORE_FLOWS.path, "--where", "dstport=22")


@pytest.fixture
def query(capfdbinary, tmp_path, monkeypatch):
    """Runs the command in this process, in an empty folder. Returns its output, or its one line of error."""
    monkeypatch.chdir(tmp_path)

    def query(*arguments, code=0):
        assert main(["query", *map(str, arguments)]) == code
        output, error = capfdbinary.readouterr()
        assert error.count(b"\n") == bool(code)
        return error.decode() if code else output

    return query


def test_several_files_give_one_csv(query):
    assert query(*BOTH) == csv_of(FLOWS.types, SSH)


def test_json_lines_have_the_chosen_columns_in_order(query):
    lines = query(*BOTH, "--columns", "bytes, SrcIP", "--format", "jsonl").splitlines()
    expected = shown_rows({"bytes": "uint", "srcip": "ip"}, SSH)
    assert [list(json.loads(line).items()) for line in lines] == [list(row.items()) for row in expected]


def test_counts_add_up_over_files_and_filters_combine(query):
    assert query(*BOTH, "--count") == b"%d\n" % len(SSH)
    assert int(query(*BOTH, "--where", "country=DE", "--count")) == sum(
        row["country"] == b"DE" for row in SSH
    )
    assert query(*BOTH, "--top", "country") == counts_of("enum", [row["country"] for row in SSH])


def test_top_in_a_named_format_has_column_names(query):
    lines = query(FLOWS.path, "--top", "protocol", "--format", "csv").splitlines()
    assert lines[:2] == [b"count,protocol", b"%d,tcp" % sum(row["protocol"] == b"tcp" for row in FLOWS.rows)]


def test_duckdb_reads_the_parquet_output(query):
    assert query(*BOTH, "-o", "ssh.parquet") == b""
    rows = duckdb.sql(
        "select epoch_ns(timestamp), srcip, country is null, bytes from 'ssh.parquet'"
    ).fetchall()
    assert rows == [(r["timestamp"], shown("ip", r["srcip"]), r["country"] is None, r["bytes"]) for r in SSH]


def test_no_rows_still_give_a_header_or_a_schema(query):
    empty = SAMPLES["empty"].path
    assert query(empty) == csv_of(FLOWS.types, [])
    assert query(empty, "--top", "srcip") == b""
    query(empty, "-o", "none.parquet")
    assert duckdb.sql("from 'none.parquet'").shape == (0, 11)


@pytest.mark.parametrize(("name", "start"), [("o.JSON", b'{"'), ("o.jsonl", b'{"'), ("jsonl", b"timestamp,")])
def test_the_outputs_suffix_chooses_the_format(query, tmp_path, name, start):
    query(FLOWS.path, "-o", name)
    assert (tmp_path / name).read_bytes().startswith(start)


def test_files_with_other_columns_can_be_asked_about_those_they_share(query):
    expected = csv_of({"dstport": "port", "srcip": "ip"}, FLOWS.rows + HONEYPOT.rows)
    assert query(FLOWS.path, HONEYPOT.path, "--columns", "dstport,srcip") == expected


@pytest.fixture
def days(tmp_path):
    """On the second day, a duration has a fraction, an address is a name, and there is an alert."""
    first = {"duration": "uint", "src": "ip"}, [[5, 120], list(map(forging.address, ["10.0.0.1", "::1"]))]
    second = (
        {"Src": "string", "duration": "string", "severity": "uint"},
        [[b"10.0.0.2", b"@home"], [b"7.5", b"120"], [None, 1]],
    )
    for name, table in {"1.ntcf": first, "2.ntcf": second}.items():
        (tmp_path / name).write_bytes(forging.table(*table))
    return "1.ntcf", "2.ntcf"


@pytest.mark.parametrize(
    ("filter", "rows"),
    {
        "duration>60": [1, 3],
        "duration<7.6": [0, 2],
        "duration=7.5": [2],
        "severity=1": [3],
        "not severity=1": [],
        "severity is null": [0, 1, 2],
        "src=0::1": [1],
        "src~home": [3],
    }.items(),
)
def test_a_column_that_a_file_lacks_is_null_and_types_that_differ_are_text(query, days, filter, rows):
    lines = [b"5,10.0.0.1,", b"120,::1,", b"7.5,10.0.0.2,", b"120,'@home,1"]
    assert query(*days, "--where", filter).splitlines() == [
        b"duration,src,severity",
        *(lines[n] for n in rows),
    ]


def test_equal_values_of_two_types_are_counted_together(query, days):
    assert query(*days, "--top", "duration") == b"2\t120\n1\t5\n1\t7.5\n"


def test_numbers_that_are_text_are_exported_as_numbers_only_if_asked(query, days):
    options = (*days, "--columns", "duration", "--format")
    assert query(*options, "jsonl").splitlines()[2] == b'{"duration":"7.5"}'
    assert query(*options, "jsonl", "--typed").splitlines()[1:3] == [b'{"duration":120}', b'{"duration":7.5}']
    query(*options, "parquet", "--typed", "-o", "out")
    assert duckdb.sql("select sum(duration) from read_parquet('out')").fetchall() == [(252.5,)]


def test_values_that_a_test_by_value_cannot_read_are_counted(days, tmp_path, query):
    result = sixfs("query", *days, "--where", "src=10.0.0.0/8", "--count", cwd=tmp_path)
    assert result.stdout == b"2\n"
    assert result.stderr.startswith(b"sixfs: passed over 1 value of src that is not an address")


def test_the_guard_for_spreadsheets_is_left_out_on_a_terminal_or_if_asked(query, days, tmp_path):
    assert b"\t'@home" in query("2.ntcf", "--top", "src")
    assert b"\t@home" in query("2.ntcf", "--top", "src", "--raw")
    assert b"\n@home,120" in query("2.ntcf", "--raw")
    with Terminal(SIXFS, "query", "2.ntcf", "--top", "src", cwd=tmp_path) as terminal:
        terminal.wait_for(b"1\t@home")


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (
            ["--where", "dstprot=22"],
            2,
            "flow-zstd.ntcf: there is no column 'dstprot'; did you mean 'dstport'",
        ),
        (["--where", "asn=\x1b[2J"], 2, r"asn: '\x1b[2J' is not a whole number"),
        (["--columns", "asn,nope"], 2, "no column 'nope'"),
        (["--count", "--top", "asn"], 2, "only one of"),
        (["--count", "--format", "parquet"], 2, "not Parquet"),
        (["missing.ntcf"], 1, "missing.ntcf: No such file"),
        ([__file__], 4, "test_query.py: not an NTCF file"),
        (["-o", "no/folder.csv"], 1, "no/folder.csv: No such file"),
    ],
)
def test_a_failure_is_one_line_with_its_cause(query, arguments, code, message):
    assert message in query(FLOWS.path, *arguments, code=code)


def test_nothing_is_overwritten_unasked_and_an_input_never(query, tmp_path):
    shutil.copy(FLOWS.path, "in.ntcf")
    (tmp_path / "out.csv").write_bytes(b"mine")
    assert "already exists" in query("in.ntcf", "-o", "out.csv", code=1)
    assert (tmp_path / "out.csv").read_bytes() == b"mine"
    query("in.ntcf", "--count", "-o", "out.csv", "--force")
    assert (tmp_path / "out.csv").read_bytes() == b"6000\n"
    assert "both an input and the output" in query("in.ntcf", "-o", "in.ntcf", "--force", code=1)


@pytest.mark.parametrize("arguments", [[], ["--format", "parquet"], ["--top", "timestamp"]])
def test_damage_names_its_file_and_leaves_no_output(query, tmp_path, arguments):
    (tmp_path / "bad.ntcf").write_bytes(FLOWS.data[:99] + b"?" + FLOWS.data[100:])
    error = query(FLOWS.path, "bad.ntcf", "-o", "out", *arguments, code=4)
    assert error == "sixfs: bad.ntcf: segment 0, column timestamp: the chunk fails its checksum\n"
    assert [path.name for path in tmp_path.iterdir()] == ["bad.ntcf"]


def test_a_recovered_file_is_read_with_a_warning():
    result = sixfs("query", SAMPLES["honeypot-cut"].path, "--count")
    assert result.stdout == b"1400\n"
    assert b"last checkpoint" in result.stderr


def test_a_closed_pipe_ends_quietly():
    result = run("sh", "-c", f"{shlex.join([str(SIXFS), 'query', str(FLOWS.path)])} | head -c 9")
    assert (result.stdout, result.stderr) == (b"timestamp", b"")


@pytest.fixture
def week(tmp_path):
    return many_days.week(tmp_path / "week")


def test_a_folder_is_one_table_in_order_of_time_and_named_files_keep_their_order(query, week):
    assert query("week", "--columns", "bytes").split()[1:] == [b"%d" % size for _, _, size in week]
    assert query("week", "--columns", "_file,bytes", "--limit", 2) == b"_file,bytes\nsat.ntcf,0\nsat.ntcf,1\n"
    assert (
        query("week/fri.ntcf", "week/sat.ntcf", "--columns", "_file", "--limit", 1)
        == b"_file\nweek/fri.ntcf\n"
    )


def test_sums_stand_alone_or_go_by_value_or_by_time(query, week):
    assert query("week", "--top", "srcip", "--sum", "bytes") == many_days.sums_of(week)
    assert query("week", "--sum", "bytes") == b"%d\n" % sum(size for _, _, size in week)
    assert query("week", "--distinct", "srcip", "--format", "jsonl") == b'{"distinct_srcip":3}\n'
    assert query("week", "--timeline", "day", "--avg", "bytes", "--limit", 1) == b"2.5\t2024-06-01\n"
    assert query("week", "--timeline", "hour", "--format", "csv", "--limit", 2).splitlines() == [
        b"count,timestamp",
        b"1,2024-06-01T00:00:00.000000000Z",
        b"0,2024-06-01T01:00:00.000000000Z",
    ]


def test_a_sum_past_64_bits_is_exact_in_every_format(query, tmp_path):
    (tmp_path / "big.ntcf").write_bytes(
        forging.table({"k": "enum", "v": "uint"}, [[b"a"] * 3, [(1 << 64) - 1] * 3])
    )
    question, total = ("big.ntcf", "--top", "k", "--sum", "v"), 3 * ((1 << 64) - 1)
    assert json.loads(query(*question, "--format", "jsonl")) == {"sum_v": total, "k": "a"}
    query(*question, "-o", "out.parquet")
    assert duckdb.sql("from 'out.parquet'").fetchall() == [(total, "a")]


def test_a_timeline_has_bars_on_a_terminal(week, tmp_path):
    with Terminal(SIXFS, "query", "week", "--timeline", "day", "--sum", "bytes", cwd=tmp_path) as terminal:
        terminal.wait_for(("2024-06-07  36015  " + "█" * 50).encode())


def test_the_report_has_the_chosen_columns_and_no_links(query, week, tmp_path):
    query("week", "--where", "bytes>0", "--columns", "srcip", "--limit", 1, "-o", "week.html")
    page = (tmp_path / "week.html").read_text()
    assert "41 of 42 rows" in page and "in 7 files" in page and "<code>by/srcip/10.0.0.1</code>" in page
    assert page.count("<tr>") == 1 and "href" not in page


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("week --sum bytes --avg bytes", 2, "only one of --sum"),
        ("week --sum bytes --count", 2, "--sum stands alone"),
        ("week --timeline day --top srcip", 2, "only one of"),
        ("week --top srcip --format html", 2, "the report has"),
        ("week --sum srcip", 2, "week: sum needs numbers"),
        ("week --top srcip --sum _file", 2, "week: _file holds 'sat.ntcf', which is not a number"),
        ("week -o week/sat.ntcf --force", 1, "both an input and the output"),
        ("empty", 1, "empty: it holds no .ntcf file"),
    ],
)
def test_a_question_on_a_folder_that_cannot_be_answered_says_why(
    query, week, tmp_path, arguments, code, message
):
    (tmp_path / "empty").mkdir()
    assert message in query(*arguments.split(), code=code)


def test_encrypted_tables_join_with_recursive_and_are_never_left_out_in_silence(week, tmp_path, query):
    (tmp_path / "pass").write_text(PASSPHRASE)
    (tmp_path / "day.ntcf").write_bytes(many_days.day(7))
    assert main(["pack", "day.ntcf", "-o", "week/day.ntcf.safe", "--passphrase-file", "pass"]) == 0
    plain = sixfs("query", "week", "--count", cwd=tmp_path)
    assert plain.stdout == b"42\n" and b"left out 1 table such as day.ntcf.safe" in plain.stderr
    assert main(["query", "week", "--recursive", "--passphrase-file", "pass", "--count", "-o", "out"]) == 0
    assert (tmp_path / "out").read_text() == "48\n" and (tmp_path / "out").stat().st_mode & 0o077 == 0
    assert b"week/day.ntcf.safe: " in sixfs("query", "week", "--recursive", code=3, cwd=tmp_path).stderr


@pytest.mark.slow
def test_a_folder_on_a_server_gives_what_it_gives_on_a_disk(query, server):
    for number in range(7):
        server.put(f"{number % 2}/{number}.ntcf", many_days.day(number))
    rows = [row for number in range(7) for row in many_days.rows_of(number)]
    assert query(server.url, "--top", "srcip", "--sum", "bytes") == many_days.sums_of(rows)
    server.put("0/bad.ntcf", b"NTCF")
    assert f"{server.url}/0/bad.ntcf: the header runs past" in query(server.url, code=4)


WITHOUT_EXTRAS = """if True:
    import sys
    from sixfs.cli.main import main
    sys.modules.update(dict.fromkeys(["fsspec", "urllib3", "botocore", "dask", "distributed"]))
    main()
"""


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [
        (["s3://bucket/a.ntcf"], b"sixfs[remote]"),
        ([FLOWS.path, "--scheduler", "127.0.0.1:1"], b"sixfs[cluster]"),
    ],
)
def test_without_an_extra_the_command_says_what_to_install(arguments, extra):
    (line,) = run(sys.executable, "-c", WITHOUT_EXTRAS, "query", *arguments, code=1).stderr.splitlines()
    assert extra in line and b"pip install" in line


def test_a_local_question_imports_none_of_the_extras():
    said = programs.sixfs(
        "query", FLOWS.path, "--top", "srcip", env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    ).stderr
    imported = {line.rpartition(b"| ")[2].strip() for line in said.splitlines()}
    assert b"numpy" in imported and not imported & {
        b"fsspec",
        b"urllib3",
        b"dask",
        b"pandas",
        b"cryptography",
    }
