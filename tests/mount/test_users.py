"""Ordinary users, who have none of root's privileges."""

import os
import pwd
import shutil
import stat
import sys
import tempfile
from pathlib import Path

import pytest

from tests.mount.mounted import ALONE, needs_root
from tests.programs import DATA, ROOT, run
from tests.safe_samples import OUR_KEYRING, OURS, read, write
from tests.sources import SFTP_SERVERS

STRANGER = 61002

# The checkout may lie in a folder that only root can enter.
WITH_CHECKOUT = """mkdir checkout packages; mount --bind "$1" checkout; mount --bind "$2" packages
    shift 2; exec "$@"
"""
# Most systems let everyone open /dev/fuse, but a container or a build machine may not.
WITH_OPEN_DEVICE = """mkdir devices; mount -t tmpfs tmpfs devices
    mknod -m 666 devices/fuse c 10 229; mount --bind devices/fuse /dev/fuse
"""


def become(user):
    return "setpriv", "--reuid", user, "--regid", user, "--clear-groups"


def as_user(user, script, **options):
    return run(*become(user), "sh", "-ec", script, **options)


@pytest.fixture
def place():
    """A folder that other users can reach."""
    needs_root()
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        os.chmod(name, 0o755)
        (Path(name) / "source").mkdir()
        (Path(name) / "key").write_bytes(OURS.pem())
        yield Path(name)


@pytest.fixture(params=["an ordinary user", "root with no privilege but to mount"])
def as_owner(request, place):
    """Runs a script in namespaces of its own, so that no mount or daemon outlives it."""
    user, prefix = 0, ("setpriv", "--bounding-set=-all,+sys_admin", "--inh-caps=-all")
    if request.param == "an ordinary user":
        prefix = become(user := pwd.getpwnam("nobody").pw_uid)

    python = shutil.which(f"python3.{sys.version_info.minor}", path=os.defpath) if user else None
    sixfs = (
        f'sixfs() {{ PYTHONPATH=$PWD/checkout:$PWD/packages {python or sys.executable} -m sixfs "$@"; }}; '
    )

    def run_script(script):
        run("chown", "-R", f"{user}:{user}", place)
        folders = ROOT, Path(pytest.__file__).parent.parent
        command = (
            "sh",
            "-ec",
            WITH_OPEN_DEVICE + WITH_CHECKOUT,
            "sh",
            *folders,
            *prefix,
            "sh",
            "-ec",
            sixfs + script,
        )
        return run(*ALONE, *command, cwd=place, env={"PATH": os.defpath, "HOME": str(place)}).stdout.decode()

    return run_script


def test_mounting_editing_and_file_modes_need_no_privilege(place, as_owner):
    stored = write(place / "source" / "f.safe", b"old\n")
    for sample in ("6cy/solid.6cy", "slz/x86.slz", "ntcf/empty.ntcf"):
        shutil.copy(DATA / sample, place / "source")
    script = """sixfs mount source mount -i key >/dev/null
        sed -i s/old/new/ mount/f; echo more >> mount/f; cat mount/empty.ntcf/count
        cat mount/x86 >/dev/null; find mount/solid.6cy -type f -exec cat {} + >/dev/null
        (umask 222; echo once > mount/object)
        if (echo twice > mount/object) 2>/dev/null; then exit 9; fi
        chmod 0 mount/object; if cat mount/object 2>/dev/null; then exit 9; fi
        chmod 444 mount/object; echo again > mount/temporary; mv -f mount/temporary mount/object
        sixfs status mount >/dev/null; sixfs unmount mount; test ! -e mount"""
    assert as_owner(script) == "0\n"
    assert (read(stored), read(place / "source/object.safe", OUR_KEYRING)) == (b"new\nmore\n", b"again\n")


def test_a_read_only_folder_can_be_read_even_with_a_save_to_finish(place, as_owner):
    shutil.copytree(DATA / "journal-1", place / "source", dirs_exist_ok=True)
    write(place / "source" / "closed.safe", b"text").chmod(0)
    (place / "source" / "f.safe").chmod(0o444)
    writable = write(place / "source" / "g.safe", b"text")
    (place / "source").chmod(0o555)
    script = """sixfs mount source mount -i key >/dev/null
        tail -c 3 mount/f
        for name in f g new; do if (echo x >> mount/$name) 2>/dev/null; then exit 9; fi; done
        if cat mount/closed 2>/dev/null || rm -f mount/g 2>/dev/null; then exit 9; fi
        chmod 600 mount/closed; cat mount/closed; sixfs status mount; sixfs unmount mount"""
    said = as_owner(script)
    assert said.startswith("newtext") and "g: its folder is read-only" in said
    assert read(writable) == b"text"


def test_others_are_kept_out_unless_allowed_and_then_file_modes_apply(place, mount):
    write(place / "source" / "public.safe", b"text").chmod(0o644)
    write(place / "source" / "private.safe", b"text").chmod(0o600)
    (place / "source").chmod(0o1777)
    closed = mount(place / "source", "-i", place / "key", at=place / "closed")
    as_user(STRANGER, f"cat {closed}/public", code=1)
    mounted = mount(place / "source", "-i", place / "key", "-o", "allow_other", at=place / "open")
    assert (
        as_user(STRANGER, "cat public; mkdir d; echo new > d/f; ln -s f d/link", cwd=mounted).stdout
        == b"text"
    )
    for script in ("cat private", "echo x > public", "rm -f public", "cat .sixfs-status", "chmod 666 public"):
        assert as_user(STRANGER, script, cwd=mounted, code=None).returncode
    made = [(place / "source" / name).lstat() for name in ("d", "d/f.safe", "d/link")]
    assert {status.st_uid for status in made} == {STRANGER} and stat.S_ISREG(made[1].st_mode)


def test_the_default_mount_point_and_one_that_a_signal_has_locked_need_no_privilege(place, as_owner):
    stored = write(place / "source" / "f.safe", b"old\n")
    script = """mkdir -m 700 run secrets; export XDG_RUNTIME_DIR=$PWD/run
        sixfs mount source -i key >/dev/null; cat source-mount/f; sixfs unmount source-mount; ls run
        sixfs mount source secrets -i key >/dev/null; sixfs unmount --force secrets
        if (echo plain > secrets/f) 2>/dev/null; then exit 9; fi
        sixfs mount source secrets -i key >/dev/null; echo new > secrets/f; sixfs unmount secrets"""
    assert (as_owner(script), read(stored)) == ("old\n", b"new\n")


@pytest.mark.parametrize("as_owner", ["an ordinary user"], indirect=True)
def test_a_user_can_force_the_end_of_a_mount_whose_source_hangs(place, as_owner):
    write(place / "source/doc.safe", b"old")
    (place / "ssh").write_text(f"#!/bin/sh\nexec {next(filter(os.path.exists, SFTP_SERVERS))}\n")
    said = as_owner("""
        chmod +x ssh; mkdir net; sshfs -f -o ssh_command=$PWD/ssh local:$PWD/source net & sshfs=$!
        until mountpoint -q net; do sleep 0.1; done
        sixfs mount net m -i key
        (exec 3>> m/doc; touch opened; sleep 1; echo new >&3) 2> /dev/null &
        until [ -e opened ]; do sleep 0.1; done
        kill -STOP $sshfs; sleep 2
        sixfs status m; sixfs unmount --force m 2>&1 || echo "code $?"
        grep -cF " $PWD/m " /proc/mounts || kill -CONT $sshfs
    """)
    assert "read-write" in said and "doc: not saved" in said and said.endswith("code 1\n0\n")


@pytest.mark.parametrize("as_owner", ["an ordinary user"], indirect=True)  # cp takes root to be privileged
def test_a_vault_keeps_read_only_folders_links_and_attributes_with_no_privilege(as_owner):
    script = """mkdir -p tree/ro/x; echo a > tree/ro/x/f; ln tree/ro/x/f tree/g
        setfattr -n user.a -v 1 tree/g; chmod 444 tree/g; chmod 555 tree/ro/x tree/ro; cp -a tree v
        compare() { rsync -aHAXnic --modify-window=2 "$@"; }  # a rotation moves each file's time on
        sixfs vault init v -i key --recovery-key recovery; sixfs vault adopt v --yes -i key >&2
        sixfs vault rotate v -i key >&2; sixfs mount v m -i key >&2
        compare --omit-dir-times tree/ m/; cp -a tree m/; compare tree m/; sixfs unmount m
        sixfs vault rotate v --plain-names -i key >&2; sixfs verify v -i key >&2
        sixfs unpack v -o out -i key; compare tree out/; echo same"""
    assert as_owner(script) == "same\n"
