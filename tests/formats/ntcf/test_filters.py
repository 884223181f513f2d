import pytest

from formats import BytesSource, InvalidInput, ntcf
from formats.ntcf.filtering import filters
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import address
from tests.formats.ntcf.samples import FLOWS, SAMPLES

NOON = 1717243200 * 10**9  # 2024-06-01T12:00Z
HOUR = 3600 * 10**9
COLUMNS = {
    "row": ("uint", [0, 1, 2, 3, 4]),
    "t": ("timestamp", [NOON, NOON + HOUR - 1, NOON + 12 * HOUR, -1, None]),
    "src": ("ip", [*map(address, ["10.0.0.1", "10.255.0.0", "11.0.0.0", "2001:db8::"]), None]),
    "dst": ("ip", [*map(address, ["1.1.1.1", "1.1.1.1", "10.0.0.1", "::1", "1.1.1.1"])]),
    "sport": ("port", [22, 80, 443, 0, None]),
    "dport": ("port", [80, 22, 65535, 25, 22]),
    "n": ("uint", [0, 1 << 63, (1 << 64) - 1, 7, None]),
    "user name": ("string", [b"root", b"", b"it's", b"\xff\n", None]),
    "path": ("enum", [b"/a/../b", "größe".encode(), b"null", b"and", b"\\x00"]),
    "ok": ("bool", [1, 0, 1, None, 0]),
}
TABLE = forging.table({name: type for name, (type, _) in COLUMNS.items()}, [v for _, v in COLUMNS.values()])


def rows_where(text):
    view = ntcf.open(BytesSource(TABLE)).where(text)
    return "".join(map(str, view.batches(["row"]).read_all()["row"].to_pylist()))


@pytest.mark.parametrize(
    ("text", "rows"),
    {
        "sport=22": "0",
        "sport == 22": "0",
        "sport!=22": "123",
        "sport<>22": "123",
        "sport<80": "03",
        "sport<=80": "013",
        "sport>80": "2",
        "sport>=80": "12",
        "sport<0": "",
        "sport=22..80": "01",
        "sport = 22 .. 80": "01",
        "sport!=22..80": "23",
        "sport in (0, 80..443)": "123",
        "sport not in (0,22)": "12",
        "sport='22'": "0",
        "sport is null": "4",
        "sport IS NOT NULL": "0123",
        "not sport=22": "123",
        "not (sport=22 or dport=22)": "23",
        "not (sport=22 and dport=80)": "1234",
        "not not sport=22": "0",
        "sport=22 or sport=80 and dport=25": "0",
        "(sport=22 OR sport=80) And dport=22": "1",
        "not(sport=22)and(dport=22)": "1",
        "SPort=22": "0",
        "\ufeff sport\u00a0=\t22\r\n": "0",
        "port=22": "014",
        "port!=22": "23",
        "ip=10.0.0.1": "02",
        "ip is null": "4",
        "src=10.0.0.0/8": "01",
        "src=10.9.9.9/8": "01",
        "src=0.0.0.0/0": "012",
        "src>10.0.0.0/8": "23",
        "src=10.0.0.2..11.0.0.0": "12",
        "src=::ffff:10.0.0.1": "0",
        "src=2001:DB8:0::0": "3",
        "src in (2001:db8::/32,11.0.0.0)": "23",
        "n=9223372036854775808": "1",
        "n>9223372036854775807": "12",
        "n>18446744073709551615": "",
        "n>6.5": "123",
        "n<=-1": "",
        "n>-1": "0123",
        "n<1e30": "0123",
        "n=-3..7.5": "03",
        "n=0.2..0.8": "",
        "sport has 22": "0",
        "t<now": "0123",
        "t>=yesterday": "",
        "t=2024": "012",
        "t=2024-06": "012",
        "t=2024-06-01": "01",
        "t=2024-06-01T12": "01",
        "t=2024-06-01 12:59": "1",
        "t=2024-06-01t12:59:59.9z": "1",
        "t=2024-06-01T12:00:00.000000001Z": "",
        "t=2024-06-01T14+02:00": "01",
        "t=2024-06-01T07:00-0500": "0",
        "t=2024-06-01-05:00": "012",
        "t>2024-06-01": "2",
        "t<=2024-06-01": "013",
        "t<1970": "3",
        "t=1969-12": "3",
        "t=1677..2262": "0123",
        "t=1969-12-31..2024-06-01T12:00": "03",
        '"user name"=root': "0",
        '"user name"=ROOT': "",
        "\"user name\"=''": "1",
        "\"user name\"='it''s'": "2",
        '"user name"="it\'s"': "2",
        '"user name"=\\xff\\x0a': "3",
        '"user name"~\udcff': "3",
        '"user name"~t': "02",
        'not "user name"~t': "13",
        "\"user name\"~''": "0123",
        '"user name">=root': "03",
        '"user name" icontains OO': "0",
        "path icontains 'GRÖ'": "1",
        "path not icontains .": "1234",
        "path matches '^.{5}$'": "1",
        r"path matches '\.\./|^nu'": "02",
        r'"user name" matches ^\\xff': "3",
        "path~..": "0",
        "path='/a/../b'": "0",
        "path=größe": "1",
        "path='null'": "2",
        "path=and and row=3": "3",
        "path=\\x00": "4",
        "path=a..h": "13",
        "ok=true": "02",
        "ok!=TRUE": "14",
        "ok=0": "14",
    }.items(),
)
def test_a_filter_selects_these_rows(text, rows):
    assert rows_where(text) == rows


@pytest.mark.parametrize(
    ("text", "message"),
    {
        "": "expected a column at the end",
        "sport": "expected one of = !=",
        "sport=": "expected a value",
        "sport=22 dport=80": "expected 'and', 'or' or the end at character 10",
        "sport=22,80": "expected 'and', 'or' or the end",
        "sport=22 && dport=80": "expected 'and', 'or' or the end",
        "sport=22&dport=80": "join tests with 'and'",
        "sport=>22": "plain 'quotes'",
        "(sport=22": r"expected '\)'",
        "sport in ()": "expected a value",
        "sport in 22": r"expected '\('",
        "sport is 22": "expected 'null'",
        "sport=null": "write 'is null'",
        "sprot=22": "no column 'sprot'; did you mean 'sport'",
        "sport=ssh": "sport: 'ssh' is not a whole number",
        "sport=65536": "not a port",
        "sport=80..22": "ends before it starts",
        "sport<22..80": "expected 'and'",
        "sport~2": "~ searches text",
        "src~10.": "a prefix such as",
        "n matches 1": "matches searches text",
        "path matches '(a'": "is not an RE2 expression: missing",
        "path not = a": "expected one of in has",
        "path=2.5..1": "ends before it starts",
        "path=1...5": "a range or one value",
        "t>now-1M": "not a time",
        "t>now-999999999w": "outside the years",
        "n=-1": "not a whole number",
        "n=1.000": "not a whole number",
        "n=１": "plain digits",
        "n=18446744073709551616": "not a whole number",
        "src=10.0.0": "not an IP address",
        "src=010.0.0.1": "not an IP address",
        "src=10.0.0.0/33": "not an IP address",
        "src=fe80::1%eth0": "not an IP address",
        "t=2024-02-30": "not a time",
        "t=01/06/2024": "not a time",
        "t=1717243200": "not a time",
        "t=2024-06-01-05": "not a time",
        "t=9999": "not a time",
        "t=1500": "outside the years",
        "ok=maybe": "neither true nor false",
        "path='open": "never closed",
        "path=‘and’": "plain 'quotes'",
        "path~“and”": "plain 'quotes'",
        "path=and;": "plain 'quotes'",
        "path=/a/../b": "a range or one value",
        "path=\ud800": "not valid Unicode",
    }.items(),
    ids=ascii,
)
def test_a_bad_filter_is_an_error_and_never_an_empty_result(text, message):
    with pytest.raises(InvalidInput, match=message):
        ntcf.open(BytesSource(TABLE)).where(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(" * 50_000 + "n=1", "nested deeper"),
        ("not " * 30_000 + "n=1", "nested deeper"),
        (" or ".join(["n=1"] * (filters.MAX_TESTS + 1)), "more tests"),
        ("n=1" + " " * filters.MAX_LENGTH, "characters, over the limit"),
    ],
    ids=range(4),
)
def test_a_filter_past_a_limit_is_refused_by_name(text, message):
    with pytest.raises(InvalidInput, match=message):
        rows_where(text)


def test_a_list_may_hold_thousands_of_addresses():
    listed = ",".join(f"10.0.{n // 256}.{n % 256}" for n in range(8000))
    assert rows_where(f"ip in ({listed})") == "02"


def test_a_column_named_port_is_that_column():
    table = ntcf.open(BytesSource(forging.table({"port": "port", "other": "port"}, [[1, 2], [2, 1]])))
    assert table.where("port=1").count() == 1


def test_ip_needs_a_column_of_that_type():
    with pytest.raises(InvalidInput, match="no column of type ip"):
        SAMPLES["roaring-containers"].open().where("ip=10.0.0.1")


def test_a_port_above_65535_can_be_asked_for_where_the_file_has_one():
    table = ntcf.open(BytesSource(forging.table({"p": "port"}, [[1, 70000]])))
    assert table.where("p=70000").count() == 1


def test_views_narrow_each_other():
    expected = sum(row["dstport"] == 22 and row["country"] == b"DE" for row in FLOWS.rows)
    assert FLOWS.open().where("dstport=22").where("country=DE").count() == expected > 0
