"""One rule settles colliding names, whatever store they lie in."""

import io
import os

import pytest

from formats import slz
from formats.safe.config import DEFAULT_CONFIG
from tests.filesystems import assembled
from tests.formats.sixcy.samples import packed
from tests.safe_samples import write


@pytest.fixture(params=["folder", "archive", "server"])
def shown(request, tmp_path, alice):
    """Takes stored names, and gives each shown name with the stored one that it stands for."""

    def encoded(name):
        if name.lower().endswith(".safe"):
            return write(
                tmp_path / "new", name.encode(), DEFAULT_CONFIG, [alice.identity.public]
            ).read_bytes()
        if name.lower().endswith(".slz"):
            with slz.create(stream := io.BytesIO()) as writer:
                writer.write(name.encode())
            return stream.getvalue()
        return name.encode()

    def show(*names):
        files, source = {name: encoded(name) for name in names}, tmp_path / "source"
        if request.param == "archive":
            source.write_bytes(packed(files))
        elif request.param == "server":
            web = request.getfixturevalue("web")
            source = [web.put(*file) for file in files.items()][-1].rpartition("/")[0] + "/"
        else:
            source.mkdir()
            for name, data in files.items():
                (source / name).write_bytes(data)
        with alice.at_work() as credentials, assembled(source, credentials, recursive=True) as driver:
            return {name: driver.read(name).decode() for name in driver.names()}

    return show


@pytest.mark.parametrize("order", [1, -1])
def test_safe_wins_then_plain_then_slz_in_whatever_order_they_lie(shown, order):
    expected = {
        "x.txt": "x.txt.safe",
        "x (2).txt": "x.txt.SAFE",
        "x (3).txt": "x.txt",
        "x (4).txt": "x.txt.slz",
    }
    assert shown(*list(expected.values())[::order]) == expected


def test_a_numbered_name_is_left_to_whoever_has_it(shown):
    assert shown("x", "x.safe", "x (2).slz") == {"x": "x.safe", "x (2)": "x (2).slz", "x (3)": "x"}


def test_a_name_that_is_cut_for_its_number_can_be_opened(shown):
    long = "n" * 247 + ".txt"
    assert sorted(shown(long, f"{long}.slz").values()) == [long, f"{long}.slz"]


def test_a_better_claim_that_comes_later_takes_the_name(tmp_path, alice):
    (source := tmp_path / "source").mkdir()
    (source / "x").write_text("plain")
    with alice.at_work() as credentials, assembled(source, credentials) as driver:
        assert driver.read("x") == b"plain"
        write(source / "x.Safe", b"safe", DEFAULT_CONFIG, [alice.identity.public])
        assert "x" in driver.notices() and (driver.read("x"), driver.read("x (2)")) == (b"safe", b"plain")
        os.unlink(source / "x.Safe")
        assert (driver.read("x"), driver.names()) == (b"plain", ["x"])
