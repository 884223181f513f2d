"""A command that is told to end leaves none of what it has decrypted behind."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.formats.sixcy.samples import packed
from tests.mount.mounted import eventually
from tests.programs import PASSPHRASE, SIXFS, run, sixfs
from tests.safe_samples import OURS, write
from tests.sources import disk_of

pytestmark = pytest.mark.slow
SIGNALS = pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])


def has_content(folder):
    with suppress(FileNotFoundError):
        return any(path.is_file() and path.stat().st_size for path in folder.rglob("*"))


def stop_while_it_writes(arguments, folder, number, cwd):
    """As `timeout` does, this signals the process, and then all of its group."""
    command = [SIXFS, *arguments]
    with subprocess.Popen(command, cwd=cwd, stderr=subprocess.PIPE, start_new_session=True) as process:
        eventually(lambda: has_content(folder), within=60)
        process.send_signal(number)
        os.killpg(process.pid, number)
        assert (process.communicate(timeout=60)[1], process.returncode) == (b"", -number)
    assert os.listdir(folder) == []


@SIGNALS
def test_a_stopped_unpack_leaves_no_part_of_an_archive(number, tmp_path):
    files = {f"{index % 100}/{index}": b"secret" for index in range(40_000)}
    (tmp_path / "x.6cy").write_bytes(packed(files, PASSPHRASE))
    (tmp_path / "secret").write_text(PASSPHRASE)
    (folder := tmp_path / "out").mkdir()
    unpack = "unpack", "x.6cy", "--passphrase-file", "secret", "-o", "out/x"
    stop_while_it_writes(unpack, folder, number, tmp_path)


@SIGNALS
@pytest.mark.parametrize(
    "command", [("unpack", "x.safe"), ("query", "x.ntcf.safe")], ids=lambda words: words[0]
)
def test_a_stopped_command_leaves_no_hidden_file_where_every_file_needs_a_name(command, number, tmp_path):
    (tmp_path / "key").write_bytes(OURS.pem())
    if command[0] == "query":
        sixfs("pack", "-", "-o", tmp_path / "x.ntcf", input=b'{"pin": "%b"}\n' % (b"4711" * 250) * 300_000)
        write(tmp_path / "x.ntcf.safe", (tmp_path / "x.ntcf").read_bytes())
    else:
        write(tmp_path / "x.safe", bytes(300 << 20))
    with disk_of("exfat", tmp_path) as disk:
        stop_while_it_writes(
            (*command, "-i", "key", "-o", disk.path / "x.jsonl"), disk.path, number, tmp_path
        )


def test_a_signal_that_comes_during_a_finalizer_still_stops_the_command():
    script = """if True:
        import signal, time
        from sixfs.signals import cleaning_up_first
        class Finalized:
            def __del__(self): signal.raise_signal(signal.SIGTERM)
        with cleaning_up_first():
            try: Finalized(); time.sleep(60); print("not stopped")
            finally: print("cleaned up", flush=True)
    """
    result = run(sys.executable, "-c", script, code=-signal.SIGTERM)
    assert (result.stdout, result.stderr) == (b"cleaned up\n", b"")
