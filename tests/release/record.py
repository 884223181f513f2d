"""Records a release: `python -m tests.release.record FOLDER`, run in a checkout of the released commit.

FOLDER gets the public interface, files in each format, and what mounts have written: a folder, a vault with
its pins, archives with commits, and an inode record. It needs root, for an exFAT disk.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

from tests.mount.mounted import Mounter, sync
from tests.programs import PASSPHRASE, run, sixfs
from tests.release import interface, originals
from tests.sources import disk_of

PASSPHRASE_OPTION = "--passphrase-command", f"echo {PASSPHRASE}"


def record_interface(target, scratch):
    for name, entries in (("library", interface.library(scratch)), ("commands", interface.commands())):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (target / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


def record_archives(target, scratch):
    tree = originals.make_tree(scratch / "tree")
    sixfs("pack", tree, "-o", target / "zstd.6cy")
    for codec in ("lz4", "brotli", "lzma"):
        sixfs("pack", tree, "-o", target / f"{codec}.6cy", "--codec", codec, "--chunk-size", "16K")
    sixfs("pack", tree, "-o", target / "solid-encrypted.6cy", "--solid", "--open-index", *PASSPHRASE_OPTION)


def record_safe_files(target):
    (target / "keys").mkdir()
    for kem in ("x25519", "p-256", "ml-kem-768"):
        sixfs("keygen", "--kem", kem, "-o", target / "keys" / kem)
    for profile, *locks in (
        ("fips-edit", *PASSPHRASE_OPTION),
        ("edit", "-r", "keys/x25519.pub"),
        ("streaming", "-r", "keys/p-256.pub", "--anonymous"),
        ("objects", "-r", "keys/x25519.pub+keys/ml-kem-768.pub"),
    ):
        options = "-o", f"{profile}.safe", "--profile", profile, *locks
        sixfs("pack", "-", *options, input=originals.TEXT, cwd=target)


def record_slz_files(target):
    sixfs("pack", "-", "-o", target / "default.slz", input=originals.TEXT)
    for part in (originals.TEXT[:30_000], originals.TEXT[30_000:]):
        sixfs("pack", "-", "-o", target / "appended.slz", "--append", "--distance", "2", input=part)


def record_tables(target):
    lines = [json.dumps(flow).encode() + b"\n" for flow in originals.FLOWS]
    sixfs("pack", "-", "-o", target / "default.ntcf", input=b"".join(lines))
    for part in (lines[:200], lines[200:]):
        options = "--append", "--inverted", "--codec", "lz4", "--segment-rows", "64"
        sixfs("pack", "-", "-o", target / "appended.ntcf", *options, input=b"".join(part))


def record_folder(target, scratch):
    (target / "folder").mkdir()
    with Mounter(scratch) as mount:
        mounted = mount(target / "folder", "-i", target / "keys/x25519", "-r", target / "keys/p-256.pub")
        (mounted / "notes.txt").write_text("The door code is 4711.\n")
        run("sed", "-i", "s/4711/0815/", mounted / "notes.txt")
        (mounted / "empty").touch()
        (mounted / "link").symlink_to("deep/er")
        (mounted / "deep/er").mkdir(parents=True)
        (mounted / "deep/er/log.txt").write_bytes(originals.lines(21_000))
        with open(mounted / "deep/er/log.txt", "r+b") as log:
            log.seek(70_000)
            log.write(b"edited")


def record_vault(target, scratch):
    """Its members are a passphrase, a key and the recovery key. A fourth was removed."""
    vault, keys = scratch / "vault", target / "keys"
    members = "-r", keys / "x25519.pub", "-r", keys / "p-256.pub"
    sixfs("vault", "init", vault, *members, "--recovery-key", scratch / "recovery", *PASSPHRASE_OPTION)
    *earlier, last = originals.VAULT.items()
    with Mounter(scratch) as mount:
        mounted = mount(vault, "-i", keys / "x25519")
        (mounted / "deep").mkdir()
        (mounted / "link").symlink_to("deep")
        for name, content in earlier:
            (mounted / name).write_bytes(content)
    sixfs("vault", "remove", vault, "p-256", "--recovery-key", keys / "recovery", *PASSPHRASE_OPTION)
    sixfs("pack", "-", "-o", vault / f"{last[0]}.safe", "-i", keys / "x25519", input=last[1])
    shutil.copytree(vault, target / "vault")
    pins = (scratch / "sixfs/vaults.json").read_text()
    (target / "pins.json").write_text(pins.replace(str(vault), "/vault"))


def record_commits(target, scratch):
    encrypted = "--solid", "--open-index", *PASSPHRASE_OPTION
    for name, packing, credentials in (
        ("committed.6cy", ("--chunk-size", "16K"), ()),
        ("committed-encrypted.6cy", encrypted, PASSPHRASE_OPTION),
    ):
        sixfs("pack", scratch / "tree", "-o", target / name, *packing)
        with Mounter(scratch) as mount:
            mounted = mount(target / name, "--write", *credentials)
            with open(mounted / "docs/notes.txt", "r+b") as notes:
                notes.seek(20_000)
                notes.write(b"edited")
            (mounted / "run.sh").unlink()
            sync(mounted)
            (mounted / "docs/copy.txt").rename(mounted / "docs/renamed.txt")
            (mounted / "new").mkdir()
            (mounted / "new/second.txt").write_bytes(originals.COMMITTED["new/second.txt"])


def record_inode_numbers(target, scratch):
    """On exFAT, only the record lets a renamed file keep its number."""
    with disk_of("exfat", scratch) as disk:
        with Mounter(scratch) as mount:
            mounted = mount(disk.path, "-i", target / "keys/x25519")
            (mounted / "first").write_bytes(b"text")
            (mounted / "first").rename(mounted / "renamed")
            number = (mounted / "renamed").stat().st_ino
        shutil.copytree(disk.path, target / "inodes", copy_function=shutil.copyfile)
    shutil.copyfile(*(scratch / "sixfs/inodes").iterdir(), target / "inodes/record")
    (target / "inodes/number").write_text(f"{number}\n")


def record(target, scratch):
    # Or the files would be locked to your default key too, and the vault pinned for you.
    os.environ["XDG_CONFIG_HOME"] = os.environ["XDG_STATE_HOME"] = str(scratch)
    target.mkdir(parents=True)
    record_interface(target, scratch)
    record_archives(target, scratch)
    record_safe_files(target)
    record_slz_files(target)
    record_tables(target)
    record_folder(target, scratch)
    record_vault(target, scratch)
    record_commits(target, scratch)
    record_inode_numbers(target, scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(Path(sys.argv[1]).resolve(), Path(folder))
