"""Logs with spaces between their fields: W3C, VPC flows, load balancers and logfmt."""

import pytest

from formats.ntcf.logs import LogError, load_schema
from tests.formats.ntcf.logs.reading import LOGS, read, utc

MOMENT = utc(2024, 6, 13, 14, 0, 9)
IIS, VPC, ALB = ((LOGS / name).read_text() for name in ("iis.log", "vpc.log", "alb.log"))


def test_an_iis_log_is_typed_and_its_times_are_utc_whatever_the_zone():
    result = read(IIS, timezone="Asia/Tokyo")
    assert result.row(1) == {
        "timestamp": utc(2024, 6, 13, 23, 30),
        "s-ip": "192.0.2.80",
        "cs-method": "POST",
        "cs-uri-stem": "/login",
        "s-port": 443,
        "c-ip": "2001:db8::66",
        "sc-status": 401,
        "time-taken": 0,
    }
    assert (result.types["c-ip"], result.notes) == ("ip", [])


def test_cloudfront_has_tabs_and_fields_may_change(small_blocks):
    log = '#Version: 1.0\n#Fields: a b\n1\tx y\n#Fields: b c a\n"p q" 2 3\n"open 4 5\nq "r s"\n'
    with pytest.raises(LogError, match="line 8: has 1 fields, but #Fields names 3"):
        read(log + "6\n")
    assert read(log).columns == {
        "a": ["1", "3", "5", 's"'],
        "b": ["x y", "p q", '"open', "q"],
        "c": [None, "2", "4", '"r'],
    }


def test_the_windows_firewall_writes_local_times():
    log = "#Time Format: Local\n#Fields: date time action\n2024-06-13 16:00:09 DROP\n"
    assert read(log, timezone="Europe/Berlin").columns["timestamp"] == [MOMENT]


@pytest.mark.parametrize("log", [VPC, VPC.partition("\n")[2]], ids=["header", "none"])
def test_vpc_flows_are_typed(log):
    result = read(log)
    assert [result.columns[name] for name in ("srcaddr", "dstport", "start")] == [
        ["203.0.113.5", None],
        [22, None],
        [MOMENT, MOMENT + 60 * 10**9],
    ]
    assert read(log, schema=load_schema("generic-flow"), drop_unknown=True).row(0)["dstip"] == "192.0.2.7"


@pytest.mark.parametrize(("log", "columns"), [(VPC.partition("\n")[0], 14), (IIS.partition("\n2024")[0], 9)])
def test_a_header_alone_gives_a_table_of_no_rows(log, columns):
    assert list(read(log).columns.values()) == [[]] * columns


def test_names_can_be_given_for_columns_with_spaces_between_them():
    assert read('10.0.0.1   "a, b" 22\n', columns=["ip", "s", "port"]).row(0) == {
        "ip": "10.0.0.1",
        "s": "a, b",
        "port": 22,
    }


def test_a_load_balancers_log_has_its_clients_and_requests_taken_apart():
    result = read(ALB)
    wanted = ("time", "client_ip", "client_port", "target_ip", "request_verb", "request_url", "user_agent")
    assert [tuple(result.columns[name][row] for name in wanted) for row in (0, 1)] == [
        (
            MOMENT + 186641000,
            "203.0.113.5",
            2817,
            "10.0.0.1",
            "GET",
            "https://example.org:443/a?b=c",
            'say "hi" 1.0',
        ),
        (MOMENT + 10**9 + 1000, "2001:db8::66", 51000, None, None, "http://example.org:80-", None),
    ]
    assert result.columns["conn_trace_id"] == ["TID_12", None]


def test_a_classic_load_balancer_has_fewer_fields_and_a_future_one_more():
    line = ALB.splitlines()[0]
    assert read(line.partition(" ")[2].partition(" arn:")[0]).row(0)["ssl_protocol"] == "TLSv1.2"
    assert read(line + ' "-" "-" "-" new').row(0)["column34"] == "new"
    with pytest.raises(LogError, match="line 3: is not a line of an AWS load balancer"):
        read(ALB + line.partition("=1-")[0])


def test_logfmt_is_unescaped_and_tells_an_empty_string_from_no_value():
    result = read(LOGS / "app.logfmt")
    assert result.row(0) == {
        "time": MOMENT,
        "level": "info",
        "msg": 'said "hi", twice',
        "peer": "203.0.113.5",
        "took": "1.5ms",
        "url": "/a?b=c",
    }
    assert result.row(1) == {"time": MOMENT + 10**9, "level": "warn", "msg": "café\nclosed", "err": ""}


def test_logfmt_loses_no_word_and_no_repeated_key():
    result = read('a=1 a=2 msg=hello big world path="C:\\dir"\n')
    assert result.row(0) == {"a": 1, "a_2": 2, "msg": "hello", "path": "C:\\dir", "extra": "big world"}
    assert result.notes == ["the log: words with no key were kept in extra"]
    with pytest.raises(LogError, match=r"line 2: .*quote that is not closed"):
        read('a=1 b=2\na=1 b="open\n')
