"""Files on nginx and on S3."""

import errno
import itertools
import random
import traceback
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats import InvalidInput, ntcf, remote, safe, sixcy, slz
from formats.remote import ranges, requests
from formats.source import chunks
from tests import servers
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import FLOWS, csv_of, whole
from tests.mount.mounted import fails_with
from tests.programs import DATA, run

NOISE = random.Random(1).randbytes(6 << 20)


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(requests, "FIRST_PAUSE", 0.001)


@pytest.mark.slow
def test_each_format_opens_by_its_url(server, tmp_path):
    assert whole(ntcf.open(server.put("a b.ntcf", FLOWS.data)).text()) == csv_of(FLOWS.types, FLOWS.rows)
    packed = DATA / "slz/x86.slz"
    assert whole(slz.open(server.put("a.slz", packed.read_bytes()))) == whole(slz.open(packed))
    secret = DATA / "safe/defaults.txt.safe"
    assert safe.info(server.put("a.safe", secret.read_bytes())) == safe.info(secret)
    archive = min(DATA.glob("6cy/*.6cy"))
    assert sixcy.info(server.put("a.6cy", archive.read_bytes())) == sixcy.info(archive)


@pytest.mark.slow
def test_counting_a_tables_rows_fetches_only_its_two_ends(server):
    url = server.put("day.ntcf", days.day(0, 40_000))
    assert ntcf.open(url).count() == 40_000
    assert len(server.proxy.requests) <= 4 and server.proxy.fetched <= 3 * ranges.BLOCK_SIZE


@pytest.mark.slow
def test_the_chunks_of_a_segment_come_in_one_request(server):
    table = ntcf.open(server.put("day.ntcf", days.day(0, 40_000)))
    server.proxy.requests.clear()
    assert table.batches().read_all().num_rows == 40_000
    assert len(server.proxy.requests) == 1


def test_a_reader_that_goes_through_a_file_makes_few_requests_and_fetches_nothing_twice(server):
    source = remote.open(server.put("noise", NOISE))
    assert b"".join(chunks(source, 4096)) == NOISE
    assert len(server.proxy.requests) <= 14 and server.proxy.fetched <= len(NOISE) + 1


def test_readers_that_jump_about_get_their_bytes_and_little_more(web):
    source, chance = remote.open(web.put("noise", NOISE)), random.Random(2)
    reads = [(chance.randrange(len(NOISE) + 9), chance.choice([0, 1, 100, 20_000])) for _ in range(30)] * 3
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda read: source.read_at(*read), reads)) == [
            NOISE[at : at + n] for at, n in reads
        ]
    assert web.proxy.fetched < len(NOISE) // 5


def test_an_empty_file_is_one(server):
    assert whole(remote.open(server.put("empty", b""))) == b""


@pytest.mark.slow
@pytest.mark.parametrize("fault", [503, 500, 429, "cut"])
def test_what_is_passing_is_tried_again(server, fault):
    url = server.put("noise", NOISE[:100_000])
    server.proxy.faults = iter([503, 502, None, fault, fault])
    assert whole(remote.open(url)) == NOISE[:100_000]


def test_a_failure_that_lasts_is_given_up_with_its_reason(server, monkeypatch):
    source = remote.open(server.put("noise", NOISE[:100]))
    server.proxy.faults = itertools.repeat(503)
    for _ in range(2):
        with pytest.raises(OSError, match=r"answered 503.*; gave up after 6 attempts") as caught:
            source.read_at(0, 1)
    assert caught.value.errno == errno.EIO and len(server.proxy.requests) == 1 + 6
    server.proxy.faults = iter(())
    monkeypatch.setattr(requests, "_given_up", {})
    assert source.read_at(0, 100) == NOISE[:100]


@pytest.mark.slow
def test_a_server_that_never_answers_is_given_up(server, monkeypatch):
    source = remote.open(server.put("noise", NOISE[:100]))
    monkeypatch.setattr(requests, "STALL", 0)
    monkeypatch.setattr(requests, "PATIENCE", 0)
    server.proxy.faults = itertools.repeat("hang")
    with pytest.raises(OSError, match="did not answer in time; gave up"):
        source.read_at(0, 1)


@pytest.mark.parametrize(("status", "code"), [(403, errno.EACCES), (404, errno.ENOENT), (400, errno.EIO)])
def test_a_refusal_is_not_tried_again(web, status, code):
    web.proxy.faults = itertools.repeat(status)
    with fails_with(code):
        remote.open(web.url + "/a")
    assert len(web.proxy.requests) == 1


def test_what_is_missing_says_so(server):
    with fails_with(errno.ENOENT):
        remote.open(server.url + "/nothing")


@pytest.mark.slow
@pytest.mark.parametrize("size", [100_000, 100_001, 50])
def test_two_versions_of_a_file_are_never_mixed(server, size):
    source = remote.open(server.put("noise", NOISE[:100_000]))
    assert source.read_at(0, 10) == NOISE[:10]
    server.put("noise", bytes(size))
    with pytest.raises(OSError, match="replaced on the server") as caught:
        source.read_at(90_000, 10)
    assert caught.value.errno == errno.ESTALE and source.read_at(0, 10) == NOISE[:10]


def test_a_server_that_ignores_ranges_is_an_error_that_says_so(server):
    source = remote.open(server.put("noise", NOISE[:100_000]))
    server.proxy.faults = itertools.repeat("no ranges")
    with pytest.raises(OSError, match="ignores range requests"):
        source.read_at(50_000, 10)


def test_nginx_with_its_ranges_turned_off_is_refused_at_once(web):
    url = web.put("noise", NOISE[:100]).replace(web.path.name, f"whole/{web.path.name}")
    with pytest.raises(OSError, match="ignores range requests"):
        remote.open(url)


def test_a_folder_is_one_table_whatever_its_names(server):
    names = ["a b+c.ntcf", "é/100%25.ntcf", "é/deep/x&y=<z>?#.ntcf", "a:" + "long" * 30 + ".ntcf"]
    for number, name in enumerate([*names, ".Trash/old.ntcf", "notes.txt"]):
        server.put(name, days.day(number))
    found = ntcf.open_all(server.url).where("bytes in (0, 1000, 2000, 3000, 4000)")
    assert found.batches(["_file"]).read_all()["_file"].to_pylist() == names


@pytest.mark.slow
def test_a_listing_goes_past_its_first_page_and_leaves_out_the_folders_own_marker(bucket):
    for name in ["", *"abcdefg"]:
        bucket.put(f"many/{name}", b"")
    assert list(requests.listing(f"{bucket.url}/many")) == list("abcdefg")
    assert len(bucket.proxy.requests) == 3
    bucket.put("many/new", b"")
    assert "new" in requests.listing(f"{bucket.url}/many/")


def test_a_password_comes_from_the_url_or_from_netrc_and_shows_in_no_traceback(web, home):
    url = web.put("a", b"text").replace(web.path.name, f"private/{web.path.name}")
    assert whole(remote.open(url.replace("//", f"//alice:{servers.PASSWORD}@"))) == b"text"
    for wrong in ("wrong-secret", "wrong/secret"):
        with pytest.raises(OSError) as caught:
            remote.open(url.replace("//", f"//alice:{wrong}@") + "?token=" + wrong)
        assert "wrong-secret" not in (text := "".join(traceback.format_exception(caught.value))), text
        assert "wrong/" not in text and "alice:wrong" not in text
    (home / ".netrc").write_text(f"machine {servers.HOST} login alice password {servers.PASSWORD}\n")
    assert whole(remote.open(url)) == b"text"


def test_s3_with_no_credentials_says_where_they_go(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(OSError, match="no credentials for S3 were found; set AWS_PROFILE"):
        remote.open(bucket.url + "/a")


def test_any_other_protocol_of_fsspecs_is_checked_for_a_new_version_too(tmp_path):
    (tmp_path / "a").write_bytes(NOISE[:100_000])
    source = remote.open(f"file://{tmp_path}/a")
    assert source.read_at(5, 5) == NOISE[5:10] and list(requests.listing(f"file://{tmp_path}")) == ["a"]
    (tmp_path / "a").write_bytes(bytes(100_001))
    with fails_with(errno.ESTALE):
        source.read_at(90_000, 1)


@pytest.mark.parametrize("url", ["simplecache::file:///a", "filecache://a", "nonesuch://a", "s3://k:s@b/a"])
def test_a_url_that_would_be_cached_on_disk_or_is_not_known_is_refused(url):
    with pytest.raises(InvalidInput):
        remote.open(url)


def test_sftp_reads_and_lists_once_the_servers_key_is_known(tmp_path, home):
    rows, port = days.week(tmp_path / "week"), servers.free_port()
    run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", tmp_path / "host")
    run("rclone", "version")
    login = ["--user", "alice", "--pass", "p@ss/word", "--key", tmp_path / "host", "--config", "/dev/null"]
    url = f"sftp://alice:p%40ss%2Fword@{servers.HOST}:{port}/"
    with servers.serving(
        ["rclone", "serve", "sftp", tmp_path / "week", "--addr", f"{servers.HOST}:{port}", *login], port
    ):
        with pytest.raises(OSError, match="known_hosts; connect with ssh first"):
            ntcf.open_all(url)
        (home / ".ssh").mkdir()
        (home / ".ssh/known_hosts").write_text(
            f"[{servers.HOST}]:{port} {(tmp_path / 'host.pub').read_text()}"
        )
        assert ntcf.open_all(url).batches().read_all()["bytes"].to_pylist() == [size for _, _, size in rows]
        with fails_with(errno.EACCES):
            remote.open(url.replace("word", "wrong") + "sat.ntcf")
