"""A source that stops answering, or loses its connection, never takes the commands with it."""

import errno
import json
import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import pytest

from sixfs.fuse import control
from tests.formats.sixcy.samples import stored
from tests.mount.mounted import eventually, sync
from tests.programs import run, sixfs
from tests.safe_samples import read, write
from tests.sources import sshfs


@contextmanager
def hung(disk):
    """Stop the daemon of a FUSE source, or freeze a local one."""
    if disk.kind == "ext4":
        run("fsfreeze", "--freeze", disk.path.parent)
    else:
        os.kill(disk.pid, signal.SIGSTOP)
    try:
        yield
    finally:
        if disk.kind == "ext4":
            run("fsfreeze", "--unfreeze", disk.path.parent)
        else:
            os.kill(disk.pid, signal.SIGCONT)


@contextmanager
def waiting(script, mounted):
    """A program that opens a file for writing, and goes on with `script` when it is told to."""
    command = ["sh", "-c", f'cd "$0"; exec 3>> doc; echo; read line; {script}', mounted]
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=subprocess.DEVNULL) as program:
        program.stdout.readline()
        yield lambda: (program.stdin.close(), time.sleep(1.5))


@pytest.mark.parametrize("disk", ["ext4", "sshfs"], indirect=True)
@pytest.mark.parametrize("way", ["unmount --force", "SIGTERM"])
def test_status_answers_and_the_mount_can_be_ended(disk, mount, source, key, tmp_path, way):
    write(source / "doc.safe", b"old")
    mounted, healthy = mount(source, *key), mount(tmp_path)
    with waiting("echo new >&3; exec 3>&-; mkdir more", mounted) as go_on, hung(disk):
        go_on()
        reports = json.loads(sixfs("status", "--json", timeout=15).stdout)
        assert {str(mounted), str(healthy)} <= {
            one["mountpoint"] for one in reports if one["state"] == "running"
        }
        assert b"read-write" in sixfs("status", mounted / "doc", timeout=15).stdout
        if way == "SIGTERM":
            mounted.signal(signal.SIGTERM)
            eventually(lambda: not control.mount_at(str(mounted)), within=25)
        else:
            said = sixfs("unmount", "--force", mounted, code=1, timeout=25).stderr.decode()
            assert "doc: not saved: the mount was stopped, and its source did not answer" in said
            assert not control.mount_at(str(mounted))
    assert mounted.has_ended(within=10) and read(source / "doc.safe") in (b"old", b"oldnew\n")


def test_a_daemon_that_is_stopped_is_named_and_can_be_detached(mount, source):
    mounted = mount(source)
    mounted.signal(signal.SIGSTOP)
    try:
        assert b"does not answer" in sixfs("status", mounted, timeout=15).stdout
        assert b"use --force" in sixfs("unmount", mounted, code=1, timeout=15).stderr
        sixfs("unmount", "--force", mounted, code=1, timeout=15)
        assert not control.mount_at(str(mounted))
    finally:
        mounted.signal(signal.SIGCONT)
    assert mounted.has_ended(within=10)


@pytest.fixture
def network(tmp_path):
    """The folder on the server, its mount, and a way to cut the connection."""
    for name in ("server", "net"):
        (tmp_path / name).mkdir()
    with sshfs(tmp_path / "server", tmp_path / "net", "-o", "reconnect") as daemon:

        def cut():
            os.kill(int((tmp_path / "net-ssh.pid").read_text()), signal.SIGTERM)
            eventually(lambda: run("touch", tmp_path / "net/again", code=None).returncode == 0)

        yield tmp_path / "server", tmp_path / "net", cut, daemon


def test_after_a_reconnect_an_archive_reads_and_commits_again(network, mount):
    server, net, cut, _ = network
    mounted = mount(net / "a.6cy", "--write")
    (mounted / "first").write_text("1")
    sync(mounted)
    (mounted / "second").write_text("2")
    cut()
    assert (mounted / "first").read_text() == "1"
    cut()
    (mounted / "third").write_text("3")
    mounted.unmount()
    assert stored(server / "a.6cy") == {"first": b"1", "second": b"2", "third": b"3"}


def test_an_archive_whose_source_has_gone_for_good_refuses_changes(network, mount):
    _, net, _, daemon = network
    mounted = mount(net / "a.6cy", "--write")
    (mounted / "first").write_text("1")
    daemon.kill()
    daemon.wait()
    with suppress(OSError):
        sync(mounted)
    with pytest.raises(OSError) as caught:
        (mounted / "second").mkdir()
    assert caught.value.errno in (errno.ENOTCONN, errno.EIO)
    mounted.unmount(unsaved=["."])
