"""Real servers on loopback: nginx, moto's S3, rclone's SFTP, and a proxy that watches and spoils requests."""

import getpass
import http.client
import itertools
import os
import shutil
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import quote

from tests.programs import missing, run

HOST = "127.0.0.1"
ACCESS_KEY, SECRET_KEY = "AKIATESTONLY", "a/secret+of-the-tests"
PASSWORD = "hunter2hunter2"
SFTP_SERVER = "/usr/lib/openssh/sftp-server"
_SECONDS = itertools.count(1_700_000_000)

NGINX = """
daemon off; user {user}; pid nginx.pid; error_log error.log;
events {{}}
http {{
    access_log off;
    client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
    uwsgi_temp_path tmp; scgi_temp_path tmp;
    absolute_redirect off; gzip on; gzip_types *;
    server {{
        listen {host}:{port} {tls};
        location / {{ root {root}; autoindex on; }}
        location /unlisted/ {{ alias {root}/; }}
        location /whole/ {{ alias {root}/; max_ranges 0; }}
        location /private/ {{ alias {root}/; autoindex on; auth_basic x; auth_basic_user_file {home}/users; }}
    }}
}}
"""
TLS = "ssl; ssl_certificate cert.pem; ssl_certificate_key key.pem"


def free_port():
    with socket.create_server((HOST, 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def serving(command, port, **options):
    with subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
    ) as process:
        try:
            deadline = time.monotonic() + 60
            while True:
                with suppress(OSError), socket.create_connection((HOST, port)):
                    break
                assert process.poll() is None and time.monotonic() < deadline, f"{command[0]} did not start"
                time.sleep(0.05)
            yield process
        finally:
            process.terminate()


@contextmanager
def nginx(home, root, *, tls=False):
    """Yields its port. With `tls`, its certificate is `cert.pem` in `home`, and is signed by itself."""
    program, port = shutil.which("nginx") or shutil.which("/usr/sbin/nginx") or missing("nginx"), free_port()
    (home / "users").write_text(f"alice:{{PLAIN}}{PASSWORD}\n")
    if tls:
        key = ["-newkey", "rsa:2048", "-nodes", "-keyout", "key.pem"]
        name = ["-subj", "/CN=test", "-addext", f"subjectAltName=IP:{HOST}"]
        run("openssl", "req", "-x509", *key, *name, "-out", "cert.pem", cwd=home)
    (home / "nginx.conf").write_text(
        NGINX.format(user=getpass.getuser(), host=HOST, port=port, root=root, home=home, tls=TLS * tls)
    )
    with serving([program, "-p", home, "-e", "error.log", "-c", home / "nginx.conf"], port):
        yield port


@contextmanager
def moto():
    """Yields its port. Its listings come in pages of three."""
    port, short_pages = free_port(), {"MOTO_S3_DEFAULT_MAX_KEYS": "3"}
    with serving(
        [sys.executable, "-m", "moto.server", "-H", HOST, "-p", str(port)], port, env=os.environ | short_pages
    ):
        yield port


def ssh_key(path, kind="ed25519"):
    """Make a key, and return the line of its public half."""
    run("ssh-keygen", "-q", "-t", kind, "-N", "", "-f", path)
    return path.with_suffix(".pub").read_text()


@contextmanager
def sftp(root, *options):
    """Yields its port."""
    port = free_port()
    run("rclone", "version")
    with serving(
        ["rclone", "serve", "sftp", root, "--addr", f"{HOST}:{port}", "--config", "/dev/null", *options], port
    ):
        yield port


def s3_settings(port):
    """With these, a client looks nowhere else: in no file, and at no metadata service."""
    return {
        "AWS_ENDPOINT_URL": f"http://{HOST}:{port}",
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": "/dev/null",
        "AWS_SHARED_CREDENTIALS_FILE": "/dev/null",
    }


def s3_client(port):
    import boto3

    keys = {"aws_access_key_id": ACCESS_KEY, "aws_secret_access_key": SECRET_KEY}
    return boto3.client("s3", endpoint_url=f"http://{HOST}:{port}", region_name="us-east-1", **keys)


class Request(NamedTuple):
    path: str
    size: int
    """Of the reply's body."""


class _Threaded(ThreadingHTTPServer):
    def __init__(self, handler):
        super().__init__((HOST, 0), handler)
        self.port, self.requests, self.ended = self.server_address[1], [], threading.Event()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def handle_error(self, request, client_address):
        """Clients hang up, as they should."""

    def __exit__(self, *exception):
        self.ended.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def reply(self, status, headers, body=b""):
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


class Scripted(_Threaded):
    """`answer` takes a request, and gives a status, headers and a body. A header that is None is not sent."""

    def __init__(self, answer):
        super().__init__(_Script)
        self.answer, self.url = answer, f"http://{HOST}:{self.port}"


class _Script(_Handler):
    def do_GET(self):
        self.server.requests.append(self.path)
        status, headers, body = self.server.answer(self)
        headers = {"Content-Length": len(body)} | headers
        self.close_connection = headers["Content-Length"] is None
        sent = {name: value for name, value in headers.items() if value is not None}
        self.reply(status, sent, body * (self.command == "GET"))

    do_HEAD = do_CONNECT = do_GET


def asked(request, size):
    """The start and the end of the range that a request asks for."""
    first, last = request.headers["Range"].removeprefix("bytes=").split("-")
    return (int(first), min(int(last) + 1, size)) if first else (size - int(last), size)


def part(data, start, stop, **headers):
    return 206, {"Content-Range": f"bytes {start}-{stop - 1}/{len(data)}", **headers}, data[start:stop]


def ranged(request, data, **headers):
    return part(data, *asked(request, len(data)), **headers)


class Proxy(_Threaded):
    """`faults` gives what happens to each next request: a status, "cut", "hang", or "no ranges".

    It may also be a function, which gives that for a request's path.
    """

    def __init__(self, target):
        self.target, self.faults, self.turn = target, iter(()), threading.Lock()
        super().__init__(_Relay)

    @property
    def fetched(self):
        return sum(request.size for request in self.requests)


class _Relay(_Handler):
    def do_GET(self):
        with self.server.turn:
            faults = self.server.faults
            fault = faults(self.path) if callable(faults) else next(faults, None)
        status, headers, body = (
            (fault, {"Content-Length": 0}, b"") if isinstance(fault, int) else self._ask(fault)
        )
        self.server.requests.append(Request(self.path, len(body)))
        if fault == "hang":
            self.server.ended.wait()
        self.close_connection = fault in ("cut", "hang")
        self.reply(status, headers, body[: len(body) // 2] if fault == "cut" else body)

    do_HEAD = do_GET

    def _ask(self, fault):
        upstream = http.client.HTTPConnection(HOST, self.server.target)
        sent = {
            name: value for name, value in self.headers.items() if (name, fault) != ("Range", "no ranges")
        }
        upstream.request(self.command, self.path, headers=sent)
        reply = upstream.getresponse()
        body = reply.read()
        upstream.close()
        headers = {
            name: value
            for name, value in reply.getheaders()
            if name not in ("Connection", "Transfer-Encoding")
        }
        return reply.status, headers | ({"Content-Length": len(body)} if self.command == "GET" else {}), body


def _publish(folder, name, data):
    """nginx and SFTP know a version by its size and its second, so each gets a second of its own."""
    (file := folder / name).parent.mkdir(parents=True, exist_ok=True)
    (new := folder.with_suffix(".new")).write_bytes(data)
    os.utime(new, (seconds := next(_SECONDS), seconds))
    new.replace(file)


class WebFolder:
    """A folder that nginx serves, behind a proxy."""

    def __init__(self, proxy, path):
        self.proxy, self.path = proxy, path
        self.url = f"http://{HOST}:{proxy.port}/{path.name}"

    def put(self, name, data):
        _publish(self.path, name, data)
        return f"{self.url}/{quote(name)}"


class SftpFolder:
    """A folder that OpenSSH's own server gives. The `ssh` that is put in `programs` runs that directly."""

    def __init__(self, path, programs):
        if not os.path.exists(SFTP_SERVER):
            missing(SFTP_SERVER)
        self.path, self.url, self.ssh = path, f"sftp://server{path}", programs / "ssh"
        self.ssh.write_text(f'#!/bin/sh\necho $$ >>"$0.pids"\nexec {SFTP_SERVER} -R\n')
        self.ssh.chmod(0o755)

    def pids(self):
        return list(map(int, self.ssh.with_suffix(".pids").read_text().split()))

    def put(self, name, data):
        _publish(self.path, name, data)
        return f"{self.url}/{name}"


class Bucket:
    """A bucket in moto, behind a proxy."""

    def __init__(self, proxy, client, name):
        self.proxy, self.client, self.name, self.url = proxy, client, name, f"s3://{name}"
        client.create_bucket(Bucket=name)

    def put(self, name, data):
        self.client.put_object(Bucket=self.name, Key=name, Body=data)
        return f"{self.url}/{name}"
