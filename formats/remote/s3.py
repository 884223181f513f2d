"""S3, through s3fs. Its own `cat_file` cannot ask for one version, and does not check the range."""

import errno
from http.client import responses
from typing import Any, cast

import fsspec
from botocore import exceptions
from fsspec.asyn import sync
from s3fs import S3FileSystem

from formats.errors import InvalidInput
from formats.remote.filesystems import FilesystemServer
from formats.remote.protocol import (
    STALL,
    Entry,
    Passing,
    RemoteError,
    Replaced,
    check_range,
    cut_short,
    refusal,
    timed_out,
)

CONNECTIONS = 32


class S3Server(FilesystemServer):
    def __init__(self, top: str) -> None:
        if top.endswith("/"):
            raise InvalidInput("the URL names no bucket")
        if "@" in top or top.count(":") > 1:
            raise InvalidInput(
                "S3 takes no credentials or port in the URL; see AWS_PROFILE and AWS_ENDPOINT_URL"
            )
        own = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
        config = {"read_timeout": STALL, "max_pool_connections": CONNECTIONS, **own}
        super().__init__(top, config_kwargs=config | {"retries": {"total_max_attempts": 1}})

    def read(self, entry: Entry, start: int, stop: int) -> bytes:
        async def get(filesystem: S3FileSystem) -> bytes:
            bucket, key, _ = filesystem.split_path(entry.url)
            where = {"Bucket": bucket, "Key": key, "Range": f"bytes={start}-{stop - 1}"}
            reply = await filesystem._call_s3("get_object", **where, **filesystem.req_kw)
            try:
                if reply.get("ETag", "").strip('"') != entry.version:
                    raise Replaced
                check_range(reply.get("ContentRange"), entry, start, stop)
                return cast(bytes, await reply["Body"].read())
            finally:
                reply["Body"].close()

        return self._with(lambda filesystem: cast(bytes, sync(filesystem.loop, get, filesystem)))

    def explain(self, error: Exception) -> OSError:
        """Only an error's code is passed on, as some servers quote the access key in its message."""
        cause = error.__cause__ if isinstance(error.__cause__, exceptions.ClientError) else error
        match cause:
            case exceptions.ClientError(response=reply):
                code, status = reply["Error"].get("Code", ""), reply["ResponseMetadata"]["HTTPStatusCode"]
                return refusal(
                    408 if code == "RequestTimeout" else status,
                    responses.get(status, "") if code.isdigit() else code[:80],
                )
            case exceptions.NoCredentialsError() | exceptions.PartialCredentialsError():
                remedy = "set AWS_PROFILE or the AWS keys, or for a public bucket FSSPEC_S3_ANON=true"
                return RemoteError(errno.EACCES, f"no credentials for S3 were found; {remedy}")
            case exceptions.ProfileNotFound():
                return RemoteError(errno.EACCES, str(cause))
            case exceptions.SSLError():
                return RemoteError(
                    errno.EIO, "no TLS connection could be made, or the certificate is not trusted"
                )
            case exceptions.ReadTimeoutError() | exceptions.ConnectTimeoutError() | TimeoutError():
                return timed_out()
            case exceptions.ConnectionError():
                return Passing("the server cannot be reached")
            case exceptions.ParamValidationError():
                return RemoteError(errno.EINVAL, "not a valid name of a bucket")
            case FileNotFoundError() | PermissionError():
                return super().explain(error)
            case exceptions.HTTPClientError() | exceptions.IncompleteReadError():
                pass
            case exceptions.BotoCoreError() | ValueError():
                return RemoteError(
                    errno.EIO, f"the settings or credentials for S3 do not work ({type(cause).__name__})"
                )
        return cut_short()

    def _connect(self) -> Any:
        filesystem = super()._connect()
        filesystem.retries = 1  # `requests` repeats what is worth it, and keeps the time
        return filesystem
