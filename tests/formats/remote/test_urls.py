import pytest

from formats.remote.urls import is_url, name_of, shown, without_secrets


@pytest.mark.parametrize(
    ("url", "safe"),
    {
        "https://alice:secret@host:8443/a.ntcf?to=a@b&secret": "https://host:8443/a.ntcf",
        "https://host:8443/a@b.ntcf": "https://host:8443/a@b.ntcf",
        "sftp://alice:s@ec/ret@host/a": "sftp://host/a",
        "https://host/a.6cy?X-Amz-Signature=secret#secret": "https://host/a.6cy",
        "https://secret@[::1]:80/a": "https://[::1]:80/a",
        "HTTP://alice:sec@ret@host/a?secret": "HTTP://host/a",
        "sftp://alice:sec/re#t@host/a": "sftp://host/a",
        "s3://KEY:sec/ret@bucket/a": "s3://bucket/a",
        "s3://bucket/why?/a#b": "s3://bucket/why?/a#b",
        "s3://bucket/a?b=c?versionId=1": "s3://bucket/a?b=c",
        "sftp://me@host/a?b=c#d": "sftp://host/a?b=c#d",
        "az://box/a?sig=secret": "az://box/a",
        "a/path?with=this": "a/path?with=this",
    }.items(),
)
def test_a_url_is_shown_without_its_credentials(url, safe):
    assert shown(url) == safe
    assert without_secrets(f"got ({url}): no") == f"got ({safe}): no"


def test_a_path_that_looks_like_a_url_stays_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "http:/host").mkdir(parents=True)
    assert not is_url("http://host") and not is_url("./s3://a") and is_url("http://other")


def test_a_name_from_a_url_never_leads_out_of_a_folder():
    assert name_of("https://host/a/..%2F..%2Fb%20c.6cy?x=/y") == "..%2F..%2Fb c.6cy"


def test_a_name_is_whole_although_the_url_is_shown_without_what_may_be_a_password():
    assert name_of("sftp://alice:secret@host/a@b.6cy") == "a@b.6cy"
    assert name_of("sftp://alice:secret@host/") == "host"
