"""Syslog, and the wrappers that other logs come in."""

import os

import pytest

from formats.ntcf.logs import LogError
from tests.formats.ntcf.logs.reading import LOGS, read, utc

MOMENT = utc(2024, 6, 13, 14, 0, 9)
ACCESS = '203.0.113.5 - - [13/Jun/2024:14:00:09 +0000] "GET / HTTP/1.1" 200 512 "-" "curl/8"'


def saved(folder, text, *time):
    (folder / "log").write_text(text)
    os.utime(folder / "log", ns=(0, utc(*time)))
    return folder / "log"


def test_an_auth_log_can_be_asked_who_is_knocking():
    result = read(LOGS / "auth.log", year=2023)
    assert result.row(0) == {
        "timestamp": utc(2023, 12, 31, 23, 59, 58),
        "host": "web1",
        "program": "sshd",
        "pid": 7,
        "message": "Failed password for root from 203.0.113.5 port 40112 ssh2",
        "address": "203.0.113.5",
    }
    assert (result.types["address"], result.columns["address"][1:]) == ("ip", [None, "2001:db8::66", None])
    assert result.row(3) == {
        "timestamp": utc(2024, 1, 1, 0, 0, 2),
        "host": "web1",
        "message": "last message repeated 3 times",
    }


@pytest.mark.parametrize("time", [(2024, 1, 1), (2023, 12, 31, 20), (2024, 11, 30)])
def test_with_no_year_the_dates_end_at_the_files_time_and_that_is_told(tmp_path, time, small_blocks):
    result = read(saved(tmp_path, (LOGS / "auth.log").read_text(), *time))
    assert result.columns == read(LOGS / "auth.log", year=2023).columns
    assert "up to the file's time" in result.notes[0]


def test_lines_out_of_order_around_the_new_year_keep_their_years():
    log = "".join(f"{day} 00:00:00 h p: m\n" for day in ("Jan  1", "Dec 31", "Jan  2", "Sep  1"))
    days = [(2024, 1, 1), (2023, 12, 31), (2024, 1, 2), (2024, 9, 1)]
    assert read(log, year=2024).columns["timestamp"] == [utc(*day) for day in days]


@pytest.mark.parametrize("days", [("Jun  1", "Jun 20"), ("Feb 28", "Feb 29")])
def test_dates_that_the_files_time_cannot_explain_stop_the_work(tmp_path, days):
    with pytest.raises(LogError, match=r"line 2: .*--year"):
        read(saved(tmp_path, "".join(f"{day} 00:00:00 h p: m\n" for day in days), 2025, 6, 10))


@pytest.mark.parametrize(
    ("line", "row"),
    [
        ("2024-06-13T16:00:09+0200 h postfix/smtpd[12]: m", {"program": "postfix/smtpd", "pid": 12}),
        ("Jun 13 2024 14:00:09 h kernel: m", {"program": "kernel"}),
        ("<38>Jun 13 14:00:09 h sshd: m", {"program": "sshd", "facility": "auth", "severity": "info"}),
        ("Jun 13 14:00:09 h auth.err su: m", {"program": "su", "facility": "auth", "severity": "err"}),
        ("<0>1 2024-06-13T14:00:09Z h - - - - m", {"facility": "kern", "severity": "emerg"}),
        (
            '<165>1 2024-06-13T14:00:09Z h app 8 ID47 [a@1 x="\\] \\""][b@1] \ufeffm',
            {"program": "app", "pid": 8, "facility": "local4", "severity": "notice", "msgid": "ID47"}
            | {"structured_data": '[a@1 x="\\] \\""][b@1]'},
        ),
    ],
)
def test_each_form_of_syslog_gives_its_fields(line, row):
    assert read(line, year=2024).row(0) == {"timestamp": MOMENT, "host": "h", "message": "m", **row}


def test_the_first_address_in_a_message_is_found_and_what_looks_like_one_is_not():
    messages = {
        "Connection closed by 10.0.0.1.": "10.0.0.1",
        "connect from unknown[10.0.0.2] to 10.0.0.3:25": "10.0.0.2",
        "rhost=5.0.0.10.static.example.org [10.0.0.5]": "10.0.0.5",
        "MAC=00:16:3e:5e:6c:00:00:16 at 14:00:09 SRC=2001:0db8:0:0:0:0:0:1 DST=10.0.0.1": "2001:db8::1",
        "from [IPv6:fe80::1]": "fe80::1",
        "client ::ffff:10.0.0.6: refused": "10.0.0.6",
        "Linux 5.15.0.1-generic, OID 1.3.6.1.4, 300.1.1.1, std::bad_alloc, listening on ::": None,
    }
    log = "".join(f"Jun 13 14:00:09 h p: {message}\n" for message in messages)
    assert read(log).columns["address"] == list(messages.values())


def test_a_message_of_journalctl_may_go_on_over_lines_and_blocks(small_blocks):
    more = "\n        at main.py" * 20
    result = read(f"-- Boot 5f1 --\nJun 13 14:00:09 h p[1]: Traceback{more}\nJun 13 14:00:10 h p[1]: m\n")
    assert result.columns["message"] == [f"Traceback{more}", "m"]


@pytest.mark.parametrize("rest", ["INFO server: started", "myapp ERROR: failed", "started the server"])
def test_a_programs_own_log_is_not_taken_for_syslog(rest):
    with pytest.raises(LogError, match="--log-format"):
        read(f"2024-06-13T14:00:09Z {rest}\n" * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prefix", "fields"),
    [
        (
            "Jun 13 14:00:09 web1 nginx: ",
            {"logged_at": "Jun 13 14:00:09", "host": "web1", "program": "nginx"},
        ),
        ("web  | ", {"service": "web"}),
        ("\x1b[36mweb_1  |\x1b[0m 2024-06-13T14:00:09Z ", {"service": "web_1", "logged_at": MOMENT}),
        ("2024-06-13T14:00:09Z stdout F ", {"logged_at": MOMENT, "stream": "stdout", "logtag": "F"}),
        ("2024-06-13T14:00:09.000Z ", {"logged_at": MOMENT}),
        ("[pod/web-5d/nginx] ", {"pod": "pod/web-5d/nginx"}),
        ("logs/access.log.1:", {"label": "logs/access.log.1"}),
    ],
)
@pytest.mark.parametrize("inner", [ACCESS, '{"ts":1718287209,"n":1}', "ts=1718287209 n=1"])
def test_the_line_inside_a_wrapper_is_read_with_the_wrappers_fields(prefix, fields, inner):
    assert read(prefix + inner).row(0) == read(inner).row(0) | fields


def test_other_lines_inside_a_wrapper_are_kept_as_messages():
    result = read(LOGS / "compose.log")
    assert result.row(1) == {"service": "db-1", "message": "ready to accept connections"}
    assert result.columns["level"] == ["info", None, "error"]


def test_the_inner_line_keeps_its_names_and_may_take_its_time_from_the_wrapper():
    row = read('Jun 13 14:00:09 web1 app: {"host":"example.org"}', year=2024).row(0)
    assert row == {"host": "example.org", "logged_at": MOMENT, "wrapper.host": "web1", "program": "app"}


def test_a_bad_line_inside_a_wrapper_is_named():
    log = 'web | {"n":1}\nweb | {"n":}\nweb | {"n":3}\n'
    with pytest.raises(LogError, match="line 2: is not JSON"):
        read(log)
    assert read(log, skip_bad=True).columns["n"] == [1, 3]


def test_a_message_with_a_few_pairs_in_it_stays_whole():
    message = "conn=1 fd=12 ACCEPT from IP=10.0.0.1:389"
    assert read(f"Jun 13 14:00:09 h slapd[1]: {message}").columns["message"] == [message]


def test_a_table_with_padded_bars_is_no_wrapper():
    assert read("name | age\nann  | 7\n").columns == {"name": ["ann"], "age": [7]}


@pytest.mark.parametrize("separator", ["\t", " | "])
def test_a_table_with_json_in_it_is_no_wrapper(separator):
    log = "time,data\n" + '2024-06-13T14:00:09Z,{"a":1}\n' * 2
    assert read(log.replace(",", separator)).row(0) == {"time": MOMENT, "data": '{"a":1}'}
