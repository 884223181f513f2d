import errno
import os
import shutil

import pytest

from formats import BytesSource, Damaged, InvalidInput, LimitExceeded, ntcf
from formats.ntcf.many import catalog
from tests.formats.ntcf import forging
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import FLOWS, HONEYPOT, SAMPLES, WEB, Watched, json_rows, shown_rows


def column(view, name):
    return view.batches([name]).read_all()[name].to_pylist()


def united(**tables):
    return ntcf.open_all({name: BytesSource(forging.table(*table)) for name, table in tables.items()})


def test_a_folders_rows_come_file_by_file_in_order_of_time(tmp_path):
    rows = days.week(tmp_path)
    with ntcf.open_all(tmp_path) as tables:
        assert tables.schema.labels == tuple(days.TYPES)
        assert column(tables, "bytes") == [size for _, _, size in rows]
        assert column(tables.where("bytes in (0, 4005)"), "_file") == ["sat.ntcf", "later/still/wed.ntcf"]
        assert tables.where("_file~later/").count() == 18


def test_hidden_files_the_trash_and_symlinks_are_not_counted(tmp_path):
    for name in ("a.NTCF", ".b.ntcf", ".Trash-0/files/c.ntcf", "lost+found/d.ntcf", "e.ntcf.bak"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(days.day(0))
    (tmp_path / "latest.ntcf").symlink_to("a.NTCF")
    (tmp_path / "loop").symlink_to(".")
    assert set(column(ntcf.open_all(tmp_path), "_file")) == {"a.NTCF"}


def test_the_reference_programs_files_of_three_schemas_are_one_table():
    tables = ntcf.open_all([sample.path for sample in (FLOWS, HONEYPOT, WEB, SAMPLES["empty"])])
    assert set(tables.schema.labels) == {*FLOWS.types, *HONEYPOT.types, *WEB.types}
    for sample in (FLOWS, HONEYPOT, WEB):
        nulls = dict.fromkeys(tables.schema.labels)
        expected = [nulls | row for row in shown_rows(sample.types, sample.rows)]
        assert json_rows(tables.where(f"_file='{sample.path}'")) == expected
    address = HONEYPOT.rows[7]["srcip"]
    rows = [row for sample in (FLOWS, HONEYPOT, WEB) for row in sample.rows if row["srcip"] == address]
    assert tables.where(f"ip={shown_rows({'srcip': 'ip'}, rows)[0]['srcip']}").count() >= len(rows) > 0


def test_a_column_with_no_value_in_a_file_does_not_make_it_text():
    tables = united(
        a=({"severity": "string"}, [forging.chunk([None], forging.RAW)]),
        b=({"severity": "uint"}, [[3]]),
        c=({"severity": "ip"},),
    )
    assert tables.schema.columns[0].type is ntcf.Type.UINT
    assert column(tables, "severity") == [None, 3]


def test_types_that_differ_are_text_and_still_compare_and_add_up_by_value():
    tables = united(a=({"took": "uint"}, [[9, 120]]), b=({"Took": "string"}, [[b"7.5", b"-1"]]))
    assert column(tables.where("took>8"), "took") == ["9", "120"]
    assert column(tables.where("not took>8"), "took") == ["7.5", "-1"]
    assert str(tables.totals("sum", "took").read_all()[0][0]) == "135.5"


def test_a_real_column_keeps_the_name_file():
    assert column(united(a=({"_file": "string"}, [[b"mine"]])), "_file") == ["mine"]


def test_a_question_about_one_day_reads_only_that_days_chunks():
    files = {str(number): Watched(days.day(number)) for number in range(30)}
    view = ntcf.open_all(files).where("timestamp=2024-06-05")
    assert view.totals("sum", "bytes", by="srcip").read_all()[0].to_pylist() == [8007, 8005, 8003]
    assert {name: file.chunks for name, file in files.items() if file.chunks} == {
        "4": {(0, "srcip"), (0, "bytes")}
    }


def test_a_filter_on_a_widened_column_still_uses_each_files_index():
    flows, other = Watched(FLOWS.data), BytesSource(forging.table({"srcip": "string"}, [[b"a host"]]))
    assert ntcf.open_all({"flows": flows, "other": other}).where("srcip=100.64.1.1").count() == 0
    assert not flows.chunks


def test_a_damaged_file_fails_by_name(tmp_path):
    days.week(tmp_path)
    path, data = tmp_path / "later/tue.ntcf", days.day(3)
    path.write_bytes(data[:60] + b"?" + data[61:])
    tables = ntcf.open_all(tmp_path)
    with pytest.raises(Damaged, match=r"later/tue.ntcf: segment 0, column timestamp: .* checksum"):
        column(tables, "timestamp")
    assert len(column(tables.where("timestamp=2024-06-01"), "timestamp")) == 6
    path.write_bytes(data[:-20])
    with pytest.raises(Damaged, match=r"later/tue\.ntcf: the footer is missing"):
        ntcf.open_all(tmp_path)


def test_unfinished_files_are_noted_and_one_that_has_just_been_started_is_no_error(tmp_path):
    shutil.copy(SAMPLES["honeypot-cut"].path, tmp_path / "cut.ntcf")
    (tmp_path / "new.ntcf").write_bytes(forging.header())
    tables = ntcf.open_all(tmp_path)
    cut, new = tables.notes()
    assert "cut.ntcf: the file is unfinished" in cut and "new.ntcf: the file has a header, but no rows" in new
    assert tables.count() == 1400


def test_a_file_may_grow_while_it_is_open_but_not_be_replaced(tmp_path):
    forge = forging.Forge(days.TYPES).add(*days.segment(days.rows_of(0)))
    (path := tmp_path / "a.ntcf").write_bytes(forge.checkpoint())
    first, second = ntcf.open_all(tmp_path), ntcf.open_all(tmp_path)
    path.write_bytes(forge.add(*days.segment(days.rows_of(1))).checkpoint())
    assert column(first, "bytes") == list(range(6))
    path.write_bytes(days.day(0, 60))
    with pytest.raises(OSError, match=r"a\.ntcf: the file was changed or replaced") as caught:
        column(second, "bytes")
    assert caught.value.errno == errno.ESTALE


def test_no_descriptor_stays_open(tmp_path):
    days.week(tmp_path)
    before = os.listdir("/proc/self/fd")
    tables = ntcf.open_all(tmp_path)
    assert len(column(tables, "srcip")) == 42
    assert len(os.listdir("/proc/self/fd")) <= len(before)


def test_nothing_to_open_and_too_much_are_errors(tmp_path, monkeypatch):
    with pytest.raises(InvalidInput, match="no table"):
        ntcf.open_all(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"gone\.ntcf"):
        ntcf.open_all([tmp_path / "gone.ntcf"])
    days.week(tmp_path)
    monkeypatch.setattr(catalog, "MAX_SIZE", 5000)
    with pytest.raises(LimitExceeded, match="footers of the first 3 files are over the limit"):
        ntcf.open_all(tmp_path)
