"""A tree on disk with all that an archive keeps, and a way to compare two of them."""

import os
import stat

from tests.formats.sixcy.samples import text


def make_tree(root):
    (root / "docs" / "empty").mkdir(parents=True)
    (root / "docs" / "notes.txt").write_bytes(text(5000))
    (root / "big.bin").write_bytes(text(2_500_000, 1))
    (root / "run.sh").write_bytes(b"#!/bin/sh\necho ran\n")
    (root / "caf\udce9, 日本\n").write_bytes(b"raw name")
    (root / ".sixfs-folder").touch()
    (root / "link").symlink_to("docs/notes.txt")
    (root / "dangling").symlink_to("/no/where\udcff")
    for name, mode in {"run.sh": 0o755, "big.bin": 0o400, "docs": 0o555, "docs/empty": 0o700}.items():
        (root / name).chmod(mode)
    for number, path in enumerate([root, *root.rglob("*")]):
        os.utime(path, ns=(0, 1_000_000_000_123_456_789 + number), follow_symlinks=False)
    return root


def snapshot(root, mode_mask=0o7777):
    found = {}
    for path in root.rglob("*"):
        status = path.lstat()
        if path.is_symlink():
            facts = ("symlink", os.readlink(path))
        else:
            facts = (stat.S_IMODE(status.st_mode) & mode_mask, None if path.is_dir() else path.read_bytes())
        found[str(path.relative_to(root))] = (*facts, status.st_mtime_ns)
    return found
