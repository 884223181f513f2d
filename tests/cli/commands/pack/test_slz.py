import os
import random
import resource
import signal
import subprocess

import pytest

from formats import slz
from tests import programs
from tests.formats.slz.samples import MIB, WRONG_HASH, built, read, records
from tests.preloaded import sixfs
from tests.programs import SIXFS

CONTENT = records(300_000)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").write_bytes(CONTENT)
    (tmp_path / "old.slz").write_bytes(built(b"old\n"))
    return tmp_path


def is_untouched(folder):
    return sorted(os.listdir(folder)) == ["in", "old.slz"] and read("old.slz") == b"old\n"


def test_each_option_reaches_the_file():
    options = "--level 1 --extreme --distance 16 --lc 5 --lp 1 --pb 0 --dictionary 128K --block-size 100K"
    assert sixfs("pack", "in", "-o", "x.slz", *options.split(), "--threads", 3).stderr == b""
    expected = {
        "prefilter": "delta",
        "distance": 16,
        "lc": 5,
        "lp": 1,
        "pb": 0,
        "dictionary": 1 << 17,
        "blocks": 3,
    }
    assert expected.items() <= slz.info("x.slz").items()
    assert read("x.slz") == CONTENT


@pytest.mark.parametrize(("options", "blocks"), [([], 3), (["--single-block"], 1)])
def test_a_pipe_goes_in_and_a_pipe_comes_out(options, blocks, folder):
    content = records(3 * MIB)
    file = sixfs("pack", "-", "-o", "-.slz", "--level", 0, *options, input=content).stdout
    assert read(file) == content and is_untouched(folder)
    (folder / "x.slz").write_bytes(file)
    assert slz.info("x.slz")["blocks"] == blocks


def test_append_starts_a_file_and_then_adds_to_it():
    for line in (b"one\n", b"", b"two\n"):
        sixfs("pack", "-", "-o", "x.slz", "--append", input=line)
    assert read("x.slz") == b"one\ntwo\n"


def test_force_replaces_a_file():
    sixfs("pack", "in", "-o", "old.slz", "--force")
    assert read("old.slz") == CONTENT


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("in -o old.slz", 1, "old.slz: already exists; add to it with --append"),
        ("old.slz -o old.slz --force", 1, "old.slz: is also the input"),
        ("absent -o x.slz", 1, "absent: No such file"),
        ("in -o absent/x.slz", 1, "absent/x.slz: No such file"),
        ("in in -o x.slz", 2, "holds one file"),
        (". -o x.slz", 2, "holds one file"),
        ("in -o x.slz --lc 9", 2, "lc must be from 0 to 8"),
        ("in -o x.slz --dictionary 3M", 2, "power of two"),
        ("in -o old.slz --append --force", 2, "cannot be combined"),
        ("in -o old.slz --append --prefilter x86", 1, "old.slz: the file's prefilter is none"),
    ],
)
def test_a_mistake_is_one_line_and_changes_nothing(arguments, code, message, folder):
    (line,) = sixfs("pack", *arguments.split(), code=code).stderr.decode().splitlines()
    assert message in line and is_untouched(folder)


def test_appending_to_a_damaged_file_exits_4(folder):
    (folder / "x.slz").write_bytes(WRONG_HASH.read_bytes())
    assert (
        b"x.slz: the content does not match" in sixfs("pack", "in", "-o", "x.slz", "--append", code=4).stderr
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.parametrize("target", [["old.slz", "--append"], ["new.slz"]])
def test_an_interrupted_pack_changes_nothing(target, number, folder):
    command = [SIXFS, "pack", "-", "--level", "0", "--block-size", "64K", "-o", *target]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(records(4 * MIB))  # returns only once most of it is in blocks
        process.stdin.flush()
        process.send_signal(number)
        assert process.wait(30) != 0
        assert b"Traceback" not in process.stderr.read()
    assert is_untouched(folder)


def test_an_append_that_runs_out_of_room_changes_nothing(folder):
    result = programs.sixfs(
        *("pack", "-", "-o", "old.slz", "--append"),
        input=random.Random(0).randbytes(200_000),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)),
        code=1,
    )
    assert b"old.slz: File too large" in result.stderr and is_untouched(folder)
