"""A double click that fails. Those that mount something are in `tests/mount`."""

import os

import pytest

from tests.programs import sixfs


@pytest.mark.parametrize(
    ("name", "code", "reason"),
    [
        ("absent.6cy", 1, "No such file"),
        ("plain.txt", 4, "not in any of the formats"),
        ("pipe.slz", 1, "not a regular"),
    ],
)
def test_a_file_that_cannot_be_opened_is_reported_in_a_dialog(name, code, reason, programs, tmp_path):
    (tmp_path / "plain.txt").write_text("text")
    os.mkfifo(tmp_path / "pipe.slz")
    got = programs(zenity="exit 0")
    assert reason in sixfs("desktop", "open", name, cwd=tmp_path, code=code).stderr.decode()
    assert f"--text={name}: {reason}" in got()["zenity"]


def test_only_an_archive_is_opened_for_writing(programs, tmp_path):
    (tmp_path / "log.slz").touch()
    got = programs(zenity="exit 0")
    sixfs("desktop", "open", "--write", "log.slz", cwd=tmp_path, code=2)
    assert "log.slz: --write is only for .6cy archives" in got()["zenity"]
