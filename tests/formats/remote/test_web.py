"""What RFC 9110 lets a web server do."""

import errno
import itertools
import os
import random
import time
import traceback
from base64 import b64encode
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from formats import remote
from formats.remote import replies, requests
from formats.remote import web as web_module
from formats.source import chunks
from tests import servers
from tests.formats.ntcf.samples import whole
from tests.mount.mounted import fails_with
from tests.servers import asked, part, ranged

DATA = random.Random(1).randbytes(300_000)
SIZE = len(DATA)


def in_blocks(request):
    start, stop = asked(request, SIZE)
    return part(DATA, start - start % 70_000, min(SIZE, stop - stop % -70_000))


def in_pieces(request):
    start, stop = asked(request, SIZE)
    return part(DATA, start, min(stop, start + 10_000))


def respelled(spelling):
    def answer(request):
        start, stop = asked(request, SIZE)
        return 206, {"Content-Range": spelling.format(start, stop - 1, SIZE)}, DATA[start:stop]

    return answer


def chunked(request):
    status, headers, body = ranged(request, DATA)
    framed = b"%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
    return status, headers | {"Content-Length": None, "Transfer-Encoding": "chunked"}, framed


def after_hints(request):
    request.reply(103, {"Link": "</a>; rel=preload"})
    request.reply(102, {})
    return ranged(request, DATA)


ALLOWED = {
    "more than was asked for": in_blocks,
    "less than was asked for": in_pieces,
    "to the end": lambda request: part(DATA, asked(request, SIZE)[0], SIZE),
    "an unknown size": respelled("bytes {}-{}/*"),
    "capitals and zeros": respelled("Bytes {:08}-{:08}/{:08} "),
    "chunks": chunked,
    "interim replies": after_hints,
    "the whole file": lambda request: (200, {}, DATA),
    "the whole file with no length": lambda request: (200, {"Content-Length": None}, DATA),
    "the whole file from a proxy": lambda request: (203, {}, DATA),
    "a tag that is weak at first": lambda request: ranged(
        request, DATA, ETag='W/"1"' if asked(request, SIZE) == (0, 1) else '"1"'
    ),
}


@pytest.mark.parametrize("reply", ALLOWED)
def test_every_reply_that_may_answer_a_range_is_taken(scripted, reply):
    source = remote.open(scripted(ALLOWED[reply]).url + "/a")
    assert (source.size, source.read_at(200_000, 40_000)) == (SIZE, DATA[200_000:240_000])
    assert whole(source) == DATA


@pytest.mark.parametrize(
    "wrong",
    [
        part(DATA, 0, 10),
        part(DATA, 250_000, SIZE),
        (206, part(DATA, 196_608, 212_992)[1], DATA),
        (206, {"Content-Type": "multipart/byteranges; boundary=x"}, DATA),
    ],
    ids=["before", "after", "mislabelled", "multipart"],
)
def test_a_reply_that_may_not_is_an_error_and_never_wrong_bytes(scripted, wrong):
    server = scripted(lambda request: ranged(request, DATA))
    source, server.answer = remote.open(server.url + "/a"), lambda request: wrong
    with pytest.raises(OSError, match="another range"):
        source.read_at(200_000, 1)


def test_a_file_from_nginx_with_its_ranges_off_is_fetched_once_or_past_the_limit_not_at_all(web, monkeypatch):
    url = web.put("noise", DATA).replace(web.path.name, f"whole/{web.path.name}")
    assert b"".join(chunks(remote.open(url), 4096)) == DATA and len(web.proxy.requests) == 2
    monkeypatch.setattr(web_module, "MAX_UNRANGED", SIZE - 1)
    with pytest.raises(OSError, match="ignores range requests, and the file is over the limit"):
        remote.open(url)


@pytest.mark.slow
def test_a_body_that_only_trickles_is_given_up(scripted, monkeypatch):
    def trickle(request):
        request.reply(206, part(DATA, 0, 16_384)[1])
        while not server.ended.wait(0.05):
            request.wfile.write(b"x")

    server = scripted(lambda request: ranged(request, DATA))
    source, server.answer = remote.open(server.url + "/a"), trickle
    monkeypatch.setattr(replies, "STALL", 0.2)
    with pytest.raises(OSError, match="did not answer in time"):
        source.read_at(0, 1)


@pytest.mark.parametrize(
    "target",
    [
        "/b?disposition=attachment%3B+filename*%3DUTF-8%27%27a&type=a%2Fb",
        "/b%2fc%7e%7E%41?sig=a%2b%3d",
        "/b//c;d?policy={a|b}[0]^`&100%",
    ],
)
@pytest.mark.parametrize("form", ["{target}", "{url}{target}", "{url}{target}#part"])
def test_a_redirect_is_followed_byte_for_byte(scripted, target, form):
    server = scripted(
        lambda request: (
            (302, {"Location": form.format(url=server.url, target=target)}, b"moved")
            if request.path == "/a"
            else ranged(request, DATA)
        )
    )
    assert whole(remote.open(server.url + "/a")) == DATA
    assert server.requests[0] == "/a" and set(server.requests[1:]) == {target}


def test_bytes_that_no_request_can_hold_are_escaped_as_they_came(scripted):
    moved = 301, {"Location": "é x".encode().decode("latin-1") + "\xff"}, b""
    server = scripted(lambda request: ranged(request, DATA) if "%FF" in request.path else moved)
    remote.open(server.url + "/ü b%2f/a")
    assert server.requests == ["/%C3%BC%20b%2f/a", "/%C3%BC%20b%2f/%C3%A9%20x%FF"]


@pytest.mark.parametrize(
    ("place", "cause"), [("/a", "in a circle"), ("file:///etc/passwd", "another protocol")]
)
def test_a_redirect_that_leads_nowhere_is_an_error(scripted, place, cause):
    with pytest.raises(OSError, match=cause):
        remote.open(scripted(lambda request: (307, {"Location": place}, b"")).url + "/a")


@pytest.fixture
def pauses(monkeypatch):
    """The pauses between requests. They move a clock of their own, and take no time."""
    pauses = []
    clock = SimpleNamespace(sleep=pauses.append, monotonic=lambda: time.monotonic() + sum(pauses))
    monkeypatch.setattr(requests, "time", clock)
    return pauses


@pytest.fixture
def mirrors(scripted):
    """`/a` leads to another mirror each time. `faults` has statuses for a mirror's next requests."""

    def answer(request):
        if request.path == "/a":
            return 302, {"Location": f"/{next(numbers)}"}, b""
        if status := next(server.faults.get(request.path, iter(())), None):
            return status, {}, b""
        return ranged(request, DATA, ETag=server.tag(request.path))

    server, numbers = scripted(answer), itertools.count(1)
    server.faults, server.tag = {}, str
    return server


def test_a_reader_stays_with_its_mirror_even_through_a_passing_failure(mirrors):
    source = remote.open(mirrors.url + "/a")
    assert source.read_at(0, 10) == DATA[:10] and mirrors.requests == ["/a", "/1", "/1"]
    mirrors.faults["/1"] = iter([503, 503])
    assert whole(source) == DATA and mirrors.requests[-1] == "/1"


@pytest.mark.parametrize("status", [400, 403, 404, 503])
def test_a_place_that_has_stopped_working_is_asked_for_anew_once(mirrors, status):
    mirrors.tag = lambda path: '"same"'
    source, mirrors.faults["/1"] = remote.open(mirrors.url + "/a"), itertools.repeat(status)
    assert [source.read_at(at, 1) for at in (0, 200_000)] == [DATA[:1], DATA[200_000:200_001]]
    assert mirrors.requests[2:] == ["/1", "/a", "/2", "/2"]


def test_a_new_place_with_another_version_counts_as_a_replaced_file(mirrors):
    source, mirrors.faults["/1"] = remote.open(mirrors.url + "/a"), itertools.repeat(403)
    with fails_with(errno.ESTALE):
        source.read_at(0, 1)


@pytest.mark.parametrize(
    "headers",
    [
        {"Retry-After": 7},
        {"Date": formatdate(10**9, usegmt=True), "Retry-After": formatdate(10**9 + 7, usegmt=True)},
    ],
)
@pytest.mark.parametrize("status", [403, 429, 503])
def test_the_pause_that_a_server_asks_for_is_kept(scripted, pauses, headers, status):
    server = scripted(lambda request: ranged(request, DATA) if pauses else (status, headers, b""))
    assert remote.open(server.url + "/a").size == SIZE
    assert list(map(int, pauses)) == [7] and len(server.requests) == 2


def test_a_long_pause_fails_at_once_and_the_server_is_left_alone_meanwhile(scripted, monkeypatch):
    server = scripted(lambda request: (429, {"Retry-After": 600}, b""))
    monkeypatch.setattr(requests, "RESPITE", 0)
    for _ in range(2):
        with pytest.raises(OSError, match="429 Too Many Requests, and asks for a pause of 600 s"):
            remote.open(server.url + "/a")
    assert len(server.requests) == 1


def guarded(login):
    wanted = f"Basic {b64encode(login.encode()).decode()}"
    return lambda request: (
        ranged(request, DATA) if request.headers["Authorization"] == wanted else (401, {}, b"")
    )


@pytest.mark.parametrize("typed", ["jürgen:пароль密", "j%C3%BCrgen:%D0%BFароль%E5%AF%86"])
def test_a_password_may_be_in_any_script(scripted, home, typed):
    url = scripted(guarded("jürgen:пароль密")).url + "/a"
    assert whole(remote.open(url.replace("//", f"//{typed}@"))) == DATA
    (home / ".netrc").write_text(f"machine {servers.HOST} login jürgen password пароль密\n")
    assert whole(remote.open(url)) == DATA


def test_a_password_follows_a_redirect_only_to_its_own_server(scripted):
    heard, check = [], guarded("alice:secret")
    other = scripted(lambda request: heard.append(request.headers["Authorization"]) or ranged(request, DATA))
    moves = {"/near": "/a", "/far": f"{other.url}/a"}
    own = scripted(
        lambda request: (
            (302, {"Location": own.url + "/a" if request.path == "/near" else moves["/far"]}, b"")
            if request.path in moves
            else check(request)
        )
    )
    for path in moves:
        assert whole(remote.open(own.url.replace("//", "//alice:secret@") + path)) == DATA
    assert set(heard) == {None}


def test_a_netrc_that_cannot_be_read_matters_only_where_a_password_is_wanted(scripted, home):
    (home / ".netrc").write_text("machine a login b hunter2\n")
    assert remote.open(scripted(lambda request: ranged(request, DATA)).url + "/a").size == SIZE
    with pytest.raises(OSError, match=r"\.netrc is of no use") as caught:
        remote.open(scripted(guarded("a:b")).url + "/a")
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_password_for_nginx_shows_in_no_traceback(web):
    url = web.put("a", b"text").replace(web.path.name, f"private/{web.path.name}")
    assert whole(remote.open(url.replace("//", f"//alice:{servers.PASSWORD}@"))) == b"text"
    for wrong in ("wrong-secret", "wrong/secret"):
        with pytest.raises(OSError) as caught:
            remote.open(url.replace("//", f"//alice:{wrong}@") + "?token=" + wrong)
        assert "wrong-secret" not in (text := "".join(traceback.format_exception(caught.value))), text
        assert "wrong/" not in text and "alice:wrong" not in text


def test_a_refused_connection_is_named_for_what_it_is(monkeypatch):
    nowhere = f"http://{servers.HOST}:{servers.free_port()}"
    with pytest.raises(OSError, match=f"the server cannot be reached: {os.strerror(errno.ECONNREFUSED)}"):
        remote.open(nowhere + "/a")
    for scheme in ("http", "socks5"):
        monkeypatch.setenv("http_proxy", nowhere.replace("http", scheme))
        with pytest.raises(OSError, match="the proxy cannot be reached"):
            remote.open(f"{nowhere}/{scheme}")


def test_a_server_whose_files_are_always_new_is_waited_for_only_once(scripted, pauses):
    now = formatdate(10**9, usegmt=True)
    url = scripted(lambda request: ranged(request, DATA, **{"Date": now, "Last-Modified": now})).url + "/a"
    assert requests.stat(url) == requests.stat(url)
    assert pauses[0] > 0.5 and pauses[1:] == [0]


def ever_changing(sizes):
    """Each look at it finds the next second and the next size, and each request another content."""
    seconds, contents = itertools.count(), itertools.count()
    stamp = {}

    def answer(request):
        if request.headers["Range"] == "bytes=0-0":
            now = formatdate(10**9 + next(seconds), usegmt=True)
            stamp.update(headers={"Date": now, "Last-Modified": now}, size=next(sizes))
        return ranged(request, bytes([next(contents)]) * stamp["size"], **stamp["headers"])

    return answer


@pytest.mark.parametrize("sizes", [(SIZE, SIZE), (SIZE - 1, SIZE), (3 << 20, 3 << 20), (4 << 20, 3 << 20)])
def test_a_file_that_is_rewritten_in_every_second_is_never_a_mix(scripted, pauses, sizes):
    source = remote.open(scripted(ever_changing(iter(sizes))).url + "/a")
    assert source.read_at(0, 1) == source.read_at(source.size - 1, 1)


def test_past_the_limit_such_a_file_is_refused_but_one_that_grows_is_read_by_ranges(
    scripted, pauses, monkeypatch
):
    monkeypatch.setattr(requests, "MAX_UNRANGED", 2 << 20)
    with pytest.raises(OSError, match="is being rewritten on the server"):
        remote.open(scripted(ever_changing(itertools.repeat(3 << 20))).url + "/a")
    assert requests.stat(scripted(ever_changing(itertools.count(3 << 20))).url + "/a").has_ranges


def test_a_page_that_links_to_an_entry_twice_lists_it_once(scripted):
    page = b"".join(
        b'<a href="%b">' % link for link in (b"a", b"/a", b"b", b"b/", b"../", b"?sort", b"//x/c")
    )
    listing = requests.listing(scripted(lambda request: (200, {}, page)).url)
    assert {name: entry.is_folder for name, entry in listing.items()} == {"a": False, "b": True}
