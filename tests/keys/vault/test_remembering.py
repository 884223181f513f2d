"""`--remember`, against GNOME's Secret Service on a bus of the test's own."""

import os
from subprocess import DEVNULL, PIPE, Popen

import pytest

from tests.mount.mounted import eventually
from tests.programs import PASSPHRASE, SIXFS, missing, run, sixfs

BUS = """<busconfig><type>session</type><listen>unix:abstract=sixfs-test-{}</listen>
    <policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>
    </policy></busconfig>"""
GIVEN = "--passphrase-command", f"echo {PASSPHRASE}"


@pytest.fixture
def secret_service(tmp_path, monkeypatch):
    """The bus starts no service by itself."""
    (tmp_path / "bus.conf").write_text(BUS.format(os.urandom(8).hex()))
    (runtime := tmp_path / "run").mkdir(0o700)
    monkeypatch.setenv("XDG_RUNTIME_DIR", str(runtime))
    (password := tmp_path / "password").write_text("the keyring's own")
    started = []

    def start(*command):
        with open(password) as stdin:
            try:
                started.append(Popen(command, stdin=stdin, stdout=PIPE, stderr=DEVNULL, text=True))
            except FileNotFoundError:
                missing(command[0])
        return started[-1].stdout

    try:
        bus = start("dbus-daemon", "--nofork", "--print-address", f"--config-file={tmp_path}/bus.conf")
        monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", bus.readline().strip())
        start("gnome-keyring-daemon", "--foreground", "--unlock", "--components=secrets")
        ask = "gdbus", "call", "-e", "-d", "org.freedesktop.secrets", "-o", "/org/freedesktop/secrets", "-m"
        eventually(
            lambda: (
                b"/login"
                in run(*ask, "org.freedesktop.Secret.Service.ReadAlias", "default", code=None).stdout
            )
        )
        yield
    finally:
        for process in reversed(started):
            process.kill()
            process.wait()
            process.stdout.close()


@pytest.fixture
def vault(tmp_path):
    sixfs("vault", "init", vault := tmp_path / "vault", *GIVEN)
    sixfs("pack", "-", "-o", vault / "a", *GIVEN, input=b"first\n")
    return vault


@pytest.mark.slow
def test_git_log_asks_nothing_until_it_is_forgotten(secret_service, vault, tmp_path, home):
    def git(*arguments, code=0):
        settings = [
            "user.name=Test",
            "user.email=test@example.invalid",
            f"diff.safe.textconv={SIXFS} unpack -o -",
        ]
        return run(
            "git", *(word for one in settings for word in ("-c", one)), *arguments, cwd=vault, code=code
        ).stdout

    git("init"), git("add", "."), git("commit", "-m", "First")
    sixfs("vault", "members", vault, "--remember", *GIVEN)
    sixfs("pack", "-", "-o", vault / "a", "--force", input=b"second\n")
    git("commit", "-am", "Second")
    assert b"\n-first\n+second\n" in git("log", "-p")
    assert not [
        path for path in home.rglob("*") if path.is_file() and PASSPHRASE.encode() in path.read_bytes()
    ]
    (tmp_path / "new").write_text("another passphrase, è longer")
    sixfs("vault", "passphrase", vault, "--new-passphrase-file", tmp_path / "new")
    sixfs("verify", vault)
    assert b"is forgotten" in sixfs("vault", "forget", vault).stderr
    sixfs("verify", vault, code=3)
    assert b"no passphrase was" in sixfs("vault", "forget", vault).stderr


@pytest.mark.slow
@pytest.mark.parametrize("answer", ["OK", "ERR 83886179 Operation cancelled"])
def test_the_dialog_offers_it_once(secret_service, vault, tmp_path, monkeypatch, answer):
    (pinentry := tmp_path / "pinentry").write_text(
        f"""#!/bin/sh
        while read word rest; do case $word in
            GETPIN) echo pin >> $0.calls; echo 'D {PASSPHRASE}';;
            CONFIRM) echo offer >> $0.calls; echo {answer};;
        esac; done"""
    )
    pinentry.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("DISPLAY", ":none")
    for _ in range(2):
        sixfs("verify", vault)
    assert (tmp_path / "pinentry.calls").read_text().split() == ["pin", "offer", *["pin"] * (answer != "OK")]


@pytest.mark.slow
def test_with_no_keyring_or_no_passphrase_it_says_so(vault, alice, tmp_path, monkeypatch):
    monkeypatch.setenv("DBUS_SESSION_BUS_ADDRESS", f"unix:path={tmp_path}/none")
    assert b"keyring cannot be used" in sixfs("verify", vault, "--remember", *GIVEN, code=1).stderr
    alice.init(tmp_path / "hers")
    assert b"nothing was remembered" in alice.sixfs("verify", tmp_path / "hers", "--remember").stderr
