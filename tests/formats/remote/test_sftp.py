"""The protocol with OpenSSH's server, and the login with OpenSSH's client and rclone's server."""

import errno
import os
import random
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from formats import remote
from formats.remote import requests
from formats.remote.sftp import server as sftp_server
from formats.remote.sftp import session
from formats.remote.urls import name_of, shown
from tests import servers
from tests.formats.ntcf.samples import whole
from tests.mount.mounted import eventually, fails_with
from tests.programs import run

NOISE = random.Random(1).randbytes(3 << 20)
NAMES = ["C", "C#", "why?.txt", "a?b=c", "100%25", "a b ", "*[x]", "new\nline", "\udcff\udcfe", "é;@:", "-x"]


def test_a_name_may_hold_any_bytes(sftp):
    for name in NAMES:
        sftp.put(f"{name}/{name}", os.fsencode(name))
    folders = requests.listing(sftp.url)
    assert sorted(folders) == sorted(NAMES)
    for name, folder in folders.items():
        ((listed, entry),) = requests.listing(folder.url).items()
        assert listed == name == name_of(entry.url) and shown(entry.url) == entry.url
        assert whole(remote.open(entry.url)) == os.fsencode(name)


def test_a_long_listing_is_whole_and_has_no_symlinks_or_special_files(sftp):
    for number in range(1500):
        (sftp.path / str(number)).touch()
    (sftp.path / "link").symlink_to("1")
    os.mkfifo(sftp.path / "pipe")
    assert sorted(map(int, requests.listing(sftp.url))) == list(range(1500))
    with pytest.raises(OSError, match="not a regular file"):
        remote.open(f"{sftp.url}/pipe")


def test_a_range_is_asked_for_all_at_once(sftp, monkeypatch):
    source, batches, send = remote.open(sftp.put("noise", NOISE)), [], session.Session.send
    monkeypatch.setattr(session.Session, "send", lambda *call: batches.append(len(call) - 1) or send(*call))
    assert source.read_at(0, len(NOISE)) == NOISE
    assert batches[:2] == [1, len(NOISE) // sftp_server.PIECE_SIZE + 1]


def test_what_a_server_leaves_out_of_a_read_is_asked_for_again(sftp, monkeypatch):
    monkeypatch.setattr(sftp_server, "PIECE_SIZE", 1 << 20)  # OpenSSH sends a quarter of that
    assert remote.open(sftp.put("noise", NOISE)).read_at(0, len(NOISE)) == NOISE


@pytest.mark.slow
def test_threads_share_one_connection_and_no_file_stays_open(sftp):
    urls = [sftp.put(str(number), NOISE[number : number + 100_000]) for number in range(200)]
    with ThreadPoolExecutor(16) as pool:
        found = list(pool.map(lambda url: whole(remote.open(url)), urls))
    assert found == [NOISE[number : number + 100_000] for number in range(200)]
    (pid,) = sftp.pids()
    eventually(lambda: len(os.listdir(f"/proc/{pid}/fd")) <= 3)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP])
def test_a_connection_that_is_lost_or_silent_is_made_anew(sftp, monkeypatch, number):
    monkeypatch.setattr(session, "STALL", 0.5)
    source = remote.open(sftp.put("noise", NOISE))
    assert source.read_at(0, 10) == NOISE[:10]
    os.kill(first := sftp.pids()[0], number)
    assert whole(source) == NOISE and len(sftp.pids()) > 1
    eventually(lambda: not os.path.exists(f"/proc/{first}"))


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("echo Welcome home; cat", "its shell may print something at login"),
        ("echo subsystem request failed on channel 0 >&2", "ssh: subsystem request failed on channel 0$"),
        ("echo ssh: connect to host: Connection refused >&2", "refused; gave up after 6 attempts"),
    ],
)
def test_a_failure_to_connect_gives_its_cause(sftp, script, cause):
    sftp.ssh.write_text(f"#!/bin/sh\n{script}\n")
    with pytest.raises(OSError, match=cause):
        remote.open(f"{sftp.url}/a")


@pytest.mark.parametrize("top", ["-oProxyCommand=x", "a`id`", "a$(id)@host", "-F@host", "host:port", ""])
def test_a_host_or_a_user_is_never_an_option_or_a_command(sftp, top):
    with fails_with(errno.EINVAL):
        remote.open(f"sftp://{top}/a")
    assert not sftp.ssh.with_suffix(".pids").exists()


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """Its port, and a folder with the file `a` and all keys."""
    folder = tmp_path_factory.mktemp("host")
    for name, kind in {"ed25519": "ed25519", "ecdsa": "ecdsa", "user": "ed25519", "other": "ed25519"}.items():
        servers.ssh_key(folder / name, kind)
    (folder / "a").write_text("text")
    os.utime(folder / "a", (0, 0))
    keys = "--key", folder / "ed25519", "--key", folder / "ecdsa", "--authorized-keys", folder / "user.pub"
    with servers.sftp(folder, *keys, "--user", "alice", "--pass", "p@ß/word密") as port:
        yield port, folder


@pytest.fixture
def settle(host, home, monkeypatch):
    """`settle(name, text)` writes a file in `~/.ssh`, with the port and the public keys filled in."""
    port, folder = host
    keys = {path.stem: path.read_text().strip() for path in folder.glob("*.pub")}

    def settle(name, text):
        (home / ".ssh" / name).write_text(text.format(place=f"[{servers.HOST}]:{port}", port=port, **keys))
        (home / ".ssh" / name).chmod(0o600)

    (home / ".ssh").mkdir()
    settle("known_hosts", "{place} {ed25519}")
    monkeypatch.setenv("SSH_ASKPASS_REQUIRE", "force")  # or ssh would ask whoever runs the tests
    monkeypatch.setenv("SSH_ASKPASS", "/bin/false")
    yield settle
    requests._connected.cache_clear()


@pytest.mark.parametrize(
    ("known", "is_trusted"),
    [
        ("{place} {ecdsa}", True),
        ("@cert-authority *.example.org {other}\n{place} {ed25519}", True),
        ("[127.0.0.*]:{port} {ed25519}", True),
        ("", False),
        ("{place} {other}", False),
        ("@revoked * {ed25519}\n{place} {ed25519}", False),
    ],
)
def test_known_hosts_means_what_it_means_to_ssh(host, settle, known, is_trusted):
    settle("known_hosts", known + "\n")
    settle("id_ed25519", (host[1] / "user").read_text())
    url = f"sftp://{servers.HOST}:{host[0]}/a"
    if is_trusted:
        assert whole(remote.open(url)) == b"text"
    else:
        with pytest.raises(OSError, match="known_hosts; connect with ssh first"):
            remote.open(url)


def test_an_alias_in_the_users_configuration_works_and_its_login_settings_do_no_harm(host, settle, home):
    settle("other_hosts", "nas {ed25519}\n")
    settle(
        "config",
        f"Host NAS\nHostName {servers.HOST}\nPort {{port}}\nIdentityFile {host[1]}/user\nHostKeyAlias nas\n"
        f"UserKnownHostsFile {home}/.ssh/other_hosts\nRemoteCommand tmux\nRequestTTY force\n"
        f"PermitLocalCommand yes\nLocalCommand echo hello\nLogLevel DEBUG\n",
    )
    assert whole(remote.open("sftp://NAS/a")) == b"text"


def test_a_password_in_the_url_logs_in_but_never_answers_for_an_unknown_host(host, settle):
    url = f"sftp://alice:p%40ß%2Fword密@{servers.HOST}:{host[0]}/a"
    assert whole(remote.open(url)) == b"text"
    with fails_with(errno.EACCES):
        remote.open(url.replace("word", "wrong"))
    settle("known_hosts", "")
    with pytest.raises(OSError, match="known_hosts"):
        remote.open(f"sftp://alice:yes@{servers.HOST}:{host[0]}/a")


def test_a_jump_host_does_not_get_the_urls_password(settle, home):
    (jump := home / "jump").write_text(
        f'#!/bin/sh\n"$SSH_ASKPASS" "me@jump\'s password: " >{home}/heard\nexit 1\n'
    )
    jump.chmod(0o755)
    settle("config", f"ProxyCommand {jump}\n")
    with pytest.raises(OSError):
        remote.open("sftp://alice:secret@server/a")
    assert (home / "heard").read_text() == ""


def test_sftp_needs_no_extra(sftp):
    script = "import sys; from formats import remote; remote.open(sys.argv[1]); print(*sys.modules)"
    root = Path(remote.__file__).parents[2]
    modules = run(sys.executable, "-c", script, sftp.put("a", b"text"), cwd=root).stdout.split()
    assert not {b"fsspec", b"urllib3", b"botocore"} & set(modules)
