import os
import select
import socket
from base64 import b64encode

import pytest

from formats import remote
from formats.remote.proxies import proxy_for
from tests import servers
from tests.formats.ntcf.samples import whole
from tests.programs import run

SETTINGS = [
    "http_proxy=P",
    "http_proxy=http://P/",
    "HTTP_PROXY=P",
    "https_proxy=P",
    "all_proxy=P",
    "ALL_PROXY=P",
    "all_proxy=P;no_proxy=*",
    "http_proxy=P;no_proxy=*.example.test",
    "http_proxy=P;no_proxy=example.test",
    "http_proxy=P;NO_PROXY=other, .EXAMPLE.test.",
    "http_proxy=P;no_proxy=ample.test",
    "http_proxy=P;no_proxy=other;NO_PROXY=example.test",
    "http_proxy=P;no_proxy=127.0.0.1",
    "http_proxy=P;no_proxy=0.0.1",
    "http_proxy=P;no_proxy=10.0.0.0/8,127.0.0.0/24",
    "http_proxy=P;no_proxy=127.0.1.0/24",
]


@pytest.mark.parametrize("settings", SETTINGS)
def test_a_proxy_is_used_exactly_where_curl_uses_it(scripted, monkeypatch, settings):
    origin, proxy = (scripted(lambda request, name=name: (200, {}, name)) for name in (b"origin", b"proxy"))
    for name, _, value in (setting.partition("=") for setting in settings.split(";")):
        monkeypatch.setenv(
            name, value.replace("P", f"{servers.HOST}:{proxy.port}") if "no_" not in name.lower() else value
        )
    for host in (servers.HOST, "www.example.test"):
        place = f"{host}:{origin.port}"
        answer = run("curl", "-q", "--resolve", f"{place}:{servers.HOST}", f"http://{place}/").stdout
        assert proxy_for("http", host) == (proxy.url if answer == b"proxy" else None)


def test_a_proxy_gets_its_password_and_the_url_as_it_stands(scripted, monkeypatch):
    wanted = f"Basic {b64encode('me:pä/ss'.encode()).decode()}"
    proxy = scripted(
        lambda request: (
            servers.ranged(request, b"text")
            if request.headers["Proxy-Authorization"] == wanted
            else (407, {}, b"")
        )
    )
    monkeypatch.setenv("all_proxy", f"me:pä%2Fss@{servers.HOST}:{proxy.port}")
    url = f"http://{servers.HOST}:{servers.free_port()}/a%2fb"
    assert whole(remote.open(url)) == b"text" and set(proxy.requests) == {url}


def test_https_goes_through_a_tunnel_and_a_refusal_of_that_is_named(scripted, tmp_path, monkeypatch):
    def tunnel(request):
        request.reply(200, {})
        with socket.create_connection((servers.HOST, port)) as far:
            ends = {far: request.connection, request.connection: far}
            while data := (end := select.select(list(ends), [], [], 30)[0][0]).recv(1 << 16):
                ends[end].sendall(data)
        raise ConnectionResetError

    (tmp_path / "a").write_text("text")
    os.utime(tmp_path / "a", (0, 0))
    proxy = scripted(lambda request: (407, {}, b""))
    monkeypatch.setenv("HTTPS_PROXY", proxy.url)
    with servers.nginx(tmp_path, tmp_path, tls=True) as port:
        monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "cert.pem"))
        with pytest.raises(OSError, match="407 from the proxy"):
            remote.open(url := f"https://{servers.HOST}:{port}/a")
        proxy.answer = tunnel
        assert whole(remote.open(url)) == b"text" and proxy.requests == [f"{servers.HOST}:{port}"] * 2


@pytest.mark.parametrize("proxy", ["ftp://127.0.0.1", "127.0.0.1:x", "http://"])
def test_a_variable_that_names_no_proxy_is_an_error_and_nothing_goes_past_it(scripted, monkeypatch, proxy):
    server = scripted(lambda request: (200, {}, b"text"))
    monkeypatch.setenv("all_proxy", proxy)
    with pytest.raises(OSError, match="a proxy variable is not of the form"):
        remote.open(f"{server.url}/a")
    assert not server.requests
