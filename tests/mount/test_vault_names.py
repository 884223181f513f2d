"""Hidden names in a mount."""

import errno
import os
import shutil
from functools import partial

import pytest

from formats.safe.editing import stored
from sixfs.keys.vault.files import LARGEST_LINEAR
from tests.filesystems import assembled
from tests.mount.mounted import eventually, fails_with
from tests.programs import run
from tests.safe_samples import noise
from tests.vaults import stored_files


@pytest.fixture
def vault(source, alice):
    alice.init(source)
    return source


def entries(vault):
    return sorted(
        path for path in vault.rglob("*") if not {".sixfs-vault", ".gitattributes"} & set(path.parts)
    )


def test_names_of_any_length_and_spelling_come_back_and_leave_nothing_behind(
    disk, source, mount_as, alice, hides_names
):
    alice.init(source, hides_names=hides_names)
    names = ["n" * size for size in (1, 95, 96, 250, 251, 255)]
    names += ["A", "a", "con:?*", "dot.", "x.safe", ".git", ".stfolder", "\udcff\n", "é" * 127] * hides_names
    mounted = mount_as(alice, source)
    (mounted / "from").mkdir()
    for name in names:
        (mounted / name).mkdir()
        (mounted / "from" / name).write_bytes(os.fsencode(name))
        (mounted / "from" / name).rename(mounted / name / name)
    with fails_with(errno.ENAMETOOLONG):
        (mounted / ("n" * 256)).touch()
    mounted.unmount()
    mounted = mount_as(alice, source)
    assert mounted.names() == sorted([*names, "from"])
    assert all((mounted / name / name).read_bytes() == os.fsencode(name) for name in names)
    for name in mounted.names():
        shutil.rmtree(mounted / name)
    assert entries(source) == []


def test_a_listing_opens_no_small_file_and_its_sizes_are_true(vault, alice, monkeypatch):
    sizes = [0, 1, 65535, 65536, 65537, LARGEST_LINEAR]
    with alice.at_work() as credentials:
        with assembled(vault, credentials) as driver:
            for size in sizes:
                driver.write(str(size), noise(LARGEST_LINEAR + 1))
                driver.write(str(size), noise(size) or b"")
        with assembled(vault, credentials) as driver, monkeypatch.context() as patch:
            patch.setattr(stored.StoredFile, "__init__", None)
            assert [driver.find(name).stat.size for name in driver.names()] == list(map(int, driver.names()))


def test_a_profile_that_was_named_is_kept_and_has_true_sizes(vault, mount_as, alice):
    (mount_as(alice, vault, "--profile", "objects") / "a").write_bytes(b"text")
    alice.sixfs("pack", "-", "-o", vault / "b", "--profile", "edit", input=b"text")
    mounted = mount_as(alice, vault)
    assert [(mounted / name).stat().st_size for name in "ab"] == [4, 4]
    assert b"aes-256-gcm-siv" in alice.stored(vault / "b").read_bytes()


def test_swapped_files_are_damage_and_a_name_that_does_not_decode_is_foreign(vault, mount_as, alice):
    a, b, c = (alice.write(vault / name, name.encode()) for name in "abc")
    a.rename(vault / "swap"), b.rename(a), (vault / "swap").rename(b)
    broken = c.rename(c.with_name(c.name[::-1].removeprefix("efas.") + ".safe"))
    mounted = mount_as(alice, vault)
    assert mounted.names() == sorted(["a", "b", broken.stem])
    for name, code in (("a", errno.EIO), ("b", errno.EIO), (broken.stem, errno.ENOKEY)):
        with fails_with(code):
            (mounted / name).read_bytes()
        (mounted / name).unlink()


@pytest.mark.parametrize(
    ("stored_as", "shown"),
    [
        ("{}.sync-conflict-20260301-141500-ABCDEFG.safe", "sync-conflict-20260301-141500-ABCDEFG"),
        ("{}.safe..path1", "path1"),
        ("{} (Ann's conflicted copy 2026-03-01).safe", "Ann's conflicted copy 2026-03-01"),
        ("{}-LAPTOP.safe", "LAPTOP"),
        ("{}2.SAFE", "2"),
    ],
)
@pytest.mark.parametrize("name", ["notes.txt", "n" * 100 + ".txt"], ids=["short", "long"])
def test_a_conflict_copy_opens_is_listed_by_status_and_can_take_the_name(
    vault, mount_as, alice, stored_as, shown, name
):
    path = alice.write(vault / name, b"theirs")
    shutil.copy(path, vault / stored_as.format(path.stem.upper()))
    alice.write(vault / name, b"ours")
    mounted, copy = mount_as(alice, vault), f"{name[:-4]} [{shown}].txt"
    assert f"{copy}: a sync tool's conflict copy" in mounted.status()
    (mounted / name).unlink()
    mounted.unmount()
    mounted = mount_as(alice, vault)
    (mounted / copy).rename(mounted / name)
    assert alice.texts(vault) == {name: b"theirs"} and "conflict copy" not in mounted.status()


def test_an_entry_that_arrives_before_its_long_name_shows_under_a_made_up_one(
    vault, mount_as, alice, tmp_path
):
    entry = alice.write(vault / ("n" * 200), b"text")
    [name_file] = set(stored_files(vault)) - {entry}
    shutil.move(name_file, tmp_path / "aside")
    mounted = mount_as(alice, vault)
    [made_up] = mounted.names()
    assert (mounted / made_up).read_bytes() == b"text" and "long name is missing" in mounted.status()
    shutil.move(tmp_path / "aside", name_file)
    eventually(lambda: (mounted / ("n" * 200)).exists() and not (mounted / made_up).exists(), within=2)


def test_a_rename_over_an_older_file_or_folder_takes_the_name_whatever_else_wants_it(
    vault, mount_as, alice, tmp_path
):
    other = shutil.copytree(vault, tmp_path / "other")
    for number in range(8):
        alice.write(vault / f"{number}/x", b"ours"), alice.write(vault / f"{number}/new", b"new")
    shutil.copytree(vault, other, dirs_exist_ok=True)
    for number in range(8):
        alice.stored(other / f"{number}/x").unlink()
        shutil.copy(alice.write(other / f"{number}/x", b"theirs"), alice.stored(vault / str(number)))
    mounted = mount_as(alice, vault)
    second = {number: (mounted / f"{number}/x (2)").read_bytes() for number in range(8)}
    for number in range(8):
        (mounted / f"{number}/new").rename(mounted / f"{number}/x")
    with fails_with(errno.ENOTEMPTY):
        (mounted / "0").rename(mounted / "1")
    texts = alice.texts(vault)
    assert all(
        (texts[f"{number}/x"], texts[f"{number}/x (2)"]) == (b"new", second[number]) for number in range(8)
    )


def test_status_names_a_file_that_has_gone_back_however_it_was_saved(
    source, mount_as, alice, tmp_path, hides_names
):
    alice.init(source, hides_names=hides_names)
    saves = {
        "appended": "echo new >> appended",
        "sed": "sed -i s/old/new/ sed",
        "vim": "mv vim vim~; echo new > vim",
        "git": "rm git; echo new > git",
    }
    for name in (*saves, "undone"):
        alice.write(source / name, b"old")
    old = {path: path.read_bytes() for path in stored_files(source)}
    mounted = mount_as(alice, source)
    run("sh", "-ec", "\n".join([*saves.values(), "mv undone u; echo new > undone; mv u undone"]), cwd=mounted)
    assert "rolled back" not in mounted.status()
    for path, content in old.items():
        path.write_bytes(content)
    named = [line.split()[3] for line in mounted.status().splitlines() if "rolled back" in line]
    assert named == [f"{name}:" for name in sorted(saves)]


def test_a_version_that_was_replaced_in_one_folder_is_still_sound_in_another(
    source, mount_as, alice, hides_names
):
    alice.init(source, hides_names=hides_names)
    alice.write(source / "top/d/a", b"old")
    old = (stored := alice.stored(source / "top/d/a")).read_bytes()
    mounted = mount_as(alice, source / "top")
    run("sh", "-ec", "ln d/a a; echo new > b; mv b d/a", cwd=mounted)
    mounted.unmount()
    alice.sixfs("verify", source)
    stored.write_bytes(old)
    named = [line for line in alice.sixfs("verify", source, code=4).stderr.splitlines() if b"rolled" in line]
    assert len(named) == 1 and b"top/d/a.safe" in named[0]


def test_with_plain_names_it_says_that_git_will_leave_a_repository_out(source, mount_as, alice):
    alice.init(source, hides_names=False)
    mounted = mount_as(alice, source)
    run("git", "init", mounted / "project")
    assert "project/.git: a commit" in mounted.status()
    assert b"project/.git: a commit" in alice.sixfs("verify", source).stderr


def test_no_shown_name_goes_to_the_source_even_as_a_question(vault, alice, monkeypatch):
    asked = []

    def noted(real, path, *rest, **named):
        asked.append(str(path))
        return real(path, *rest, **named)

    with alice.at_work() as credentials, assembled(vault, credentials, watch=False) as driver:
        for call in ("access", "stat", "open", "mkdir"):
            monkeypatch.setattr(os, call, partial(noted, getattr(os, call)))
        driver.make("secret")
        driver.write("secret/secret", b"text")
        driver.rename("secret/secret", "secret-too")
        assert driver.find("secret-absent") is None
    assert asked and not [path for path in asked if "secret" in path]
