"""Hard links, extended attributes and ACLs in a vault."""

import errno
import os
import stat

import pytest

from formats.storage.links import MARK
from tests.mount.mounted import eventually, fails_with, needs_root
from tests.mount.test_users import STRANGER, as_owner, as_user, place  # noqa: F401
from tests.programs import ROOT, run
from tests.safe_samples import noise
from tests.vaults import stored_files


@pytest.fixture
def vault(source, alice, hides_names):
    alice.init(source, hides_names=hides_names)
    return source


def differences(one, other):
    return run("rsync", "-aHAXnic", "--delete", f"{one}/", other).stdout.decode()


@pytest.fixture
def tree(tmp_path):
    """All that /etc or a checkout may lack."""
    needs_root()
    script = f"""mkdir -p tree/shared tree/empty; cd tree; git clone -q {ROOT} checkout --depth 1 --no-local
        rm -r checkout/tests; git clone -ql checkout/.git clone -n
        echo one > one; ln one shared/two; ln -s one link; ln link link-too; mkfifo fifo; ln fifo fifo-too
        head -c 600000 /dev/urandom > large; ln large shared/{"n" * 255}; mknod null c 1 3
        setfattr -n user.secret-name -v secret-value one shared; setfattr -n user.empty large
        setfattr -n trusted.root -v only one; setfattr -n user.{"l" * 250} -v long large
        setfacl -m u:7:rw one; setfacl -dm g:8:rx shared; setfacl -m u:7:r fifo
        echo new > shared/inherits; echo bare > shared/bare; setfacl -b shared/bare
        chown -h 5:6 link empty; chmod 2750 empty; chmod 400 large; touch -hd 2001-02-03 link one empty"""
    run("sh", "-ec", script, cwd=tmp_path)
    return tmp_path / "tree"


@pytest.mark.parametrize("copy", ["rsync -aHAX {}/ {}", "cp -a {} {}"])
def test_a_tree_goes_in_and_comes_out_with_no_difference(vault, mount_as, alice, tree, tmp_path, copy):
    originals = {"etc": "/etc", "tree": tree}
    mounted = mount_as(alice, vault)
    for name, original in originals.items():
        run(*copy.format(original, mounted / name).split())
    mounted.unmount()
    alice.rotate(vault)
    mounted = mount_as(alice, vault)
    for name, original in originals.items():
        run(*copy.format(mounted / name, tmp_path / f"out-{name}").split())
        assert (
            run("rsync", "-aHAXnic", "--delete", "-@2", f"{original}/", tmp_path / f"out-{name}").stdout
            == b""
        )
    assert b"secret" not in run("getfattr", "-Rd", "-m-", "-etext", vault).stdout.replace(b"/secret", b"")


def test_adopt_and_unpack_keep_the_tree(vault, mount_as, alice, tree, tmp_path, hides_names):
    (tree / "null").unlink()
    (tree / "link-too").unlink()
    if not hides_names:
        run("rm", "-r", tree / "checkout", tree / "clone")
    run("cp", "-a", tree, vault)
    alice.sixfs("vault", "adopt", vault, "--yes")
    assert differences(tree, mount_as(alice, vault) / "tree") == ""
    (tmp_path / "merged").mkdir()
    for top, out in ((vault, "new"), (vault / "tree", "merged")):
        alice.sixfs("unpack", top, "-o", tmp_path / out)
    assert differences(tree, tmp_path / "new/tree") == ""
    assert differences(tree, tmp_path / "merged").split() in ([], [".d..t......", "./"])
    assert stat.S_IMODE((tmp_path / "new").stat().st_mode) == 0o700


@pytest.mark.parametrize("new", [b"", b"short", noise(600_000, 1)], ids=len)
def test_a_save_through_one_name_shows_through_all(vault, mount_as, alice, new):
    mounted, other = mount_as(alice, vault), mount_as(alice, vault)
    (mounted / "d").mkdir()
    (mounted / "a").write_bytes(noise(550_000))
    os.link(mounted / "a", mounted / "d/b")
    with open(alice.stored(vault / "a.safe"), "rb"):  # as a backup tool has
        (mounted / "d/b").write_bytes(new)
    assert (mounted / "a").read_bytes() == new
    eventually(lambda: alice.read(vault / "a") == new)
    eventually(lambda: (other / "a").stat().st_size == len(new))
    assert (other / "a").read_bytes() == new and (other / "a").samefile(other / "d/b")


def test_an_open_file_is_saved_to_a_name_that_the_mount_has_never_met(vault, mount_as, alice):
    mounted = mount_as(alice, vault)
    run("sh", "-ec", "mkdir d e; echo one > d/a; ln d/a e/b", cwd=mounted)
    mounted.unmount()
    mounted = mount_as(alice, vault)
    with open(mounted / "d/a", "ab", buffering=0) as file:
        (mounted / "d/a").unlink()
        (mounted / "d").rmdir()
        file.write(b"two\n")
        assert os.fstat(file.fileno()).st_nlink == 1
    assert alice.texts(vault) == {"e/b": b"one\ntwo\n"}


def test_a_rename_over_one_name_leaves_the_other_as_it_was(vault, mount_as, alice):
    run("sh", "-ec", "echo old > a; ln a a~; echo new > tmp; mv tmp a", cwd=mount_as(alice, vault))
    assert alice.texts(vault) == {"a": b"new\n", "a~": b"old\n"}
    assert not any(MARK in os.listxattr(path) for path in stored_files(vault))


def test_a_command_that_replaces_one_name_leaves_the_other_safe_for_a_backup(
    vault, mount_as, alice, tmp_path
):
    run("sh", "-ec", "echo old > a; ln a b", cwd=(mounted := mount_as(alice, vault)))
    mounted.unmount()
    alice.sixfs("pack", "-", "-o", vault / "a", "--force", input=b"new\n")
    run("cp", "-al", vault, tmp_path / "backup")
    run("sh", "-ec", "echo more >> b", cwd=mount_as(alice, vault))
    assert alice.texts(tmp_path / "backup") == {"a": b"new\n", "b": b"old\n"}


def test_a_backup_that_is_made_of_hard_links_keeps_its_version(vault, mount_as, alice, tmp_path):
    mounted = mount_as(alice, vault)
    run("sh", "-ec", "echo old | tee a b > tmp; ln tmp c; rm tmp", cwd=mounted)
    mounted.unmount()
    run("cp", "-al", vault, tmp_path / "backup")
    run("sh", "-ec", "ln b d; for name in a b c; do echo new >> $name; done", cwd=mount_as(alice, vault))
    assert set(alice.texts(tmp_path / "backup").values()) == {b"old\n"}
    assert alice.texts(vault) == dict.fromkeys("abcd", b"old\nnew\n")


@pytest.mark.parametrize(
    "kind", [stat.S_IFREG, stat.S_IFIFO, stat.S_IFSOCK, stat.S_IFCHR, stat.S_IFBLK, stat.S_IFLNK]
)
def test_a_link_of_any_kind_shares_counts_owners_and_times(vault, mount_as, alice, kind):
    needs_root()
    mounted = mount_as(alice, vault)
    a, b, c = (mounted / name for name in "abc")
    a.symlink_to("target") if kind == stat.S_IFLNK else os.mknod(a, kind | 0o644)
    os.utime(mounted, (5, 5))
    before = a.lstat().st_ctime_ns
    eventually(lambda: os.link(a, b, follow_symlinks=False) or b.lstat().st_ctime_ns > before or b.unlink())
    os.link(b, c, follow_symlinks=False)
    with fails_with(errno.EEXIST):
        os.link(a, c, follow_symlinks=False)
    assert [path.lstat().st_nlink for path in (a, b, c)] == [3] * 3 and mounted.path.stat().st_mtime > 5
    a.unlink()
    os.chown(b, 7, 8, follow_symlinks=False)
    b.rename(c)
    assert (b.lstat().st_nlink, c.lstat().st_uid) == (2, 7)
    (mounted / "other").touch()
    (mounted / "other").rename(b)
    assert (c.lstat().st_nlink, stat.S_IFMT(c.lstat().st_mode), b.lstat().st_nlink) == (1, kind, 1)


def test_an_attribute_outlasts_a_save_and_goes_with_the_file_that_is_renamed_over_it(vault, mount_as, alice):
    mounted = mount_as(alice, vault)
    (file := mounted / "a").write_text("one")
    os.setxattr(file, "user.a", b"1", os.XATTR_CREATE)
    with fails_with(errno.EEXIST):
        os.setxattr(file, "user.a", b"2", os.XATTR_CREATE)
    file.write_text("two")
    assert os.getxattr(mount_as(alice, vault) / "a", "user.a") == b"1"
    run("sh", "-ec", "echo three > tmp; setfattr -n user.b tmp; mv tmp a", cwd=mounted)
    assert os.listxattr(file) == ["user.b"] and mounted.problems() == []


def test_without_xattrs_none_can_be_set_and_none_is_lost(vault, mount_as, alice):
    run("sh", "-ec", "echo old > a; setfattr -n user.a a", cwd=mount_as(alice, vault))
    mounted = mount_as(alice, vault, "--no-xattrs")
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(mounted / "a", "user.b", b"")
    run("sed", "-i", "s/old/new/", mounted / "a")
    assert os.listxattr(mount_as(alice, vault) / "a") == ["user.a"]


def test_an_acl_lets_another_user_in(place, mount_as, alice):  # noqa: F811
    alice.init(place / "source")
    mounted = mount_as(alice, place / "source", "-o", "allow_other", at=place / "mount")
    run("sh", "-ec", "echo text > a; chmod 600 a", cwd=mounted)
    as_user(STRANGER, f"cat {mounted}/a", code=1)
    run("setfacl", "-m", f"u:{STRANGER}:r", mounted / "a")
    assert as_user(STRANGER, f"cat {mounted}/a").stdout == b"text\n"
    mounted.unmount()


@pytest.mark.parametrize("disk", ["exfat", "sshfs"], indirect=True)
def test_another_kind_of_disk_refuses_both_as_it_would_itself(disk, vault, mount_as, alice):
    (file := mount_as(alice, vault) / "a").touch()
    with fails_with(errno.EPERM):
        os.link(file, file.with_name("b"))
    with fails_with(errno.EOPNOTSUPP):
        os.setxattr(file, "user.a", b"")


def test_read_only_files_and_folders_stop_nothing_for_an_ordinary_user(place, as_owner):  # noqa: F811
    script = """sixfs vault init source -i key --recovery-key recovery; mkdir -p source/plain/below
        echo text > source/plain/below/f; setfattr -n user.a source/plain/below/f; chmod -R a-w source/plain
        sixfs vault adopt source -i key --yes > /dev/null
        sixfs mount source mount -i key > /dev/null; cd mount
        git init -q one; git -C one -c user.name=a -c user.email=a@example.invalid commit -qm a --allow-empty
        git clone -ql one two; git -C two fsck; mkdir -m 0 closed; rmdir closed
        (umask 222; exec 3> late; ln late late-too; echo text >&3); cd ..; sixfs unmount mount
        sixfs vault rotate source -i key > /dev/null; sixfs unpack source -i key -o out; cd out
        stat -c '%a %h' plain plain/below/f late-too; getfattr -d plain/below/f"""
    assert as_owner(script) == '555 3\n444 1\n444 2\n# file: plain/below/f\nuser.a=""\n\n'
