"""Containers inside containers."""

import errno
import shutil

import pytest

from sixfs.views.layers import MAX_DEPTH
from tests.mount.mounted import fails_with
from tests.programs import DATA, sixfs
from tests.safe_samples import THEIRS, write

SECRET = b"tangerine-7391"
TABLE = DATA / "ntcf" / "flow-zstd.ntcf"


@pytest.fixture
def nest(tmp_path, source):
    inner = tmp_path / "inner"
    inner.mkdir()
    (tmp_path / "note").write_bytes(SECRET * 200_000)
    shutil.copy(TABLE, inner / "flows.ntcf")
    write(inner / "secret.safe", SECRET)
    write(inner / "theirs.safe", SECRET, locks=[THEIRS.public])
    (inner / "bad.slz").write_bytes(b"junk")
    (inner / "note").write_bytes(b"plain")
    for name in ("note.slz", "deeper.6cy"):
        sixfs("pack", tmp_path / "note", "-o", inner / name)
    sixfs("pack", *sorted(inner.iterdir()), "-o", tmp_path / "backup.6cy")
    sixfs("pack", tmp_path / "backup.6cy", "-o", source / "backup.6cy.slz")
    write(source / "flows.ntcf.safe", TABLE.read_bytes())
    write(source / "log.SLZ.safe", (inner / "note.slz").read_bytes())
    return source


def test_every_format_opens_inside_every_other_and_nothing_reaches_a_disk(mount, nest, key, home):
    rows = (mount(TABLE) / "rows.csv").read_bytes()
    mounted = mount(nest, *key, "--recursive", "--cache-size", "64K")
    assert (mounted / "log").read_bytes() == SECRET * 200_000
    assert mounted.names() == ["backup.6cy", "flows.ntcf", "log"]
    assert mounted.names("backup.6cy") == [
        "bad",
        "deeper.6cy",
        "flows.ntcf",
        "note",
        "note (2)",
        "secret",
        "theirs",
    ]
    for table in ("flows.ntcf", "backup.6cy/flows.ntcf"):
        assert (mounted / table / "rows.csv").read_bytes() == rows
    for name in ("note (2)", "deeper.6cy/note"):
        assert (mounted / "backup.6cy" / name).stat().st_size == len(SECRET) * 200_000
        assert (mounted / "backup.6cy" / name).read_bytes() == SECRET * 200_000
    assert (mounted / "backup.6cy/secret").read_bytes() == SECRET
    for name, code in (("theirs", errno.ENOKEY), ("bad", errno.EIO)):
        with fails_with(code):
            (mounted / "backup.6cy" / name).read_bytes()
    with fails_with(errno.EROFS):
        (mounted / "flows.ntcf" / "new").touch()
    assert not [path for path in home.rglob("*") if path.is_file()]


def test_without_the_option_only_one_layer_opens(mount, nest, key):
    mounted = mount(nest, *key)
    assert (mounted / "flows.ntcf").read_bytes() == TABLE.read_bytes()
    assert (mounted / "backup.6cy").is_file()


def test_a_single_file_opens_through_its_layers(mount, nest, key):
    assert "rows.csv" in mount(nest / "flows.ntcf.safe", *key, "--recursive").names("flows.ntcf")


def test_an_archive_inside_itself_ends_at_the_limit(mount, tmp_path):
    archive = tmp_path / "a.6cy"
    shutil.copy(DATA / "6cy" / "solid.6cy", archive)
    for _ in range(MAX_DEPTH + 1):
        sixfs("pack", archive, "-o", tmp_path / "outer.6cy")
        (tmp_path / "outer.6cy").rename(archive)
    mounted = mount(archive, "--recursive")
    assert [path.is_dir() for path in sorted(mounted.path.rglob("*"))] == [True] * (MAX_DEPTH - 1) + [False]
    assert f"limit of {MAX_DEPTH} layers" in mounted.status()
