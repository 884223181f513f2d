"""Real servers on loopback: nginx, moto's S3, and a proxy that watches and spoils what passes."""

import getpass
import http.client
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


class Proxy(ThreadingHTTPServer):
    """`faults` gives what happens to each next request: a status, "cut", "hang", or "no ranges"."""

    def __init__(self, target):
        super().__init__((HOST, 0), _Relay)
        self.target, self.port = target, self.server_address[1]
        self.requests, self.faults, self.ended = [], iter(()), threading.Event()
        self.turn = threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    @property
    def fetched(self):
        return sum(request.size for request in self.requests)

    def handle_error(self, request, client_address):
        """Clients hang up, as they should."""

    def __exit__(self, *exception):
        self.ended.set()
        self.shutdown()
        self.server_close()


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self):
        with self.server.turn:
            fault = next(self.server.faults, None)
        status, headers, body = (
            (fault, {"Content-Length": 0}, b"") if isinstance(fault, int) else self._ask(fault)
        )
        self.server.requests.append(Request(self.path, len(body)))
        if fault == "hang":
            self.server.ended.wait()
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.close_connection = fault in ("cut", "hang")
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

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

    def log_message(self, *arguments):
        pass


class WebFolder:
    """A folder that nginx serves, behind a proxy."""

    def __init__(self, proxy, path):
        self.proxy, self.path, self._seconds = proxy, path, 1_700_000_000
        self.url = f"http://{HOST}:{proxy.port}/{path.name}"

    def put(self, name, data):
        """nginx makes an ETag of the size and the second, so each version gets a second of its own."""
        (file := self.path / name).parent.mkdir(parents=True, exist_ok=True)
        self._seconds += 1
        (new := self.path.with_suffix(".new")).write_bytes(data)
        os.utime(new, (self._seconds, self._seconds))
        new.replace(file)
        return f"{self.url}/{quote(name)}"


class Bucket:
    """A bucket in moto, behind a proxy."""

    def __init__(self, proxy, client, name):
        self.proxy, self._client, self._name, self.url = proxy, client, name, f"s3://{name}"
        client.create_bucket(Bucket=name)

    def put(self, name, data):
        self._client.put_object(Bucket=self._name, Key=name, Body=data)
        return f"{self.url}/{name}"
