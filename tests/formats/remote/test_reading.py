"""What holds for every protocol."""

import errno
import itertools
import os
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from formats import InvalidInput, ntcf, remote, safe, sixcy, slz
from formats.cache import Cache
from formats.remote import client, ranges, replies, requests, s3
from formats.source import chunks
from tests import servers
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import FLOWS, csv_of, whole
from tests.formats.sixcy.samples import packed
from tests.mount.mounted import fails_with
from tests.programs import DATA

NOISE = random.Random(1).randbytes(6 << 20)


@pytest.mark.slow
def test_each_format_opens_by_its_url(any_server, tmp_path):
    assert whole(ntcf.open(any_server.put("a b.ntcf", FLOWS.data)).text()) == csv_of(FLOWS.types, FLOWS.rows)
    packed = DATA / "slz/x86.slz"
    assert whole(slz.open(any_server.put("a.slz", packed.read_bytes()))) == whole(slz.open(packed))
    secret = DATA / "safe/defaults.txt.safe"
    assert safe.info(any_server.put("a.safe", secret.read_bytes())) == safe.info(secret)
    archive = min(DATA.glob("6cy/*.6cy"))
    assert sixcy.info(any_server.put("a.6cy", archive.read_bytes())) == sixcy.info(archive)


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


def test_an_empty_file_is_one(any_server):
    assert whole(remote.open(any_server.put("empty", b""))) == b""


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
    for module in (client, s3):
        monkeypatch.setattr(module, "STALL", 2)
    source = remote.open(server.put("noise", NOISE[:100]))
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


def test_what_is_missing_says_so(any_server):
    with fails_with(errno.ENOENT):
        remote.open(any_server.url + "/nothing")


@pytest.mark.slow
@pytest.mark.parametrize("size", [100_000, 100_001, 50])
def test_two_versions_of_a_file_are_never_mixed(any_server, size):
    source = remote.open(any_server.put("noise", NOISE[:100_000]))
    assert source.read_at(0, 10) == NOISE[:10]
    any_server.put("noise", bytes(size))
    with pytest.raises(OSError, match="replaced on the server") as caught:
        source.read_at(90_000, 10)
    assert caught.value.errno == errno.ESTALE and source.read_at(0, 10) == NOISE[:10]


def test_a_server_that_stops_taking_ranges_is_read_up_to_a_limit(server, monkeypatch):
    source = remote.open(server.put("noise", NOISE[:100_000]))
    server.proxy.faults = itertools.repeat("no ranges")
    monkeypatch.setattr(replies, "MAX_UNRANGED", 60_000)
    assert source.read_at(50_000, 10) == NOISE[50_000:50_010]
    with pytest.raises(OSError, match="ignores range requests"):
        source.read_at(99_000, 10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["web", "sftp"])
def test_two_versions_with_one_size_and_one_second_are_never_mixed(request, kind):
    server = request.getfixturevalue(kind)
    url, file = server.put("state", NOISE[:100_000]), server.path / "state"
    time.sleep(1.05 - time.time() % 1)
    os.utime(file, (second := int(time.time()), second))

    def rewrite():
        file.write_bytes(bytes(100_000))
        os.utime(file, (second, second))

    (soon := threading.Timer(0.4, rewrite)).start()
    source = remote.open(url)
    start = source.read_at(0, 10)
    soon.join()
    assert start == source.read_at(90_000, 10) == bytes(10)
    assert source.resource == requests.stat(url)


def test_a_reader_that_skips_a_little_at_a_time_is_fetched_ahead_of(web):
    source, places = remote.open(web.put("noise", NOISE)), range(0, len(NOISE), 65_536 + 48)
    assert [source.read_at(at, 48) for at in places] == [NOISE[at : at + 48] for at in places]
    assert len(web.proxy.requests) < len(places) // 3


@pytest.mark.slow
def test_the_chain_of_a_slz_files_blocks_takes_no_request_for_each(web):
    with slz.create(web.path / "a.slz", settings=slz.Settings(level=0, block_size=100_000)) as writer:
        writer.write(NOISE)
    os.utime(web.path / "a.slz", (0, 0))
    assert whole(slz.open(f"{web.url}/a.slz")) == NOISE and len(web.proxy.requests) < 20


@pytest.mark.slow
def test_verifying_an_archive_that_the_cache_cannot_hold_fetches_it_once(web, monkeypatch):
    monkeypatch.setattr(ranges, "_fetched", Cache(16 << 20))
    archive = packed({str(n): b"%4d" % n + NOISE[:20_000] for n in range(1500)}, codec="none")
    with sixcy.open(web.put("a.6cy", archive)) as opened:
        opened.verify()
    assert len(archive) * 0.99 < web.proxy.fetched < len(archive) * 1.1


def test_a_folder_is_one_table_whatever_its_names(any_server):
    names = ["a b+c.ntcf", "é/100%25.ntcf", "é/deep/x&y=<z>?#.ntcf", "a:" + "long" * 30 + ".ntcf"]
    for number, name in enumerate([*names, ".Trash/old.ntcf", "notes.txt"]):
        any_server.put(name, days.day(number))
    found = ntcf.open_all(any_server.url).where("bytes in (0, 1000, 2000, 3000, 4000)")
    assert found.batches(["_file"]).read_all()["_file"].to_pylist() == names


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


@pytest.mark.slow
def test_a_name_is_not_cut_as_a_url_for_another_protocol_of_fsspecs(tmp_path):
    for name in ("C/main.c", "C#/why?.cs"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(name)
        os.utime(tmp_path / name, (0, 0))
    port = servers.free_port()
    options = ["-i", servers.HOST, "-p", str(port), "-d", tmp_path, "-u", "alice", "-P", "p@ss/word"]
    with servers.serving([sys.executable, "-m", "pyftpdlib", *options], port):
        ((name, entry),) = requests.listing(f"ftp://alice:p%40ss%2Fword@{servers.HOST}:{port}/C#").items()
        assert (name, whole(remote.open(entry.url))) == ("why?.cs", b"C#/why?.cs")
