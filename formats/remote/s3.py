"""Objects in S3, through botocore. A URL's path is the key as it stands, with no escapes."""

import errno
import os
from collections.abc import Iterator
from functools import cached_property
from http.client import responses
from typing import Any
from urllib.parse import unquote

import botocore.session
from botocore import UNSIGNED, exceptions
from botocore.config import Config
from urllib3 import HTTPHeaderDict
from urllib3.exceptions import ReadTimeoutError

from formats.errors import InvalidInput
from formats.remote import replies
from formats.remote.protocol import (
    CONNECTIONS,
    STALL,
    Named,
    Passing,
    RemoteError,
    Resource,
    cut_short,
    timed_out,
)
from formats.remote.urls import VERSION_ID, path_of


class S3Server:
    def __init__(self, top: str) -> None:
        if top.endswith("/"):
            raise InvalidInput("the URL names no bucket")
        if "@" in top or top.count(":") > 1:
            raise InvalidInput(
                "S3 takes no credentials or port in the URL; see AWS_PROFILE and AWS_ENDPOINT_URL"
            )
        self._top, self._bucket = top, top.partition("://")[2]

    def stat(self, url: str) -> Resource:
        """What is no object may be a folder. Credentials for that folder alone get a 403 for the object."""
        if url.endswith("/") or not path_of(url):
            if not self._holds_keys(_prefix(url)) and path_of(url):
                raise RemoteError(errno.ENOENT, "the bucket has no key that starts with this")
            return Resource(url, is_folder=True)
        try:
            return _file(url, self._object("head_object", url), "ContentLength")
        except exceptions.ClientError as error:
            if _status(error) in (403, 404):
                try:
                    if self._holds_keys(_prefix(url)):
                        return Resource(url, is_folder=True)
                except exceptions.ClientError as second:
                    if _status(second) != 403:  # credentials need not allow a listing
                        raise
            raise

    def listing(self, url: str) -> Iterator[Named]:
        prefix = _prefix(url)
        pages = self._client.get_paginator("list_objects_v2")
        for page in pages.paginate(Bucket=self._bucket, Prefix=prefix, Delimiter="/"):
            for folder in (one["Prefix"] for one in page.get("CommonPrefixes", ())):
                if folder != prefix:
                    yield folder[len(prefix) : -1], Resource(f"{self._top}/{folder}", is_folder=True)
            for found in page.get("Contents", ()):
                if (key := found["Key"]) != prefix or found["Size"]:  # an empty one only marks the folder
                    is_ambiguous = key.endswith("/") or VERSION_ID in key
                    yield (
                        key[len(prefix) :],
                        _file(f"{self._top}/{key}{VERSION_ID * is_ambiguous}", found, "Size"),
                    )

    def read(self, resource: Resource, start: int, stop: int) -> bytes:
        with replies.finished(
            self._object("get_object", resource.url, Range=f"bytes={start}-{stop - 1}")["Reply"]
        ) as reply:
            return replies.bytes_of(reply, resource, start, stop)

    def explain(self, error: Exception) -> OSError:
        """Only an error's code is passed on, as some servers quote the access key in its message."""
        match error:
            case exceptions.ClientError(response=reply):
                code, status = reply.get("Error", {}).get("Code") or "", _status(error)
                return replies.refusal(
                    408 if code == "RequestTimeout" else status,
                    responses.get(status, "") if code.isdigit() else code[:80],
                    HTTPHeaderDict(reply["ResponseMetadata"].get("HTTPHeaders", {})),
                )
            case exceptions.NoCredentialsError() | exceptions.PartialCredentialsError():
                remedy = "set AWS_PROFILE or the AWS keys, or for a public bucket FSSPEC_S3_ANON=true"
                return RemoteError(errno.EACCES, f"no credentials for S3 were found; {remedy}")
            case exceptions.ProfileNotFound():
                return RemoteError(errno.EACCES, str(error))
            case exceptions.SSLError():
                return RemoteError(
                    errno.EIO, "no TLS connection could be made, or the certificate is not trusted"
                )
            case exceptions.ReadTimeoutError() | exceptions.ConnectTimeoutError() | ReadTimeoutError():
                return timed_out()
            case exceptions.ConnectionError():
                return Passing("the server cannot be reached")
            case exceptions.ParamValidationError() | UnicodeError():
                return RemoteError(errno.EINVAL, "not a valid name of a bucket or a key")
            case exceptions.HTTPClientError() | exceptions.IncompleteReadError():
                pass
            case exceptions.BotoCoreError() | ValueError():
                return RemoteError(
                    errno.EIO, f"the settings or credentials for S3 do not work ({type(error).__name__})"
                )
        return cut_short()

    @cached_property
    def _client(self) -> Any:
        is_anonymous = os.environ.get("FSSPEC_S3_ANON", "").lower() not in ("", "0", "false")
        config = Config(
            connect_timeout=STALL,
            read_timeout=STALL,
            max_pool_connections=CONNECTIONS,
            retries={"total_max_attempts": 1},
            signature_version=UNSIGNED if is_anonymous else None,
        )
        client = botocore.session.Session().create_client("s3", config=config)
        client.meta.events.register("after-call.s3.GetObject", _keep_reply)
        return client

    def _object(self, operation: str, url: str, **options: str) -> Any:
        """An empty `?versionId=` means the newest. It marks a key that could be taken for something else."""
        key, mark, version = path_of(url).rpartition(VERSION_ID)
        key, version = (key, unquote(version)) if mark else (version, "")
        options |= {"VersionId": version} if version else {}
        found = getattr(self._client, operation)(Bucket=self._bucket, Key=key, **options)
        if version and found.get("VersionId", version) != version:
            raise RemoteError(errno.EIO, "the server sent another version than the one that was asked for")
        return found

    def _holds_keys(self, prefix: str) -> bool:
        page = self._client.list_objects_v2(Bucket=self._bucket, Prefix=prefix, Delimiter="/", MaxKeys=1)
        return bool(page.get("Contents") or page.get("CommonPrefixes") or page.get("IsTruncated"))


def _keep_reply(http_response: Any, parsed: dict[str, Any], **_: object) -> None:
    """Hand on urllib3's reply, so that it is read and checked as a web server's is."""
    parsed["Reply"] = http_response.raw


def _prefix(url: str) -> str:
    return path if (path := path_of(url))[-1:] in ("", "/") else f"{path}/"


def _status(error: Any) -> int:
    return int(error.response["ResponseMetadata"]["HTTPStatusCode"])


def _file(url: str, found: dict[str, Any], size: str) -> Resource:
    seconds = int(found["LastModified"].timestamp()) if "LastModified" in found else 0
    return Resource(url, False, found[size], replies.bare_tag(found.get("ETag", "")), seconds * 10**9)
