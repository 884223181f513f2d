"""Records a release: `python -m tests.release.record FOLDER`, run in a checkout of the released commit.

FOLDER gets the public interface, files in each format, and a folder that was written through a mount.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from tests.mount.mounted import Mounter
from tests.programs import PASSPHRASE, run, sixfs
from tests.release import interface, originals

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
    sixfs("pack", tree, "-o", target / "solid-encrypted.6cy", "--solid", *PASSPHRASE_OPTION)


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


def record(target, scratch):
    os.environ["XDG_CONFIG_HOME"] = str(scratch)  # or the files would be locked to your default key too
    target.mkdir(parents=True)
    record_interface(target, scratch)
    record_archives(target, scratch)
    record_safe_files(target)
    record_slz_files(target)
    record_tables(target)
    record_folder(target, scratch)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(Path(sys.argv[1]).resolve(), Path(folder))
