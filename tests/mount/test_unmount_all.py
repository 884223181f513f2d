"""`sixfs unmount --all` and `--force`. Each script has a mount table of its own, with no other test in it."""

import os
import shutil

import pytest

from tests.mount.mounted import ALONE, needs_root
from tests.programs import DATA, SIXFS, run
from tests.safe_samples import read, write

# A new namespace starts with copies of the mounts outside it, and their daemons are not ours to end.
WITHOUT_OTHERS = r"""
    while others=$(findmnt -rn -t fuse.sixfs -o TARGET); do
        umount --lazy --no-canonicalize --internal-only "$(printf %b "${others##*$'\n'}")" || true
    done
    mounted() { findmnt -rn -t fuse.sixfs -o TARGET | sed 's|.*/||' | xargs; }
"""


@pytest.fixture
def alone(tmp_path, source, key):
    """Runs a script in which `secrets` is mounted, and returns the lines that it prints."""
    needs_root()
    write(source / "notes.safe", b"old\n")
    write(source / "inner.6cy.safe", (DATA / "6cy/solid.6cy").read_bytes())
    shutil.copy(DATA / "slz/x86.slz", tmp_path)
    environment = os.environ | {"PATH": f"{SIXFS.parent}:{os.environ['PATH']}"}

    def run_script(script):
        script = f'{WITHOUT_OTHERS} sixfs mount source secrets "$@" &>/dev/null; exec 2>&1; {script}'
        result = run(*ALONE, "bash", "-ec", script, "bash", *key, cwd=tmp_path, env=environment, timeout=60)
        return result.stdout.decode().replace(f"{tmp_path}/", "").splitlines()

    return run_script


def test_a_busy_mount_is_named_and_stops_only_the_mount_around_it_until_forced(alone):
    inner, outer, *rest = alone("""
        sixfs mount secrets/inner.6cy inner >/dev/null; sixfs mount x86.slz >/dev/null
        exec 3<inner; sixfs unmount --all 3<&- || echo "exit $?"; mounted
        sixfs unmount --all --force 3<&-; mounted; ls""")
    assert inner.startswith("sixfs: inner: in use by bash (process ")
    assert outer.startswith("sixfs: secrets: in use by the mount inner")
    assert rest == ["exit 1", "secrets inner", "", "source", "x86.slz"]


def test_force_saves_an_open_file_and_locks_it_along_with_inner_mounts(alone, source):
    said = alone("""
        sixfs mount secrets/inner.6cy inner >/dev/null
        python -c 'if True:
            import os, subprocess
            notes, inner = os.open("secrets/notes", os.O_RDWR | os.O_APPEND), os.open("inner", os.O_RDONLY)
            os.write(notes, b"new")
            subprocess.run(["sixfs", "unmount", "--force", "secrets"], check=True)
            try:
                os.pread(notes, 3, 0)
            except OSError:
                print("locked")'
        mounted; ls""")
    assert said == ["locked", "", "source", "x86.slz"]
    assert read(source / "notes.safe") == b"old\nnew"


def test_a_dead_mount_is_cleared_and_another_users_is_left(alone):
    said = alone("""
        kill -9 $(grep -oP '"pid": \\K\\d+' secrets/.sixfs-status)
        mkdir theirs; exec 3<>/dev/fuse
        mount -i -t fuse.sixfs -o fd=3,rootmode=40000,user_id=61002,group_id=61002 x theirs; exec 3<&-
        sixfs unmount --all; mounted
        sixfs unmount --all; echo "exit $?" """)
    assert said == ["theirs", "exit 0"]


@pytest.mark.parametrize("arguments", [[], ["--all", "secrets"]])
def test_it_takes_either_a_mount_point_or_all(arguments):
    needs_root()
    result = run(*ALONE, SIXFS, "unmount", *arguments, code=2)
    assert b"either MOUNTPOINT or --all" in result.stderr
