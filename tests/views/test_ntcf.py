"""The folder that a table is, with no mount."""

import json
import shlex
import sys
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from formats import BytesSource, InvalidInput, LimitExceeded
from formats.blocking import WouldBlock, hurried
from formats.cache import Cache
from sixfs.views import ntcf
from sixfs.views.content import Directory
from sixfs.views.ntcf import folders
from sixfs.views.protocol import Context
from tests.formats.ntcf import forging
from tests.formats.ntcf.samples import (
    FLOWS,
    HONEYPOT,
    SAMPLES,
    WEB,
    Watched,
    counts_of,
    csv_of,
    line,
    shown,
    whole,
)
from tests.programs import ROOT, run

each_sample = pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)


def root_of(data, **context):
    return ntcf.view(BytesSource(data) if isinstance(data, bytes) else data, Context(**context))


def find(node, path):
    for name in path.split("/"):
        node = node.lookup(name)
    return node


def read(node, path):
    file = find(node, path)
    data = whole(file.open())
    assert file.size() == file.known_size() == len(data)
    return data


def count(node, path):
    return int(read(node, f"{path}/count"))


def ls(node, path=None):
    return [name for name, _ in (find(node, path) if path else node).entries()]


def walk(folder):
    for _, node in folder.entries():
        yield from walk(node) if isinstance(node, Directory) else [node]


def test_a_table_lists_its_folders_and_a_view_only_its_files():
    root = root_of(FLOWS.data)
    assert ls(root) == [
        "README.txt",
        "info.json",
        "count",
        "rows.csv",
        "rows.jsonl",
        "columns",
        "by",
        "where",
        "timeline",
        "report",
    ]
    assert ls(root, "columns") == list(FLOWS.types)
    assert ls(root, "columns/asn") == ["values", "counts.tsv", "stats.json"]
    assert ls(root, "by/country/DE") == ls(root, "where/asn>0") == ["count", "rows.csv", "rows.jsonl"]
    assert ls(root, "where") == []
    for path in ("nothing", "columns/nothing", "columns/asn/nothing", "by/nothing", "where/asn>0/8"):
        assert find(root, path) is None


@pytest.mark.slow
@each_sample
def test_each_column_has_its_values_counts_and_statistics(sample):
    root = root_of(sample.data)
    for name, type in sample.types.items():
        values = [row[name] for row in sample.rows]
        present = set(values) - {None}
        assert read(root, f"columns/{name}/values").decode() == "".join(line(type, v) + "\n" for v in values)
        assert read(root, f"columns/{name}/counts.tsv") == counts_of(type, values)
        assert json.loads(read(root, f"columns/{name}/stats.json")) == {
            "type": type,
            "nulls": values.count(None),
            "distinct": len(present),
            "min": shown(type, min(present, default=None)),
            "max": shown(type, max(present, default=None)),
        }


@pytest.mark.parametrize("name", ["edge-types", "honeypot-zstd-inverted", "flow-lz4-inverted", "empty"])
def test_by_lists_the_columns_of_few_values_and_their_folders_share_out_the_rows(name):
    sample = SAMPLES[name]
    root = root_of(sample.data)
    few = [name for name in sample.types if len({row[name] for row in sample.rows} - {None}) <= 1000]
    assert ls(root, "by") == [*few, "day", "hour"]
    for column in few:
        values = {row[column] for row in sample.rows}
        listed = ls(root, f"by/{column}")
        assert len(set(listed)) == len(listed) == len(values)
        if len(values) < 100:
            assert sum(count(root, f"by/{column}/{value}") for value in listed) == len(sample.rows)


@pytest.mark.parametrize(("period", "width"), [("day", 10), ("hour", 13)])
def test_by_day_and_hour_follow_the_first_timestamp(period, width):
    times = [-(1 << 63), -1, 0, None, 3600 * 10**9, 1717243200 * 10**9, (1 << 63) - 1]
    root = root_of(forging.table({"t": "timestamp"}, [times], [[1, 2]]))
    names = [shown("timestamp", time)[:width] for time in [*times, 1, 2] if time is not None]
    assert ls(root, f"by/{period}") == [*sorted(set(names)), "%null"]
    assert [count(root, f"by/{period}/{name}") for name in names] == [names.count(name) for name in names]


@pytest.mark.parametrize("column", ["srcip", "country", "hour"])
def test_a_listed_view_is_the_one_that_its_name_gives(column):
    folder = find(root_of(FLOWS.data), f"by/{column}")
    counts = {name: int(read(view, "count")) for name, view in folder.entries()}
    assert counts == {name: count(folder, name) for name in counts}
    assert sum(counts.values()) == len(FLOWS.rows)


def test_a_table_with_no_timestamp_has_no_days():
    root = root_of(forging.table({"n": "uint"}, [[1]]))
    assert ls(root, "by") == ["n"]
    assert json.loads(read(root, "info.json"))["first_time"] is None


def test_views_nest_and_any_column_works_by_name():
    root, first = root_of(FLOWS.data), FLOWS.rows[0]
    rows = [row for row in FLOWS.rows if row["country"] == b"DE" and 20 <= row["dstport"] <= 25]
    view = "by/country/DE/where/dstport=20..25"
    assert read(root, f"{view}/rows.csv") == csv_of(FLOWS.types, rows)
    assert read(root, f"{view}/columns/srcip/counts.tsv") == counts_of("ip", [row["srcip"] for row in rows])
    assert ls(root, f"{view}/by/dstport") == sorted({str(row["dstport"]) for row in rows})
    assert "timestamp" not in ls(root, "by")
    assert count(root, f"by/timestamp/{shown('timestamp', first['timestamp'])}") == 1
    assert read(root, "by/country/Atlantis/rows.csv") == csv_of(FLOWS.types, [])


ADDRESSES = forging.table(
    {"a": "ip"}, [[*map(forging.address, ["10.0.0.0", "10.1.0.0", "11.0.0.1", "2001:db8::1"])]]
)


@pytest.mark.parametrize(
    ("path", "rows"),
    {
        "where/a=10.0.0.0": 1,
        "where/a=10.0.0.0/8": 2,
        "where/a=10.0.0.0%2F8": 2,
        "where/a='10.0.0.0/8'": 2,
        "where/a=2001:db8::/32": 1,
        "where/a=10.0.0.0/8 and a!=10.0.0.0/16": 1,
        "where/ip in (10.0.0.0/8,11.0.0.0/8)": 3,
        "where/not (a=10.0.0.0/7)": 1,
        "where/a=10.0.0.0/8/where/a>10.0.0.0": 1,
        "by/a/10.0.0.0/8": 2,
    }.items(),
)
def test_a_number_after_an_address_is_its_prefix_length(path, rows):
    assert count(root_of(ADDRESSES), path) == rows


@pytest.mark.parametrize(
    ("path", "message"),
    {
        "where/b=1": "no column 'b'",
        "where/a=": "write a slash as %2F",
        "where/a=10.0.0.0/33": "not an IP address",
        "where/a in (10.0.0.0": r"expected '\)'",
        "by/a/ten": "not an IP address",
    }.items(),
)
def test_a_bad_question_is_an_error_with_a_reason(path, message):
    with pytest.raises(InvalidInput, match=message):
        count(root_of(ADDRESSES), path)


@pytest.mark.parametrize("name", [".hidden", ".git", ".Trash-1000", "HEAD", "autorun.inf", "desktop.ini"])
def test_what_file_managers_and_prompts_look_for_is_simply_missing(name):
    root = root_of(FLOWS.data)
    for folder in ("where", "by", "by/country", "by/srcip", "by/day", "where/ip in (10.0.0.0", "by/asn/1"):
        assert find(root, f"{folder}/{name}") is None


AWKWARD = [
    b"",
    b".",
    b"..",
    b".git",
    b"HEAD",
    b"%null",
    b"%empty",
    b"a/b",
    b"%2F",
    b"\0\n",
    b"\xff",
    b"count",
]


@given(
    st.sets(st.sampled_from(AWKWARD) | st.binary(max_size=3), min_size=1), st.sampled_from([0, 84, 254, 300])
)
def test_every_value_and_column_has_a_name_of_its_own_that_leads_back_to_it(values, padding):
    values = sorted(value + b"x" * padding for value in values)
    column = [value for number, value in enumerate(values, 1) for _ in range(number)]
    root = root_of(forging.table({values[0].decode(errors="surrogateescape"): "string"}, [column]))
    (folder,) = ls(root, "columns")
    names = ls(root, f"by/{folder}")
    assert all(
        name.isprintable() and 0 < len(name.encode()) <= 255 and name[0] != "." for name in [folder, *names]
    )
    assert [count(root, f"by/{folder}/{name}") for name in names] == list(range(1, len(values) + 1))


def test_listed_names_are_percent_encoded():
    root = root_of(forging.table({"v": "string"}, [[b"", b"..", b"/a b", b"100%", "é\n".encode(), None]]))
    assert ls(root, "by/v") == ["%empty", "%2E%2E", "%2Fa b", "100%25", "é%0A", "%null"]


def test_a_column_of_too_many_values_is_not_listed_in_part(monkeypatch):
    monkeypatch.setattr(folders, "MAX_LISTED_VALUES", 100)
    with pytest.raises(LimitExceeded, match="too many values to list"):
        ls(root_of(FLOWS.data), "by/srcport")


@each_sample
def test_the_examples_in_the_readme_work_and_find_rows(sample):
    root = root_of(sample.data)
    examples = (
        read(root, "README.txt").decode().partition("Examples\n\n")[2].partition("\n\n")[0].splitlines()
    )
    assert len(examples) >= (5 if sample.rows else 2)
    for command, path in map(shlex.split, examples):
        result = ls(root, path) if command == "ls" else read(root, path).splitlines()
        assert not sample.rows or (result not in ([], [b"0"]) and len(result) > path.endswith(".csv")), path


def test_a_walk_of_the_tree_comes_to_an_end():
    root = root_of(forging.table({"t": "timestamp", "v": "enum"}, [[0, 1], [b"a", b"b"]]))
    assert len(list(walk(root))) == 5 + 2 * 3 + (2 + 2 + 1 + 1) * 3 + 3 + 1


def test_a_listing_decodes_only_what_its_names_need():
    file = Watched(FLOWS.data)
    root = root_of(file)
    for path in (None, "columns", "columns/asn", "where/dstport=22", "by/country/DE"):
        for _, node in (find(root, path) if path else root).entries():
            assert isinstance(node, Directory) or node.known_size() in (None, len("6000\n"))
    assert read(root, "count") == b"6000\n"
    assert b"a table of 6,000 rows. Ask it questions by naming paths.\n" in read(root, "README.txt")
    assert json.loads(read(root, "info.json"))["segments"] == 4
    assert file.chunks == file.indexes == set()
    ls(root, "by/country")
    assert {column for _, column in file.chunks} == {"country"}


def test_a_size_is_worked_out_once_however_small_the_cache():
    file = Watched(FLOWS.data)
    root = root_of(file, cache=Cache(1))
    paths = ["rows.csv", "rows.jsonl", "where/dstport=22/count", "columns/asn/counts.tsv"]
    sizes = [find(root, path).size() for path in paths]
    file.forget()
    assert [find(root, path).size() for path in paths] == sizes
    assert file.chunks == set()


def test_slow_work_leaves_the_event_loop_and_a_repeated_read_does_not():
    file = Watched(HONEYPOT.data)
    root = root_of(file)
    files = [node for _, node in find(root, "where/dstport=22").entries()] + list(walk(find(root, "columns")))
    for work in [*(node.size for node in files), *(node.open for node in files), lambda: ls(root, "by")]:
        with hurried(), pytest.raises(WouldBlock):
            work()
    assert file.chunks == file.indexes == set()
    source = root.lookup("rows.csv").open()
    start = source.read_at(0, 4096)
    with hurried():
        assert (source.read_at(0, 4096), root.lookup("rows.csv").size()) == (start, source.size)


def test_a_grown_file_goes_on_from_the_rows_that_it_had():
    old = root_of(WEB.data[:30000])
    reader = old.lookup("rows.csv").open()
    assert count(old, "where/status=200") == sum(row["status"] == 200 for row in WEB.rows[:800])
    read(old, "columns/status/counts.tsv")
    file = Watched(WEB.data)
    new = old.successor(file)
    assert read(new, "rows.csv") == csv_of(WEB.types, WEB.rows)
    assert {segment for segment, _ in file.chunks} == {2, 3, 4, 5}
    assert count(new, "where/status=200") == sum(row["status"] == 200 for row in WEB.rows)
    assert read(new, "columns/status/counts.tsv") == counts_of("uint", [row["status"] for row in WEB.rows])
    assert whole(reader) == read(old, "rows.csv") == csv_of(WEB.types, WEB.rows[:800])
    assert [json.loads(read(root, "info.json"))["recovered"] for root in (old, new)] == [True, False]
    assert [name for name, node in find(new, "where/status=200").entries() if node.grows] == [
        "rows.csv",
        "rows.jsonl",
    ]
    assert new.successor(BytesSource(FLOWS.data)) is None


def test_the_user_is_told_of_a_recovery():
    warnings = []
    root_of(FLOWS.data, warn=warnings.append)
    root_of(SAMPLES["honeypot-cut"].data, warn=warnings.append)
    (warning,) = warnings
    assert "1,400 rows of its last checkpoint, without the last 8,517 bytes" in warning


def test_a_table_is_read_without_the_slowest_imports():
    code = """if True:
        import sys
        from formats import FileSource
        from sixfs.views import ntcf, protocol
        view = ntcf.view(FileSource(sys.argv[1]), protocol.Context()).lookup("where").lookup("country~D")
        view.lookup("rows.csv").open().read_at(0, 999)
        view.lookup("columns").lookup("srcip").lookup("counts.tsv").size()
        view.lookup("columns").lookup("srcip").lookup("avg").lookup("bytes.tsv").size()
        view.lookup("report").lookup("index.html").size()
        print(sorted({"pandas", "pyarrow.compute", "numpy.ma"} & set(sys.modules)))
    """
    assert run(sys.executable, "-c", code, FLOWS.path, cwd=ROOT).stdout == b"[]\n"


def test_sums_are_there_by_name_in_a_table_and_in_a_view():
    root, sums = root_of(FLOWS.data), Counter()
    for row in FLOWS.rows:
        sums[row["srcip"]] += row["bytes"] * (row["dstport"] == 22)
    ordered = sorted((-total, address) for address, total in sums.items() if total)
    expected = "".join(f"{-total}\t{shown('ip', address)}\n" for total, address in ordered)
    assert read(root, "where/dstport=22/columns/srcip/sum/bytes.tsv").decode() == expected
    assert ls(root, "columns/srcip/sum") == [
        f"{n}.tsv" for n in ("srcport", "dstport", "asn", "bytes", "packets")
    ]
    assert len(ls(root, "columns/srcip/distinct")) == len(FLOWS.types)
    assert find(root, "columns/srcip/sum/bytes") is find(root, "columns/srcip/median") is None
    with pytest.raises(InvalidInput, match="needs numbers"):
        find(root, "columns/srcip/avg/dstip.tsv")


def test_totals_of_any_size_and_sign_have_their_exact_length_and_text_keeps_its_guard():
    columns = [[b"=a", b"=a", b"b", b"c"], [(1 << 64) - 1] * 2 + [1, None], [b"-0.50", b"-1", b"1e2", None]]
    root = root_of(forging.table({"k": "string", "n": "uint", "d": "string"}, columns))
    assert read(root, "columns/k/sum/n.tsv") == b"36893488147419103230\t'=a\n1\tb\n0\tc\n"
    assert read(root, "columns/k/sum/d.tsv") == b"100\tb\n0\tc\n-1.5\t'=a\n"
    assert read(root, "columns/k/avg/d.tsv") == b"100\tb\n-0.75\t'=a\n\tc\n"
    assert read(root, "columns/n/min/k.tsv") == b"c\t\nb\t1\n'=a\t18446744073709551615\n"


def test_a_timeline_has_the_names_of_the_views_and_the_empty_steps():
    minute, warnings = 60 * 10**9, []
    root = root_of(
        forging.table({"t": "timestamp"}, [[2 * minute, -1, None, 2 * minute]]), warn=warnings.append
    )
    lines = [line.split("\t") for line in read(root, "timeline/minute.tsv").decode().splitlines()]
    assert lines[:2] == [["1", "1969-12-31T23:59"], ["0", "1970-01-01T00:00"]]
    assert (
        [count(root, f"by/minute/{time}") for _, time in lines] == [int(n) for n, _ in lines] == [1, 0, 0, 2]
    )
    assert read(root, "timeline/day.tsv") == b"1\t1969-12-31\n2\t1970-01-01\n"
    assert warnings[0] == "the timeline leaves out 1 row with no time"


def test_a_timeline_far_longer_than_its_table_is_not_listed():
    root = root_of(forging.table({"t": "timestamp"}, [[0, 400 * 86400 * 10**9]]))
    assert ls(root, "timeline") == ["day.tsv", "hour.tsv"]
    assert find(root, "timeline/minute.tsv").size() == len("0\t1970-01-01T00:00\n") * (400 * 1440 + 1)
    assert "timeline" not in ls(root_of(forging.table({"n": "uint"}, [[1]])))


def test_a_real_column_keeps_one_of_the_newer_names():
    root = root_of(forging.table({"t": "timestamp", "minute": "uint", "sum": "uint"}, [[0], [7], [8]]))
    assert ls(root, "by/minute") == ["7"] and read(root, "columns/sum/sum/minute.tsv") == b"7\t8\n"
