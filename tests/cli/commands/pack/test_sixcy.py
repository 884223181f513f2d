import os
import resource
import subprocess
import time

import pytest

from formats import sixcy
from tests import programs
from tests.formats.sixcy.compiling import PLUGIN_NAME, compiled
from tests.formats.sixcy.forging import SOLID, blocks
from tests.formats.sixcy.samples import contents, text
from tests.formats.sixcy.trees import make_tree, snapshot
from tests.preloaded import sixfs
from tests.programs import PASSPHRASE, SIXFS

SECRET = "--passphrase-file", "secret"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_bytes(b"aaaa" * 1000)
    (tmp_path / "secret").write_text(PASSPHRASE + "\n")


def names(path):
    with sixcy.open(path) as archive:
        return [member.name for member in archive.members]


@pytest.mark.parametrize(
    "options", [[], ["--solid", "--codec", "brotli", "--level", "1", "--open-index", *SECRET]]
)
def test_unpack_gives_back_the_folder_that_was_packed(tmp_path, options):
    tree = make_tree(tmp_path / "tree")
    sixfs("pack", "tree/", "-o", "x.6cy", *options)
    sixfs("unpack", "x.6cy", "-o", "out", *(SECRET if options else ()))
    assert snapshot(tmp_path / "out") == snapshot(tree)
    assert sixcy.info("x.6cy")["encrypted"] == bool(options)


def test_several_inputs_keep_their_last_names(tmp_path):
    (tmp_path / "deep" / "d").mkdir(parents=True)
    (tmp_path / "deep" / "d" / "b").write_bytes(b"b")
    (tmp_path / "link").symlink_to("a.txt")
    sixfs("pack", "link", "deep/d/", "-", "--stdin-name", "piped", "-o", "x.6cy", input=b"in")
    expected = {"link": b"aaaa" * 1000, "d": b"", "d/b": b"b", "piped": b"in"}
    assert contents((tmp_path / "x.6cy").read_bytes()) == expected


def test_the_block_options_reach_the_archive(tmp_path):
    sixfs("pack", "a.txt", "secret", "-o", "x.6cy", "--chunk-size", "1K", "--no-dedup", "--solid-size", "2K")
    *found, _ = [(f.type == SOLID, f.orig) for _, f, _ in blocks((tmp_path / "x.6cy").read_bytes())]
    assert found == [(False, 1024)] * 3 + [(False, 928), (True, len(PASSPHRASE) + 1)]


def test_an_archive_inside_its_own_tree_is_left_out_and_a_fifo_is_reported():
    os.mkfifo("pipe")
    for options in ([], ["--force"]):
        assert b"pipe: left out" in sixfs("pack", ".", "-o", "x.6cy", *options).stderr
        assert names("x.6cy") == ["", "a.txt", "secret"]


def test_nothing_is_replaced_unasked_and_an_input_never(tmp_path):
    (tmp_path / "x.6cy").write_bytes(b"mine")
    assert b"x.6cy: already exists" in sixfs("pack", "a.txt", "-o", "x.6cy", code=1).stderr
    assert b"is an input" in sixfs("pack", "x.6cy", "-o", "x.6cy", "--force", code=1).stderr
    assert (tmp_path / "x.6cy").read_bytes() == b"mine"


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["absent"], 1, "absent: No such file"),
        (["/proc/self/mem"], 1, "/proc/self/mem: Input/output error"),
        (["--level", "99"], 2, "from 1 to 19"),
        (["--chunk-size", "1G"], 2, "chunk size"),
        (["-i", "secret"], 2, "not keys"),
        (["--passphrase-file", "secret", "--passphrase-file", "secret"], 2, "one passphrase"),
        (["--codec-plugin", "a.txt"], 2, "cannot be loaded"),
        (["-", "-"], 2, "only once"),
    ],
)
def test_a_refusal_is_one_line_and_leaves_nothing(arguments, code, message):
    [line] = sixfs("pack", "a.txt", *arguments, "-o", "x.6cy", code=code).stderr.decode().splitlines()
    assert message in line
    assert sorted(os.listdir()) == ["a.txt", "secret"]


def test_a_write_that_fails_leaves_the_former_archive():
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    sixfs("pack", "a.txt", "-o", "x.6cy")
    result = programs.sixfs(
        "pack", "-", "-o", "x.6cy", "--force", input=text(500_000), preexec_fn=limit, code=1
    )
    assert b"x.6cy: File too large" in result.stderr
    assert (names("x.6cy"), sorted(os.listdir())) == (["a.txt"], ["a.txt", "secret", "x.6cy"])


def test_an_encrypted_pack_that_is_killed_can_be_recovered(tmp_path):
    data, partial = text(1 << 20, 1), tmp_path / "x.6cy.partial"
    command = [SIXFS, "pack", "a.txt", "-", "-o", "x.6cy", "--no-dedup", "--open-index", *SECRET]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as packer:
        deadline = time.monotonic() + 60
        while not (partial.exists() and partial.stat().st_size > 1 << 20) and time.monotonic() < deadline:
            packer.stdin.write(data)
            packer.stdin.flush()
        packer.kill()
    assert not (tmp_path / "x.6cy").exists()
    with sixcy.open(partial, passphrase=PASSPHRASE) as archive:
        assert archive.recovered.startswith("packing did not finish")
        assert archive.read("file_00000000") == b"aaaa" * 1000
        assert archive.open("file_00000001").read_at(0, len(data)) == data
    assert b"a pack that died left" in sixfs("pack", "a.txt", "-o", "x.6cy", code=1).stderr
    sixfs("pack", "a.txt", "-o", "x.6cy", "--force")
    assert not partial.exists()


def test_a_plugin_packs_and_is_needed_to_unpack(tmp_path):
    plugin = compiled(tmp_path)
    sixfs("pack", "a.txt", "-o", "x.6cy", "--codec-plugin", plugin)
    assert PLUGIN_NAME.encode() in sixfs("unpack", "x.6cy", "-o", "out", code=4).stderr
    sixfs("unpack", "x.6cy", "-o", "out", "--codec-plugin", plugin)
    assert (tmp_path / "out" / "a.txt").read_bytes() == b"aaaa" * 1000
