"""What is remembered of a watched folder, and what the kernel is told when another program changes it."""

import gc
import os
import shutil
from pathlib import Path

import pytest

from sixfs.stores.disk import watching
from sixfs.vfs import invalidation
from sixfs.vfs.entries import FRESH, Stale
from tests.filesystems import assembled
from tests.formats.sixcy.samples import packed


@pytest.fixture
def source(tmp_path, alice):
    alice.init(source := tmp_path / "vault", hides_names=False)
    for path in ("a", "d/b", "d/e/c"):
        alice.write(source / f"{path}.safe", path.encode())
    return source


@pytest.fixture
def driver(source, alice):
    """It has looked at everything."""
    with alice.at_work() as credentials, assembled(source, credentials) as driver:
        for folder in ("", "d", "d/e"):
            for name in [*driver.names(folder), "gone"]:
                driver.find(f"{folder}/{name}")
        driver.notices()
        yield driver


def names(notices):
    return {notice for notice in notices if not notice.startswith("attributes")}


def watches(driver):
    return Path(f"/proc/self/fdinfo/{driver.fs.top.inside.events()}").read_text().count("inotify wd:")


def test_a_second_lookup_or_listing_does_not_ask_the_store(driver, monkeypatch):
    with monkeypatch.context() as patch:
        for call in ("stat", "access", "scandir", "open"):
            patch.setattr(os, call, None)
        assert (driver.names("d"), driver.find("d/e/c").stat.size) == (["b", "e"], 5)
        assert "gone" in driver.find("d").dentries.misses


@pytest.mark.parametrize(
    ("change", "forgotten"),
    [
        ("echo >> d/b.safe", {"d/b"}),
        ("touch a.safe", {"a"}),
        ("chmod 600 d/e/c.safe", {"d/e/c"}),
        ("rm d/b.safe", {"d/b"}),
        ("cp a.safe d/gone.safe", {"d/gone"}),
        ("mkdir gone", {"gone"}),
        ("mv a.safe d/e/gone.safe", {"a", "d/e/gone"}),
        ("mv d/e other", {"d/e", "d/e/c", "d/e/gone"}),
        ("rm -r d/e; mkdir d/e", {"d/e", "d/e/c", "d/e/gone"}),
        ("cp a.safe unknown.safe; chmod 700 d; cat d/b.safe > /dev/null", set()),
    ],
)
def test_an_event_takes_from_the_kernel_just_what_it_names(driver, source, change, forgotten):
    assert os.system(f"cd '{source}' && {change}") == 0
    assert names(driver.notices()) == forgotten


def test_a_folders_times_follow_what_happens_in_it(driver, source):
    (source / "d/new").mkdir()
    assert driver.notices() == {"attributes of /d"}
    assert driver.find("d").stat.mtime_ns == (source / "d").stat().st_mtime_ns


def test_the_mounts_own_changes_take_no_name_from_the_kernel(driver):
    driver.write("d/gone", b"new")
    driver.write("a", b"rewritten")
    driver.make("made")
    driver.rename("d/b", "made/b")
    driver.rename("d/e", "e")
    driver.remove("e/c")
    assert names(driver.notices()) == set()
    assert {driver.find(path).trust for path in ("a", "d/gone", "made/b", "e")} == {FRESH}


def test_when_the_queue_overflows_everything_is_forgotten_and_watched_again(driver, source, alice):
    for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) // 2 + 1):
        (source / f"d/{number}").touch()
    alice.write(source / "d/e/c.safe", b"unreported")
    assert names(driver.notices()) == {"a", "gone", "d/b", "d/gone", "d/e/c", "d/e/gone"}
    driver.fs.refresh(driver.fs.root)
    assert driver.read("d/e/c") == b"unreported" and driver.find("d/e/c").trust is FRESH


def test_a_folder_that_went_unreported_is_stale_once(driver, source):
    folder = driver.find("d/e")
    driver.fs.invalidation.distrust(driver.fs.root)
    shutil.rmtree(source / "d/e")
    with pytest.raises(Stale):
        driver.fs.refresh(folder)
    driver.fs.refresh(folder)


@pytest.mark.parametrize("most", [0, 1, 2])
def test_without_a_watch_the_store_is_asked_each_time(source, alice, monkeypatch, most):
    monkeypatch.setattr(watching, "_most_watches", lambda: most)
    with alice.at_work() as credentials, assembled(source, credentials) as driver:
        assert driver.find("d/e/c").trust is not FRESH and driver.find("d/e/gone") is None
        assert not driver.find("d/e").dentries.misses and watches(driver) == most
        alice.write(source / "d/e/c.safe", b"new")
        assert driver.find("d/e/c").stat.size == 3
        assert "cannot be watched" in driver.fs.problems.recent()[0].reason


def test_a_file_with_a_link_elsewhere_is_not_trusted(driver, source, tmp_path):
    os.link(source / "a.safe", tmp_path / "link")
    (source / "a.safe").touch()
    driver.notices()
    entry = driver.find("a")
    os.utime(tmp_path / "link", (5, 5))
    assert entry.trust is not FRESH and driver.find("a").stat.mtime_ns == 5 * 10**9


def test_a_watch_ends_with_its_entry(driver):
    assert watches(driver) == 3
    driver.known.clear()
    driver.fs.invalidation._misses.clear()
    driver.fs.top.inside.keep_house()
    driver.notices()
    gc.collect()
    assert watches(driver) == 1


def test_the_oldest_miss_makes_room_for_a_new_one(driver, monkeypatch):
    monkeypatch.setattr(invalidation, "MOST_MISSES", 3)
    driver.find("another")
    assert driver.notices() == {"gone"}


def test_an_archive_holds_until_its_file_changes(tmp_path):
    (archive := tmp_path / "a.6cy").write_bytes(packed({"d/a": b"old"}))
    with assembled(archive) as driver:
        assert driver.find("d/a").trust is FRESH and driver.find("d/b") is None
        (tmp_path / "neighbour").touch()
        assert driver.notices() == set()
        archive.write_bytes(packed({"d/b": b"new"}))
        assert names(driver.notices()) == {"d/a", "d/b"}
        assert driver.names("d") == ["b"]
