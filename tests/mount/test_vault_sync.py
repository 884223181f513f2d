"""Two copies of a vault change apart, and a real sync tool reconciles them. No content is lost or hidden."""

import json
import os
import shutil
import urllib.request
from contextlib import ExitStack, suppress

import pytest

from tests.mount.mounted import eventually
from tests.programs import run
from tests.servers import HOST, free_port, serving
from tests.vaults import stored_files


class Git:
    """Whoever meets a conflict keeps all that git has put in the folder."""

    keeps_both_versions = False

    def __init__(self, ours, theirs, stack):
        self.ours, self.theirs = ours, theirs
        self.git(ours, "init", "-b", "main")
        self.commit(ours)
        self.git(ours, "clone", ours, theirs)

    def git(self, folder, *arguments, code=0):
        return run(
            "git",
            "-c",
            "user.name=Test",
            "-c",
            "user.email=test@example.invalid",
            *arguments,
            cwd=folder,
            code=code,
        )

    def commit(self, folder):
        self.git(folder, "add", "-A")
        self.git(folder, "commit", "--allow-empty", "-m", "Change")

    def reconcile(self):
        self.commit(self.ours), self.commit(self.theirs)
        self.git(self.ours, "pull", "--no-rebase", "--no-edit", self.theirs, "main", code=None)
        self.commit(self.ours)
        self.git(self.theirs, "pull", "--ff-only", self.ours, "main")


class Bisync:
    keeps_both_versions = True

    def __init__(self, ours, theirs, stack):
        theirs.mkdir()
        self.arguments = ours, theirs, "--config", os.devnull, "--workdir", ours.with_name("bisync")
        run("rclone", "bisync", *self.arguments, "--resync")

    def reconcile(self):
        run("rclone", "bisync", *self.arguments, "--force", "--remove-empty-dirs")


class Syncthing:
    """Two instances that know only each other, on loopback. They run only while they reconcile."""

    keeps_both_versions = True
    CONFIG = """<configuration version="36">
        <folder id="vault" path="{folder}" fsWatcherEnabled="false" rescanIntervalS="3600">
            <device id="{ours}"/><device id="{theirs}"/><minDiskFree unit="%">0</minDiskFree>
            <maxConflicts>10</maxConflicts>
        </folder>
        <device id="{ours}"/>
        <device id="{theirs}"><address>tcp://{host}:{peer}</address></device>
        <gui enabled="true"><address>{host}:{api}</address><apikey>test</apikey></gui>
        <options>
            <listenAddress>tcp://{host}:{port}</listenAddress>
            <globalAnnounceEnabled>false</globalAnnounceEnabled>
            <localAnnounceEnabled>false</localAnnounceEnabled>
            <relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled>
            <stunKeepaliveStartS>0</stunKeepaliveStartS><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
            <urAccepted>-1</urAccepted><crashReportingEnabled>false</crashReportingEnabled>
            <startBrowser>false</startBrowser><reconnectionIntervalS>1</reconnectionIntervalS>
        </options>
    </configuration>"""

    def __init__(self, ours, theirs, stack):
        theirs.mkdir()
        self.folders = ours, theirs
        self.homes = [folder.with_name(f"{folder.name}-syncthing") for folder in self.folders]
        for home in self.homes:
            run("syncthing", "generate", "--home", home, "--no-default-folder", "--skip-port-probing")
        self.ids = [
            run("syncthing", "--home", home, "--device-id").stdout.decode().strip() for home in self.homes
        ]
        self.reconcile()

    def reconcile(self):
        ports, apis = [free_port(), free_port()], [free_port(), free_port()]
        with ExitStack() as stack:
            for side in (0, 1):
                (self.homes[side] / "config.xml").write_text(
                    self.CONFIG.format(
                        folder=self.folders[side],
                        ours=self.ids[side],
                        theirs=self.ids[1 - side],
                        host=HOST,
                        port=ports[side],
                        peer=ports[1 - side],
                        api=apis[side],
                    )
                )
                command = [
                    "syncthing",
                    "serve",
                    "--home",
                    self.homes[side],
                    "--no-browser",
                    "--no-restart",
                    "--no-upgrade",
                ]
                stack.enter_context(serving(command, apis[side], env=os.environ | {"STMONITORED": "1"}))
            eventually(lambda: all([self.is_idle(api) for api in apis]) and self.are_alike(), within=100)  # noqa: C419

    def is_idle(self, api):
        """A scan passes on the conflict copies that a pull has made."""

        def call(method, path):
            request = urllib.request.Request(
                f"http://{HOST}:{api}/rest/db/{path}?folder=vault",
                headers={"X-API-Key": "test"},
                method=method,
            )
            with urllib.request.urlopen(request, timeout=30) as reply:
                return reply.read()

        with suppress(OSError):
            call("POST", "scan")
            status = json.loads(call("GET", "status"))
            return status["state"] == "idle" and not status["needTotalItems"]
        return False

    def are_alike(self):
        return run("diff", "-r", *self.folders, code=None).returncode == 0


class Copies:
    def __init__(self, tool, folder, alice, bob, mount_as, hides_names, stack):
        self.sides, self.mount_as = {alice: folder / "alices", bob: folder / "bobs"}, mount_as
        alice.init(self.sides[alice], bob, hides_names=hides_names)
        self.change(alice, "mkdir d; echo one > d/one; echo two > d/two; echo shared > shared.txt")
        self.tool = tool(*self.sides.values(), stack)
        bob.trust(self.sides[bob])

    def change(self, who, script):
        mounted = self.mount_as(who, self.sides[who])
        run("sh", "-ec", script, cwd=mounted)
        mounted.unmount()

    def shown(self):
        """What both mounts show, which must be the same: the text at each path."""
        views = []
        for who, vault in self.sides.items():
            mounted = self.mount_as(who, vault)
            files = (path for path in mounted.path.rglob("*") if path.is_file())
            views.append({str(path.relative_to(mounted)): path.read_text().strip() for path in files})
            self.status = mounted.status()
            mounted.unmount()
        assert views[0] == views[1]
        return views[0]


@pytest.fixture(params=[Git, Bisync, Syncthing])
def tool(request):
    return request.param


@pytest.fixture
def copies(tool, tmp_path, alice, bob, mount_as, hides_names):
    with ExitStack() as stack:
        yield Copies(tool, tmp_path, alice, bob, mount_as, hides_names, stack)


@pytest.mark.parametrize("hides_names", [True])
def test_one_name_on_both_sides_and_a_folder_that_one_renames_and_the_other_fills(copies, alice, bob):
    long = "l" * 200
    copies.change(alice, f"echo a1 > new; mkdir made; echo a2 > made/f; mv d e; echo a3 > {long}")
    copies.change(bob, f"echo b1 > new; mkdir made; echo b2 > made/f; echo b3 > d/three; echo b4 > d/{long}")
    copies.tool.reconcile()
    shown = copies.shown()
    assert sorted(shown.values()) == ["a1", "a2", "a3", "b1", "b2", "b3", "b4", "one", "shared", "two"]
    assert {"new", "new (2)", "made/f", "made (2)/f", "e/one", long} <= shown.keys()
    assert {f"d/{long}", f"e/{long}"} & shown.keys() and "new (2): another entry" in copies.status


def test_both_versions_of_a_file_open(copies, alice, bob):
    copies.change(alice, "echo hers > shared.txt")
    copies.change(bob, "sed -i s/shared/his/ shared.txt")
    copies.tool.reconcile()
    texts = {text for name, text in copies.shown().items() if name.startswith("shared")}
    if copies.tool.keeps_both_versions:
        assert texts == {"hers", "his"} and "conflict copy" in copies.status
    else:
        path = alice.stored(copies.sides[alice] / "shared.txt.safe").name
        other = copies.tool.git(copies.sides[alice], "show", f"HEAD^2:{path}").stdout
        assert (texts, alice.sixfs("unpack", "-", "-o", "-", input=other).stdout) == ({"hers"}, b"his\n")


def test_what_one_side_saves_during_the_others_rotation_is_adopted(copies, alice, bob):
    alice.rotate(copies.sides[alice])
    copies.change(alice, "echo after > d/after")
    copies.change(bob, "echo late > d/late; mkdir trip; echo photo > trip/photo")
    copies.tool.reconcile()
    bob.trust(copies.sides[bob], alice.open(copies.sides[alice]).head.id)
    assert bob.sixfs("verify", copies.sides[bob], code=3).stderr.count(b".safe: foreign") == 2
    assert bob.sixfs("vault", "adopt", copies.sides[bob], "--yes").stdout.count(b"under a retired key") == 2
    copies.tool.reconcile()
    expected = {f"d/{name}": name for name in ("one", "two", "after", "late")}
    assert copies.shown() == expected | {"trip/photo": "photo", "shared.txt": "shared"}
    alice.sixfs("verify", copies.sides[alice])


@pytest.mark.parametrize(("tool", "hides_names"), [(Git, True)])
def test_a_repository_in_a_vault_reaches_a_clone_with_its_empty_folders(copies, alice, bob):
    git = "git -c user.name=Test -c user.email=test@example.invalid"
    copies.change(
        alice, f"{git} init -q .; {git} add .; {git} commit -qm first; {git} gc -q; mkdir -p Mail/new"
    )
    copies.tool.reconcile()
    copies.change(bob, "git fsck --strict; git log | grep first; test -d Mail/new")


@pytest.mark.parametrize(("tool", "hides_names"), [(Git, True)])
def test_a_file_that_git_moves_to_another_folder_keeps_its_name_and_is_adopted(copies, alice, bob):
    copies.change(alice, "mkdir e; mv d/* e; rmdir d")
    copies.change(bob, "echo three > d/three")
    copies.tool.reconcile()
    alice.sixfs("vault", "adopt", copies.sides[alice], "--yes")
    assert {"three"} < {os.path.basename(path) for path in alice.texts(copies.sides[alice])}


@pytest.mark.parametrize("keys_come_first", [True, False])
def test_a_mount_shows_what_arrives_in_any_order(source, mount_as, alice, bob, tmp_path, keys_come_first):
    alice.init(source, bob)
    theirs, mounted = shutil.copytree(source, tmp_path / "theirs"), mount_as(bob, source)
    alice.rotate(theirs)
    alice.write(theirs / "d/e" / ("f" * 200), b"text")

    def keys_arrive():
        shutil.copytree(theirs / ".sixfs-vault", source / ".sixfs-vault", dirs_exist_ok=True)
        bob.trust(source, alice.open(theirs).head.id)

    if keys_come_first:
        keys_arrive()
    for path in sorted(stored_files(theirs), key=lambda path: path.stat().st_size):
        (arrived := source / path.relative_to(theirs)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, arrived)
        assert len(list(mounted.path.rglob("*"))) in (3, 4)
    if not keys_come_first:
        keys_arrive()
    eventually((mounted / "d/e" / ("f" * 200)).exists, within=5)
    assert [path.read_bytes() for path in mounted.path.rglob("*") if path.is_file()] == [b"text"]
