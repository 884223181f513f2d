"""Vaults, mounted."""

import errno
import os
import shutil
import sys
from contextlib import nullcontext

import pytest

from formats import safe
from sixfs.errors import Failure
from sixfs.keys.vault.files import lock_to
from tests.mount.mounted import eventually, fails_with
from tests.programs import DATA, PASSPHRASE, SIXFS, run
from tests.safe_samples import layout_of, write
from tests.vaults import key_files, opens_with, stored_files, sync

VIM = "vim -u NONE -N -i NONE -e --cmd 'set backupskip= backup backupcopy=no'"


@pytest.fixture
def vault(source, alice, bob, hides_names):
    alice.init(source, bob, hides_names=hides_names)
    alice.write(source / "a.safe", b"A")
    return source


def test_all_that_programs_save_opens_for_every_member_under_a_key_of_its_own(
    disk, vault, mount_as, alice, bob
):
    script = f"""{VIM} -c s/A/B/ -c wq a && sed -i.bak s/B/C/ a && echo D > tmp && mv tmp d && mkdir sub
        ln -s ../a sub/link && ln -s secret-target dangling && mv dangling moved && ln -sfn d moved"""
    mounted = mount_as(alice, vault)
    run("sh", "-ec", script, cwd=mounted)
    mounted.unmount()
    assert not [path for path in vault.rglob("*") if path.is_symlink()]
    key, content_keys = bob.open(vault).head.key, set()
    for path in stored_files(vault):
        with safe.open(path, keyring=safe.Keyring((), [key], [key.public])) as reader:
            content_keys.add(bytes(reader.keys.envelope.cek))
    theirs = mount_as(bob, vault)
    assert theirs.names() == ["a", "a.bak", "a~", "d", "moved", "sub"] and len(content_keys) == 6
    assert [(theirs / name).read_text() for name in ("sub/link", "moved", "a~")] == ["C\n", "D\n", "A"]
    assert (os.readlink(theirs / "sub/link"), (theirs / "sub/link").lstat().st_size) == ("../a", 4)


def test_foreign_entries_can_be_moved_and_deleted_but_not_opened(vault, mount_as, alice, bob, tmp_path):
    write(vault / "planted.safe", b"planted", locks=[alice.identity.public, bob.identity.public])
    (vault / "plain").write_text("planted")
    (vault / "link").symlink_to(tmp_path / "leak")
    shutil.copy(DATA / "slz/x86.slz", vault)
    shutil.copy(DATA / "6cy/encrypted.6cy", vault)
    mounted = mount_as(alice, vault)
    for name in ("planted", "plain", "link", "x86.slz", "encrypted.6cy"):
        for mode in ("rb", "ab", "wb"):
            with fails_with(errno.ENOKEY):
                open(mounted / name, mode).close()
        assert any(
            line.startswith(f"{name}: foreign") and "vault adopt" in line for line in mounted.problems()
        )
        (mounted / name).rename(mounted / f"old-{name}")
        (mounted / name).write_text("new")
        (mounted / f"old-{name}").unlink()
        assert bob.read(vault / f"{name}.safe") == b"new"
    assert not (tmp_path / "leak").exists()


def test_the_key_folder_and_gits_are_out_of_reach(vault, mount_as, alice, hides_names):
    run("git", "init", vault)
    mounted = mount_as(alice, vault)
    assert mounted.names() == ["a"] and not (mounted / ".sixfs-vault").exists()
    with nullcontext() if hides_names else fails_with(errno.EPERM):
        (mounted / ".sixfs-vault").mkdir()
        run("git", "init", mounted)
    run("sh", "-c", "rm -rf .sixfs-vault .git .gitattributes *", cwd=mounted)
    assert (
        sorted(os.listdir(vault)) == [".git", ".gitattributes", ".sixfs-vault"] and len(key_files(vault)) == 1
    )


@pytest.mark.parametrize("hides_names", [False])
def test_a_folder_with_a_tools_name_that_was_made_in_the_mount_is_the_vaults(vault, mount_as, alice):
    mounted = mount_as(alice, vault)
    run("sh", "-ec", "mkdir -p .jj/repo; echo text > .jj/repo/f; ! mkdir .stversions", cwd=mounted)
    mounted.unmount()
    assert (
        alice.rotate(vault).converted == 2 and (mount_as(alice, vault) / ".jj/repo/f").read_text() == "text\n"
    )


def test_a_subfolder_a_single_file_and_edit_find_the_vault(vault, mount_as, alice, bob):
    (vault / "sub").mkdir()
    mounted = mount_as(alice, vault / "sub", at=None)
    (mounted / "b").write_text("B")
    (mount_as(alice, vault / "a.safe") / "a~").write_text("backup")
    run(SIXFS, "edit", vault / "sub/c.safe", *alice.options, env=alice.env | {"EDITOR": "echo C >"})
    assert bob.texts(vault) == {"a": b"A", "a~": b"backup", "sub/b": b"B", "sub/c": b"C\n"}
    assert (vault.parent / "sub-mount").readlink() == mounted.path
    assert b"vault add" in alice.sixfs("mount", vault / "sub", "-r", bob.pub, code=2).stderr


def test_a_vault_below_a_mounted_folder_is_read_only_there(vault, mount_as, alice, tmp_path):
    shutil.copytree(vault, tmp_path / "top" / "vault")
    mounted = mount_as(alice, tmp_path / "top")
    (mounted / "new").write_text("text")
    assert mounted.names("vault") == ["a"] and (mounted / "vault/a").read_text() == "A"
    for change in (
        lambda: (mounted / "vault/a").write_text("B"),
        lambda: (mounted / "vault/b").write_text("B"),
        lambda: (mounted / "new").rename(mounted / "vault/new"),
        lambda: (mounted / "vault/a").rename(mounted / "a"),
        (mounted / "vault/a").unlink,
    ):
        with fails_with(errno.EROFS):
            change()


def test_an_unpinned_vault_is_read_only_and_one_with_another_key_is_refused(
    vault, mount_as, alice, bob, person
):
    alice.add(vault, carol := person("carol"))
    mounted = mount_as(carol, vault)
    assert (mounted / "a").read_text() == "A" and "vault trust" in mounted.said
    with fails_with(errno.EROFS):
        (mounted / "b").write_text("B")
    alice.rotate(vault)
    assert b"--key-id" in bob.sixfs("mount", vault, code=3).stderr


def test_members_can_change_beside_a_mount_but_the_key_cannot(vault, mount_as, alice, person, tmp_path):
    alice.add(vault, dave := person("dave", PASSPHRASE))
    mounted = mount_as(dave, vault)
    alice.add(vault, carol := person("carol"))
    (tmp_path / "new").write_text("a passphrase that the mount lacks")
    dave.sixfs("vault", "passphrase", vault, "--new-passphrase-file", tmp_path / "new", "--keep-key")
    (mounted / "b").write_text("B")
    assert carol.read(vault / "b.safe") == b"B"
    with pytest.raises(Failure, match="unmount it first"):
        alice.rotate(vault, force=True)


def test_when_a_rotation_arrives_nothing_more_is_saved_under_the_old_key(
    vault, mount_as, alice, bob, tmp_path
):
    old_key, mounted = bob.open(vault).head.key, mount_as(bob, vault)
    before = stored_files(vault)
    alice.rotate(elsewhere := shutil.copytree(vault, tmp_path / "elsewhere"))
    with open(mounted / "log", "w") as log:
        sync(elsewhere / ".sixfs-vault", vault / ".sixfs-vault")
        log.write("after the rotation")
    with fails_with(errno.EROFS):
        (mounted / "b").write_text("B")
    [copy] = set(stored_files(vault)) - set(before)
    assert "key has changed" in mounted.status() and not opens_with(old_key, copy)
    bob.trust(vault, alice.open(elsewhere).head.id)
    bob.sixfs("vault", "adopt", vault, copy, "--yes")
    assert [text for name, text in alice.texts(vault).items() if "log (conflict" in name] == [
        b"after the rotation"
    ]
    eventually(lambda: not os.system(f"cat '{mounted}/a' 2> /dev/null"))
    with open(mounted / "a", "a") as file:  # its converted version has not arrived
        file.write("B")
    assert alice.read(vault / "a.safe") == b"AB" and not opens_with(old_key, alice.stored(vault / "a.safe"))
    write(vault / "planted.safe", b"planted", locks=[lock_to(old_key)])
    with fails_with(errno.ENOKEY):
        (mounted / "planted").read_text()


@pytest.mark.parametrize("hides_names", [False])
def test_a_file_cannot_be_passed_off_as_a_symlink(vault, mount_as, alice):
    mounted = mount_as(alice, vault)
    (mounted / "link").symlink_to("a")
    with safe.open(
        vault / "link.safe", keyring=safe.Keyring((), [key := alice.open(vault).head.key], [key.public])
    ) as link:
        salt = link.layout.salt
    start, content = len(layout_of(vault / "a.safe").header.text), (vault / "a.safe").read_bytes()
    (vault / "forged.safe").write_bytes(content[:start] + salt + content[start + len(salt) :])
    with fails_with(errno.EIO):
        os.readlink(mounted / "forged")


def test_a_search_of_a_whole_vault_costs_one_argon2_run(source, mount, person, tmp_path):
    (dave := person("dave", PASSPHRASE)).init(source, hides_names=False)
    lock = lock_to(dave.open(source).head.key)
    for number in range(200):
        write(source / f"{number}.safe", b"needle" * (number % 2), locks=[lock])
    spy = f"""if True:
        from formats.safe.locks import keyring
        from sixfs.cli.main import main

        def logged(step, passphrase, real=keyring._run_kdf):
            with open({str(tmp_path / "runs")!r}, "a") as log:
                log.write("x")
            return real(step, passphrase)

        keyring._run_kdf = logged
        main()
    """
    run(sys.executable, "-c", spy, "mount", source, tmp_path / "mount", *dave.options)
    mounted = mount.adopt(tmp_path / "mount")
    assert len(run("grep", "-rl", "needle", mounted).stdout.split()) == 100
    run("sh", "-c", "echo new > new && sed -i s/needle/pin/ 1", cwd=mounted)
    mounted.unmount()
    assert (tmp_path / "runs").read_text() == "x"


@pytest.mark.parametrize("tool", [".git", ".stfolder"])
def test_a_tools_folder_that_appears_during_a_mount_is_out_of_reach(vault, mount_as, alice, tmp_path, tool):
    mounted = mount_as(alice, vault)
    assert mounted.names() == ["a"]
    run("git", "init", vault) if tool == ".git" else (vault / tool).mkdir()
    before = sorted((vault / tool).rglob("*"))
    (tmp_path / "empty").mkdir()
    run("rsync", "-r", "--delete", f"{tmp_path}/empty/", mounted)
    assert (vault / tool).is_dir() and sorted((vault / tool).rglob("*")) == before
    assert mounted.names() == [] and not stored_files(vault)


def test_a_writable_mount_gives_a_vault_its_attributes_and_keeps_the_users(vault, mount_as, alice):
    (vault / ".sixfs-vault/.gitattributes").unlink()
    (vault / ".gitattributes").write_bytes(b"*.md text")
    mount_as(alice, vault, "--read-only").unmount()
    assert not (vault / ".sixfs-vault/.gitattributes").exists()
    for _ in range(2):
        mount_as(alice, vault).unmount()
    assert (vault / ".gitattributes").read_bytes() == b"*.md text\n*.safe -text -merge\n"
    assert b"-diff" in (vault / ".sixfs-vault/.gitattributes").read_bytes()
