"""What stands around the Combined format, and formats that the user gives."""

import pytest

from formats import InvalidInput
from formats.ntcf.logs import LogError
from tests.formats.ntcf.logs.reading import LOGS, read, utc

REST = ' [13/Jun/2024:14:00:09 +0000] "GET / HTTP/1.1" 200 512 "-" "curl/8"'
MOMENT = utc(2024, 6, 13, 14, 0, 9)
CLIENT, PROXY, SERVER = "203.0.113.5", "198.51.100.7", "192.0.2.80"
WHO = ("srcip", "srcport", "ident", "user", "vhost", "forwarded", "forwarded_for")


def log_of(*heads):
    return "".join(f"{head}{REST}\n" for head in heads)


@pytest.mark.parametrize(
    ("heads", "who"),
    [
        ([f"localhost {CLIENT} - -"], {"vhost": "localhost"}),
        ([f"_ {CLIENT} - ann lee"], {"vhost": "_", "user": "ann lee"}),
        ([f"{SERVER}:443 {CLIENT} - -"], {"vhost": f"{SERVER}:443"}),
        ([f"example.org 443 {CLIENT} - -"], {"vhost": "example.org 443"}),
        ([f"example.org {CLIENT} -"], {"vhost": "example.org"}),
        ([f"{CLIENT} example.org - -"], {"vhost": "example.org"}),
        ([f"{SERVER} {CLIENT} - -", f"example.org {PROXY} - -"], {"vhost": SERVER}),
        ([f"{CLIENT}:4321 - -"], {"srcport": 4321}),
        ([f"{CLIENT} joe ann@example.org"], {"ident": "joe", "user": "ann@example.org"}),
        ([CLIENT], {}),
        ([f"{CLIENT}, {PROXY} - -"], {"forwarded": CLIENT, "forwarded_for": f"{CLIENT}, {PROXY}"}),
        ([f"unknown,{CLIENT} - -"], {"forwarded": CLIENT, "forwarded_for": f"unknown,{CLIENT}"}),
        ([f"{CLIENT} - - -"], {}),
        ([f"{CLIENT} (-) - bob"], {"user": "bob"}),
        (
            [f"{SERVER} {CLIENT}, {PROXY} - -", f"example.org {PROXY} - -"],
            {"vhost": SERVER, "forwarded": CLIENT, "forwarded_for": f"{CLIENT}, {PROXY}"},
        ),
    ],
    ids=str,
)
def test_the_client_is_found_among_the_words_before_the_time(heads, who):
    row = read(log_of(*heads)).row(0)
    assert {name: row[name] for name in WHO if name in row} == {"srcip": CLIENT, **who}


@pytest.mark.parametrize(
    "log",
    [
        log_of(f"{PROXY} ({CLIENT}) - -"),
        log_of(f'{PROXY} "{CLIENT}, ::1" - -'),
        log_of(f"{PROXY} {CLIENT} - -", f"{PROXY} - - -"),
        log_of(f"{PROXY} {CLIENT} - -", f"{PROXY} ::1, ::2 - -"),
        log_of(f"{CLIENT} {PROXY} - -", f"::1, ::2 {PROXY} - -"),
        log_of(f"example.org {PROXY} {CLIENT} - -"),
        f'{PROXY} - -{REST} "{CLIENT}, ::1" 0.012\n{PROXY} - -{REST} "-" 0.3\n',
    ],
)
def test_a_forwarded_address_is_an_address_beside_that_of_the_proxy(log):
    row = read(log).row(0)
    assert (row["srcip"], row["forwarded"], row.get("user")) == (PROXY, CLIENT, None)


@pytest.mark.parametrize("client", ["34600", "203.0.113.*", "unix:"])
def test_a_client_that_is_no_address_is_kept_as_text(client):
    assert read(log_of(f"{client} - -")).row(0)["srcip"] == client


def test_a_host_after_the_user_agent_is_not_taken_for_a_forwarded_address():
    log = "".join(f'{CLIENT} - -{REST} "{host}"\n' for host in (SERVER, "example.org", "example.org"))
    assert "forwarded" not in read(log).columns


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (log_of(f"{SERVER} {CLIENT} - -"), "line 1: starts with two addresses.*--log-format"),
        (log_of(f"{CLIENT} - -", f"a b c {CLIENT} - -"), "line 2: has words before its time"),
        (log_of(f"{CLIENT} - -", f"{PROXY} - - [13/Ju{CLIENT} - -"), "line 2: has words before its time"),
        (log_of(f"{CLIENT} - -{REST} {PROXY} - -"), "line 1: has a second request"),
    ],
)
def test_a_client_in_doubt_stops_the_work(log, cause):
    with pytest.raises(LogError, match=cause):
        read(log)


@pytest.mark.parametrize(
    "format",
    [
        "combined",
        '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent "$http_referer" '
        '"$http_user_agent"',
        """log_format main '$remote_addr - $remote_user [$time_local] "$request" '
            '$status ${body_bytes_sent} "$http_referer" "$http_user_agent"';""",
        r'LogFormat "%h %l %u %t \"%r\" %>s %O \"%{Referer}i\" \"%{User-Agent}i\"" combined',
    ],
)
def test_the_combined_format_in_any_notation_gives_what_detection_gives(format):
    given, detected = read(LOGS / "access.log", log_format=format), read(LOGS / "access.log")
    assert [given.row(n) for n in range(4)] == [detected.row(n) for n in range(4)]


@pytest.mark.parametrize(
    ("format", "line", "row"),
    [
        (
            "$server_addr $remote_addr [$time_iso8601] $upstream_addr rt=$request_time",
            f"{SERVER} {CLIENT} [2024-06-13T16:00:09+02:00] 10.0.0.1:80, 10.0.0.2:80 rt=0.012",
            {"server_addr": SERVER, "upstream_addr": "10.0.0.1:80, 10.0.0.2:80", "request_time": "0.012"},
        ),
        (
            "$msec|$remote_addr|$http_x_tag|$http_x_forwarded_for",
            f"1718287209.000|{CLIENT}|a b \\x22c|x, {PROXY}",
            {"http_x_tag": 'a b "c', "forwarded_for": f"x, {PROXY}", "forwarded": PROXY},
        ),
        (
            r"%v:%p\t%a\t%{%Y-%m-%d %T}t.%{msec_frac}t %{%z}t\t%m %U%q %D 100%%",
            f"example.org:443\t{CLIENT}\t2024-06-13 15:00:09.000 +0100\tGET /a?b=c 1250000000 100%",
            {"vhost": "example.org", "server_port": 443, "method": "GET", "path": "/a"}
            | {"query_string": "b=c", "duration_us": 1250000000},
        ),
        ("$msec $remote_addr $uri$is_args$args", f"1718287209.000 {CLIENT} /a-b-", {"path": "/a-b"}),
        (
            "$msec $elapsed $remote_addr $result/$status",
            f"1718287209.000    152 {CLIENT} TCP_MISS/200",
            {"elapsed": 152, "result": "TCP_MISS", "status": 200},
        ),
    ],
)
def test_a_format_names_and_types_the_fields(format, line, row):
    assert read(line, log_format=format).row(0) == {"timestamp": MOMENT, "srcip": CLIENT, **row}


@pytest.mark.parametrize(
    ("format", "cause"),
    [
        ("combine", "no .variable or %directive"),
        ("%h %Y", "unknown directive %Y"),
        ("$status$bytes_sent", "nothing between status and bytes_sent"),
        ("$remote_addr $status", "line 1: .* does not have the form"),
    ],
)
def test_a_format_that_cannot_be_right_is_refused_even_where_bad_lines_are_skipped(format, cause):
    with pytest.raises(InvalidInput, match=cause):
        read(LOGS / "access.log", log_format=format, skip_bad=True)
