"""What all commands have in common, and info, verify and unpack across the formats."""

import json
import os
import shutil

import pytest

from sixfs.cli.main import COMMANDS
from tests import programs
from tests.preloaded import sixfs
from tests.programs import DATA, PASSPHRASE, SIXFS, run
from tests.terminal import Terminal

SAMPLES = ["6cy/encrypted.6cy", "safe/defaults.txt.safe", "slz/x86.slz", "ntcf/flow-zstd.ntcf"]
KEY = "--passphrase-command", f"echo {PASSPHRASE}"
each_format = pytest.mark.parametrize("sample", SAMPLES)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [*COMMANDS, "lock add", "lock remove", "lock rekey", "pack -o x.safe", "vault trust"]
)
def test_help_has_an_example(command):
    assert (
        f"sixfs {command.split()[0]} "
        in programs.sixfs(*command.split(), "--help").stdout.decode().split("Example")[1]
    )


def test_version_and_bad_usage():
    assert programs.sixfs("--version").stdout.startswith(b"sixfs 0.")
    for arguments in (
        ["mont"],
        ["mount"],
        ["info", "--jsno", "x"],
        ["pack", "x", "-o", "x.zip"],
        ["mount", "x", "--idle", "soon"],
    ):
        assert sixfs(*arguments, code=2).stderr.count(b"\n") == 1


@pytest.mark.slow
@each_format
def test_info_needs_no_key(sample):
    facts = json.loads(programs.sixfs("info", DATA / sample, "--json").stdout)
    assert (facts["format"], facts["stored_size"]) == (sample.split("/")[0], (DATA / sample).stat().st_size)
    assert sixfs("info", "-", input=(DATA / sample).read_bytes()).stdout.split()[:2] == [
        b"format",
        facts["format"].encode(),
    ]


def test_info_lines_up_a_schema_whatever_its_names_hold(tmp_path):
    row = {"n": 1, "送信元": "10.0.0.1", "q\u0301": True, "\x1b[2J": 2}
    sixfs("pack", "-", "-o", tmp_path / "t.ntcf", input=json.dumps(row).encode())
    lines = sixfs("info", tmp_path / "t.ntcf").stdout.decode().splitlines()
    assert lines[-5:] == [
        "schema columns  NAME     TYPE  INDEXED  NULLABLE",
        "                n        uint  yes      no",
        "                送信元   ip    yes      no",
        "                q\u0301        bool  no       no",
        "                \\x1b[2J  uint  yes      no",
    ]


@pytest.mark.slow
@each_format
def test_verify_finds_one_flipped_bit_and_goes_on_to_the_next_file(tmp_path, sample):
    raw = bytearray((DATA / sample).read_bytes())
    raw[len(raw) // 2] ^= 1
    (tmp_path / "bad").write_bytes(raw)
    result = programs.sixfs("verify", "bad", DATA / sample, *KEY, code=4, cwd=tmp_path)
    assert result.stderr.startswith(b"sixfs: bad: ") and result.stdout == f"{DATA / sample}: ok\n".encode()


@pytest.mark.slow
@each_format
def test_unpack_writes_beside_its_input_and_replaces_nothing_unasked(tmp_path, sample):
    path = shutil.copy(DATA / sample, tmp_path)
    sixfs("unpack", path, *KEY)
    [made] = set(os.listdir(tmp_path)) - {os.path.basename(sample)}
    assert made in ("encrypted", "defaults.txt", "x86", "flow-zstd.jsonl")
    assert b"--force" in sixfs("unpack", path, *KEY, code=1).stderr
    sixfs("unpack", path, *KEY, "--force")
    sixfs("unpack", path, "-o", path, *KEY, "--force", code=None)
    assert (tmp_path / os.path.basename(sample)).read_bytes() == (DATA / sample).read_bytes()


@pytest.mark.parametrize("sample", SAMPLES[:2])
@pytest.mark.parametrize("command", ["verify", "unpack"])
def test_without_a_key_the_exit_code_is_3_and_nothing_is_left(tmp_path, sample, command):
    sixfs(command, shutil.copy(DATA / sample, tmp_path), code=3)
    assert len(os.listdir(tmp_path)) == 1


def test_a_table_unpacks_to_csv_by_the_outputs_name(tmp_path):
    sixfs("unpack", DATA / SAMPLES[3], "-o", tmp_path / "rows.CSV")
    assert (tmp_path / "rows.CSV").read_bytes() == sixfs("query", DATA / SAMPLES[3]).stdout


def test_a_closed_pipe_ends_quietly_and_a_full_one_does_not():
    unpack = f"{SIXFS} unpack {DATA / SAMPLES[3]} -o -"
    assert run("sh", "-c", f"{unpack} | head -c 1").stderr == b""
    assert (
        run("sh", "-c", f"{unpack} > /dev/full", code=1).stderr
        == b"sixfs: standard output: No space left on device\n"
    )


@pytest.mark.parametrize(("environment", "is_coloured"), [({}, True), ({"NO_COLOR": "1"}, False)])
def test_a_terminal_gets_a_progress_bar_in_colour_unless_told_not_to(environment, is_coloured, monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    with Terminal(SIXFS, "verify", "x86.slz", cwd=DATA / "slz", **environment) as terminal:
        assert terminal.exit_code() == 0
    assert b"KiB" in terminal.screen and (b"\x1b[32m" in terminal.screen) == is_coloured


@pytest.mark.parametrize(
    ("shell", "script"),
    [
        (
            "bash",
            'eval "$(_SIXFS_COMPLETE=bash_source sixfs)"; COMP_WORDS=(sixfs unm); COMP_CWORD=1; '
            "_sixfs_completion sixfs; echo $COMPREPLY",
        ),
        ("fish", "_SIXFS_COMPLETE=fish_source sixfs | source; complete -C 'sixfs unm'"),
    ],
    ids=["bash", "fish"],
)
def test_completion(shell, script):
    found = run(shell, "-c", script, env=os.environ | {"PATH": f"{SIXFS.parent}:{os.environ['PATH']}"})
    assert found.stdout.split()[0] == b"unmount"


def test_completion_in_zsh():
    with Terminal("zsh", "-f", PATH=f"{SIXFS.parent}:{os.environ['PATH']}") as terminal:
        terminal.type(
            b'autoload compinit; compinit -u; eval "$(_SIXFS_COMPLETE=zsh_source sixfs)"; echo $((6*7))\n'
        )
        terminal.wait_for(b"42\r\n")
        terminal.type(b"sixfs mount --recur\t")
        terminal.wait_for(b"sive")
        assert b"command not found" not in terminal.screen
