"""What was put into the files of each release. None of it may change, or the stored files would not match."""

import os

MTIME_NS = 1_700_000_000_123_456_789


def lines(count):
    return b"".join(b"line %d\n" % number for number in range(count))


TEXT = lines(7000)
"""A little more than one block of 64 KiB."""

TREE = {
    "docs": (0o750, None),
    "docs/empty": (0o700, None),
    "docs/notes.txt": (0o640, TEXT),
    "docs/copy.txt": (0o444, TEXT),
    "nothing": (0o600, b""),
    "run.sh": (0o755, b"#!/bin/sh\n"),
    "caf\udce9 日本": (0o644, b"a name that is not UTF-8"),
    "link": ("symlink", "docs/notes.txt"),
}
"""By path: the mode and the content, which is None for a folder."""

FOLDER = {
    "notes.txt": b"The door code is 0815.\n",
    "empty": b"",
    "deep/er/log.txt": lines(21_000)[:70_000] + b"edited" + lines(21_000)[70_006:],
}
"""The files of a mounted folder, after they were edited."""

VAULT = {
    "notes.txt": b"The door code is 0815.\n",
    "empty": b"",
    "deep/log.txt": TEXT,
    "after the rotation": b"new",
}
"""The files of a vault, which also has the symlink `link`, to `deep`."""

COMMITTED = {
    "docs/notes.txt": TEXT[:20_000] + b"edited" + TEXT[20_006:],
    "docs/renamed.txt": TEXT,
    "new/second.txt": b"of the second commit",
    "nothing": b"",
    "caf\udce9 日本": b"a name that is not UTF-8",
}
"""The files of an archive of TREE, after two commits."""

FLOWS = [
    {
        "time": f"2024-06-01T{number // 60:02}:{number % 60:02}:00.{number:09}Z",
        "srcip": f"203.0.113.{number % 7}" if number % 3 else f"2001:db8::{number + 1:x}",
        "dstport": (22, 53, 443)[number % 3],
        "bytes": number * 1001,
        "allowed": number % 2 == 0,
        "note": None if number % 5 == 0 else f"München {number}",
    }
    for number in range(300)
]


def make_tree(root):
    root.mkdir()
    for name, (mode, content) in TREE.items():
        if mode == "symlink":
            (root / name).symlink_to(content)
            continue
        if content is None:
            (root / name).mkdir()
        else:
            (root / name).write_bytes(content)
        (root / name).chmod(mode)
    for name in TREE:
        os.utime(root / name, ns=(MTIME_NS, MTIME_NS), follow_symlinks=False)
    return root
