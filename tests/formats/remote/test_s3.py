import errno
from urllib.parse import unquote

import pytest

from formats import ntcf, remote
from formats.remote import requests
from formats.remote.walking import files_below
from tests import servers
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import whole
from tests.mount.mounted import fails_with
from tests.preloaded import sixfs


@pytest.mark.slow
def test_a_listing_goes_past_its_first_page_and_leaves_out_the_folders_own_marker(bucket):
    for name in ["", *"abcdefg"]:
        bucket.put(f"many/{name}", b"")
    assert list(requests.listing(f"{bucket.url}/many")) == list("abcdefg")
    assert len(bucket.proxy.requests) == 3
    bucket.put("many/new", b"")
    assert "new" in requests.listing(f"{bucket.url}/many/")


def test_with_no_credentials_it_says_where_they_go_and_a_public_bucket_needs_none(bucket, monkeypatch):
    bucket.client.put_object(Bucket=bucket.name, Key="a", Body=b"text", ACL="public-read")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(OSError, match="no credentials for S3 were found; set AWS_PROFILE"):
        remote.open(bucket.url + "/a")
    monkeypatch.setenv("FSSPEC_S3_ANON", "true")
    assert whole(remote.open(bucket.url + "/a")) == b"text"


@pytest.mark.parametrize("folder", ["home/alice", "home/alice/"])
def test_credentials_for_one_prefix_open_that_folder(bucket, folder):
    bucket.put("home/alice/deep/day.ntcf", days.day(0))
    allowed = f"/{bucket.name}/home/alice/", "prefix=home/alice/"
    bucket.proxy.faults = lambda path: None if any(one in unquote(path) for one in allowed) else 403
    assert ntcf.open_all(f"{bucket.url}/{folder}").count() == 6
    for other in ("home", "home/", "home/bob"):
        with fails_with(errno.EACCES):
            requests.stat(f"{bucket.url}/{other}")


def test_credentials_that_allow_no_listing_open_an_object_and_say_when_there_is_none(bucket):
    url = bucket.put("a", b"text")
    bucket.proxy.faults = lambda path: 403 if "list-type" in path else None
    assert whole(remote.open(url)) == b"text"
    with fails_with(errno.ENOENT):
        remote.open(url + "b")


def test_a_version_id_gives_that_version_even_of_a_deleted_object(bucket):
    client, place = bucket.client, {"Bucket": bucket.name, "Key": "day.ntcf"}
    client.put_bucket_versioning(Bucket=bucket.name, VersioningConfiguration={"Status": "Enabled"})
    old, new = (
        f"{bucket.url}/day.ntcf?versionId={client.put_object(**place, Body=days.day(0, rows))['VersionId']}"
        for rows in (3, 50)
    )
    assert [ntcf.open(url).count() for url in (old, new, f"{bucket.url}/day.ntcf")] == [3, 50, 50]
    client.delete_object(**place)
    assert sixfs("query", old, new, "--count").stdout == b"53\n"
    with fails_with(errno.ENOENT):
        remote.open(f"{bucket.url}/day.ntcf?versionId=none")


def test_a_server_that_sends_another_version_is_not_believed(scripted, monkeypatch):
    server = scripted(lambda request: (200, {"x-amz-version-id": "2"}, b"new"))
    for name, value in servers.s3_settings(server.port).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(OSError, match="another version"):
        remote.open("s3://bucket/a?versionId=1")


ODD_KEYS = {
    "a": "a (2)",
    "a/b": "a/b",
    "a (3)": "a (3)",
    "c//d": "c/%2F/d",
    "c/./e": "c/%2E (2)/e",
    "c/../f": "c/%2E%2E/f",
    "c/%2E": "c/%2E",
    "g/": "g/%2F",
    "h?versionId=1": "h?versionId=1",
    "i?versionId=1/j": "i?versionId=1/j",
    "k\x01+ %41&<": "k\x01+ %41&<",
    "l" * 300 + "1.txt": "l" * 251 + ".txt",
    "l" * 300 + "2.txt": "l" * 247 + " (2).txt",
}


@pytest.mark.slow
def test_every_key_gets_a_path_and_opens_by_its_url(bucket):
    for key in ODD_KEYS:
        bucket.put(key, key.encode())
    found = files_below(requests.stat(bucket.url), lambda name: True)
    assert {whole(remote.open(entry.url)).decode(): path for path, entry in found} == ODD_KEYS
