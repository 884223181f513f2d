import pytest

from formats import BytesSource, Damaged, Unsupported, ntcf
from formats.ntcf import footer
from formats.ntcf.outline import Outline
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import Forge, sealed, uvarint
from tests.formats.ntcf.samples import WEB, json_rows, shown_rows


def opened(data):
    return ntcf.open(BytesSource(data))


def patched(data, offset, new):
    return data[:offset] + new + data[offset + len(new) :]


GOOD = forging.table({"n": "uint"}, [[1, 2, 3]])


@pytest.mark.parametrize(
    ("data", "error", "message"),
    [
        (b"", Damaged, "empty"),
        (b"PAR1" + GOOD[4:], Damaged, "not an NTCF file"),
        (GOOD[:20], Damaged, "header runs past the end"),
        (forging.header(version=2) + GOOD[36:], Unsupported, "version 2"),
        (forging.header(version=0) + GOOD[36:], Unsupported, "version 0"),
        (patched(GOOD, 9, b"\1"), Damaged, "header fails its checksum"),
        (GOOD[:36], Damaged, "no checkpoint"),
        (GOOD[:-1] + b"G", Damaged, "no checkpoint"),
        (patched(GOOD, len(GOOD) - 20, b"\xff"), Damaged, "no checkpoint"),
        (forging.header() + sealed(GOOD)[len(GOOD) :], Damaged, "no checkpoint"),
        (Forge({"n": 7}).checkpoint(), Unsupported, "'n' has the unknown type 7"),
        (Forge({}).checkpoint(), Damaged, "no columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_header_or_trailer_is_refused(data, error, message):
    with pytest.raises(error, match=message):
        opened(data)


def test_unknown_header_flags_are_ignored():
    assert opened(forging.header(flags=0x8001) + GOOD[36:]).count() == 3


# The places in a directory entry of a segment with fewer than 128 rows.
OFFSET, LENGTH, ROWS, COLUMNS, CHUNK_OFFSET, CHUNK_LENGTH, INDEX_LENGTH, NON_NULL = (
    0,
    8,
    16,
    33,
    34,
    42,
    58,
    67,
)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({COLUMNS: b"\2"}, "number of columns"),
        ({ROWS: b"\4"}, "do not add up"),
        ({NON_NULL: b"\4"}, "more values than"),
        ({CHUNK_OFFSET: b"\xff" * 8}, "chunk lies outside"),
        ({CHUNK_LENGTH: b"\xff" * 8}, "chunk lies outside"),
        ({INDEX_LENGTH: b"\1"}, "index lies outside"),
        ({INDEX_LENGTH - 8: b"\x24", INDEX_LENGTH: b"\1"}, "chunks of a segment overlap"),
        ({OFFSET: b"\x20", CHUNK_OFFSET: b"\x20"}, "overlaps the header"),
        ({LENGTH: b"\xff" * 8}, "past the start of the footer"),
    ],
)
def test_a_directory_that_breaks_the_rules_is_refused(changes, message):
    forge = Forge({"n": "uint"}).add([1, 2, 3])
    for offset, new in changes.items():
        forge.directory[0] = patched(forge.directory[0], offset, new)
    with pytest.raises(Damaged, match=message):
        opened(forge.checkpoint())


def test_a_segment_cannot_be_listed_twice():
    forge = Forge({"n": "uint"}).add([1, 2, 3])
    forge.directory *= 2
    forge.rows *= 2
    with pytest.raises(Damaged, match="another segment"):
        opened(forge.checkpoint())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda body: body + b"\0", "left over"),
        (lambda body: body[:-1], "cut short"),
        (lambda body: body[:4] + uvarint(1 << 64) + body[5:], "more than 64 bits"),
    ],
)
def test_a_footer_must_be_exactly_its_fields(change, message):
    forge = Forge({"n": "uint"}).add([1, 2, 3])
    with pytest.raises(Damaged, match=message):
        opened(forge.checkpoint(change(forge.body())))


def test_any_column_names_get_distinct_legible_labels():
    names = ["a", "a", "a (2)", "", "\udcff", "a"]
    table = opened(forging.table([(name, "uint") for name in names], [[n] for n in range(6)]))
    labels = ["a", "a (2)", "a (2) (2)", "column4", "\\xff", "a (3)"]
    assert json_rows(table) == [dict(zip(labels, range(6), strict=True))]


@pytest.mark.parametrize(
    ("size", "rows"), [(18759, 800), (18760, 800), (39139, 800), (39140, 1600), (60972, 1600), (64093, 2400)]
)
def test_a_cut_file_has_the_rows_of_its_last_checkpoint(size, rows):
    table = opened(WEB.data[:size])
    assert table.recovered == (size not in WEB.manifest["intact_footer_ends"])
    assert json_rows(table) == shown_rows(WEB.types, WEB.rows[:rows])


def test_a_checkpoint_is_found_wherever_the_reads_of_the_scan_divide_it(monkeypatch):
    monkeypatch.setattr(footer, "CHUNK_SIZE", 32)
    assert [opened(GOOD + bytes(extra)).count() for extra in range(100)] == [3] * 100


def test_a_repeated_checkpoint_is_recovered():
    assert opened(WEB.data + b"unfinished").count() == 2400


@pytest.mark.parametrize(
    "body", [Forge({"n": "string"}).body(), bytes(range(100, 150))], ids=["empty", "junk"]
)
def test_a_value_that_looks_like_a_footer_does_not_hide_the_rows_before_it(body):
    forge = Forge({"password": "string"}).add([b"admin", b"root"])
    forge.checkpoint()
    forge.add(
        [sealed(body), b"more"],
    )
    assert json_rows(opened(bytes(forge.data))) == [{"password": "admin"}, {"password": "root"}]


def test_an_only_checkpoint_that_is_unusable_gives_its_own_reason():
    with pytest.raises(Unsupported, match="unknown type"):
        opened(Forge({"n": 9}).checkpoint() + b"unfinished")


def test_the_time_range_is_true_across_1970():
    data = forging.table({"t": "timestamp"}, [[5, -(10**9), None, -3]], [[10**9]])
    info = ntcf.info(BytesSource(data))
    assert info["first_time"] == "1969-12-31T23:59:59.000000000Z"
    assert info["last_time"] == "1970-01-01T00:00:01.000000000Z"


def test_a_successor_is_the_same_file_with_more_added():
    def outline(*segments, created=0, type="uint"):
        forge = Forge({"n": type}, created)
        for segment in segments:
            forge.add(segment)
        return Outline(BytesSource(forge.checkpoint()))

    first = outline([1, 2])
    assert first.successor(outline([1, 2], created=1).source) is None
    assert first.successor(outline([1, 2], type="port").source) is None
    assert first.successor(outline([1, 3], [4]).source) is None
    assert first.successor(outline().source) is None
    assert first.successor(outline([1, 2], [4]).source).footer.rows == 3
    assert first.successor(outline([1, 2], [5]).source) is None, (
        "it would find the other branch's cached rows"
    )
