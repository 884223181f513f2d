import json

import pytest

from formats.ntcf.logs import LogError, log
from formats.ntcf.logs.kinds import json_documents
from tests.formats.ntcf.logs.reading import LOGS, read

RECORDS = json.loads((LOGS / "cloudtrail.json").read_text())["Records"]
LINES = "\n".join(json.dumps(record, ensure_ascii=False) for record in RECORDS)
DOCUMENTS = {
    "an array": json.dumps(RECORDS),
    "an array over lines": json.dumps(RECORDS, indent=2),
    "arrays in a row": "".join(json.dumps([record]) for record in RECORDS),
    "an object around it": json.dumps({"Records": RECORDS}),
    "under any name": json.dumps({"trail": RECORDS}, indent=1),
    "further in": json.dumps({"hits": {"hits": RECORDS}}),
    "files joined by cat": "".join(json.dumps({"Records": some}) for some in ([], RECORDS[:1], RECORDS[1:])),
    "one a line": "\n".join(json.dumps({"records": [record]}) for record in RECORDS),
    "what jq prints": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "objects with nothing between": "".join(map(json.dumps, RECORDS)),
}


@pytest.mark.parametrize("form", DOCUMENTS)
def test_a_list_of_records_gives_the_table_of_their_lines(form, small_blocks):
    assert read(DOCUMENTS[form]) == read(LINES)


def test_a_list_is_known_by_the_start_of_a_long_document(monkeypatch, small_blocks):
    monkeypatch.setattr(log, "START_SIZE", 300)
    assert read(json.dumps({"trail": RECORDS * 9})).columns["readOnly"] == [None, True] * 9


def test_records_of_many_shapes_on_one_line_keep_their_order():
    records = [{"n": n} | ({f"key{n}": 1} if n % 2 else {}) for n in range(100)]
    assert read(json.dumps(records)).columns["n"] == list(range(100))


def test_the_other_members_of_the_object_go_into_each_row():
    text = "\n".join(json.dumps({"group": n, "logEvents": [{"ts": 0, "n": 7}, {}], "n": "x"}) for n in (1, 2))
    columns = read(text).columns
    assert (columns["group"], columns["n"], columns["n_2"]) == ([1, 1, 2, 2], ["7", "x"] * 2, ["x", None] * 2)


def test_members_that_come_too_late_for_the_first_rows_are_left_out_and_told(monkeypatch):
    monkeypatch.setattr(json_documents, "MAX_LINE_SIZE", 20)
    result = read(json.dumps({"before": 1, "value": [{"n": n} for n in range(9)], "after": 2}))
    assert result.columns == {"n": list(range(9)), "before": [1] * 9}
    assert result.notes == ["the log: after, beside the list of records, was left out"]


@pytest.mark.parametrize(
    "text",
    ['{"ts":1718287209,"answers":[{"ttl":1},{"ttl":2}]}', '{"id":1,"items":[{"n":1},{"n":2}]}\n' * 2],
)
def test_a_record_that_has_a_list_stays_one_row(text):
    assert {len(values) for values in read(text).columns.values()} == {len(text.splitlines())}


def test_a_document_that_is_cut_short_says_so_and_can_give_its_whole_records():
    text = json.dumps({"Records": RECORDS}, indent=1)[:-30]
    with pytest.raises(LogError, match=r"line \d+: the JSON is cut short"):
        read(text)
    assert read(text, skip_bad=True).columns["sourceIPAddress"] == ["203.0.113.5"]


def test_broken_syntax_cannot_be_skipped_since_the_rest_would_be_lost():
    with pytest.raises(LogError, match="line 3: is not JSON: expecting ,"):
        read('[\n{"n":1}\n{"n":2},\n{"n":3}]', skip_bad=True)


def test_an_element_that_is_no_object_is_a_bad_line():
    with pytest.raises(LogError, match="line 2: is not one whole JSON object"):
        read('[{"n":1},\n7,\n{"n":3}]')
