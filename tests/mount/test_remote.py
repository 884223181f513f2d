"""Mounts, and the other commands, on a URL."""

import errno
import itertools
import os
import time
from pathlib import Path

import pytest

from formats import safe, sixcy, slz
from tests import servers
from tests.formats.ntcf.many import days
from tests.formats.sixcy.samples import packed
from tests.mount.mounted import eventually, fails_with
from tests.preloaded import sixfs
from tests.programs import DATA, PASSPHRASE, run
from tests.safe_samples import OURS, noise, write

NOISE = noise(1 << 20, seed=1)


def sealed(path, data, lock):
    return write(path, data, safe.PROFILES["fips-edit"], [lock]).read_bytes()


def test_a_folder_shows_all_four_formats_and_its_tables_as_one(mount, any_server, key, tmp_path):
    any_server.put("files/a.6cy", packed({"in/noise": NOISE}, codec="none"))
    any_server.put("files/x86.slz", (DATA / "slz/x86.slz").read_bytes())
    any_server.put("files/note.safe", sealed(tmp_path / "note.safe", b"secret", OURS.public))
    any_server.put("files/note", b"plain")
    any_server.put("1.ntcf", days.day(0))
    any_server.put("files/2.ntcf.safe", sealed(tmp_path / "2.safe", days.day(1), OURS.public))
    mounted = mount(any_server.url, "--recursive", *key)
    assert mounted.names("files") == ["2.ntcf", "a.6cy", "note", "note (2)", "x86"]
    assert (mounted / "files/a.6cy/in/noise").read_bytes() == NOISE
    with slz.open(DATA / "slz/x86.slz") as content:
        assert (mounted / "files/x86").read_bytes() == content.read_at(0, content.size)
    assert [(mounted / "files" / name).read_bytes() for name in ("note", "note (2)")] == [b"secret", b"plain"]
    assert (mounted / ".tables/count").read_text() == "12\n"
    any_server.put("3.ntcf", days.day(2))
    eventually(lambda: (mounted / ".tables/timeline/day.tsv").read_text().count("6\t") == 3, within=30)
    with fails_with(errno.EROFS):
        (mounted / "new").write_text("")


def test_listing_an_archive_of_a_gibibyte_fetches_little_and_nothing_reaches_the_disk(
    mount, web, home, tmp_path
):
    with (
        open(web.path / "big.6cy", "wb") as file,  # given a path, the writer would sync it all
        sixcy.create(file, settings=sixcy.Settings(codec="none")) as writer,
    ):
        for number in range(1024):
            writer.add(f"{number // 32}/{number}", b"%4d" % number + NOISE[4:])
    try:
        assert (web.path / "big.6cy").stat().st_size > 1 << 30
        mounted = mount(f"{web.url}/big.6cy")
        assert sum(path.stat().st_size for path in mounted.path.glob("*/*")) == 1 << 30
        reads = [request for request in web.proxy.requests if request.size > 1]
        assert len(reads) <= 6 and web.proxy.fetched < 400_000
        assert (mounted / "20/666").read_bytes() == b" 666" + NOISE[4:] and web.proxy.fetched < 4 << 20
        assert not [path for path in home.rglob("*") if path.is_file()]
    finally:
        (web.path / "big.6cy").unlink()


def test_a_replaced_file_is_an_error_for_its_open_readers_and_new_for_the_next(mount, any_server):
    any_server.put("noise", NOISE * 4)
    mounted = mount(any_server.url)
    with open(mounted / "noise", "rb", buffering=0) as old:
        assert old.read(10) == NOISE[:10]
        any_server.put("noise", bytes(4 << 20))
        with pytest.raises(OSError):
            os.pread(old.fileno(), 10, 3 << 20)
    assert "noise: the file was replaced on the server" in mounted.status()
    assert (mounted / "noise").read_bytes() == bytes(4 << 20)


def test_a_server_that_fails_gives_eio_with_a_reason_and_the_mount_recovers(mount, web):
    web.put("noise", NOISE)
    mounted = mount(web.url)
    with open(mounted / "noise", "rb") as file:
        web.proxy.faults = itertools.repeat(503)
        with fails_with(errno.EIO):
            file.read()
    assert "; gave up after" in mounted.status()
    web.proxy.faults = iter(())
    eventually(lambda: run("cat", mounted / "noise", code=None).stdout == NOISE)


def test_credentials_show_nowhere(mount, web, tmp_path):
    plain = web.put("day.ntcf", days.day(0)).replace(web.path.name, f"private/{web.path.name}")
    url = plain.replace("//", f"//alice:{servers.PASSWORD}@") + f"?token={servers.PASSWORD}"
    mounted = mount(url, at=None, cwd=tmp_path)
    assert mounted.path == tmp_path / "day" and (mounted / "count").read_text() == "6\n"
    web.put("day.ntcf", b"NTCF")
    eventually(lambda: not os.path.exists(mounted / "count"))
    failures = [
        sixfs(*command, code=None).stderr
        for command in (["verify", url], ["query", url], ["edit", url], ["status", "a", url], ["unpack", url])
    ]
    texts = [mounted.status(), Path("/proc/mounts").read_text(), *map(bytes.decode, failures)]
    assert all(plain in text and servers.PASSWORD not in text for text in texts), texts


def test_a_passphrase_opens_a_single_file(mount, web, tmp_path):
    (tmp_path / "pass").write_text(PASSPHRASE)
    url = web.put("my note.txt.safe", sealed(tmp_path / "a.safe", b"secret", safe.Passphrase(PASSPHRASE)))
    sixfs("mount", url, tmp_path / "m", code=3)
    mounted = mount(url, "--passphrase-file", tmp_path / "pass")
    assert mounted.names() == ["my note.txt"] and (mounted / "my note.txt").read_bytes() == b"secret"


def test_info_verify_and_unpack_take_a_file_or_a_folder(any_server, tmp_path):
    url = any_server.put("in/a.6cy", packed({"noise": NOISE}, codec="none"))
    any_server.put("in/deep/day.ntcf", days.day(0))
    assert b"6cy" in sixfs("info", url).stdout
    assert sixfs("verify", f"{any_server.url}/in").stdout.count(b": ok\n") == 2
    sixfs("unpack", f"{any_server.url}/in", "-o", "out", cwd=tmp_path)
    assert (tmp_path / "out/a/noise").read_bytes() == NOISE and (tmp_path / "out/deep/day.jsonl").exists()


def test_listing_a_web_folder_takes_no_request_for_each_file(mount, web):
    for number in range(40):
        web.put(f"{number}.ntcf", days.day(number))
    mounted = mount(web.url)
    assert len(mounted.names()) == 40 and len(web.proxy.requests) < 10
    assert (mounted / "7.ntcf").stat().st_mtime == (web.path / "7.ntcf").stat().st_mtime
    assert run("find", mounted, "-maxdepth", 2, "-name", "count").stdout.count(b"\n") == 40


def test_https_is_read_only_if_its_certificate_is_trusted(tmp_path):
    with servers.nginx(tmp_path, DATA / "ntcf", tls=True) as port:
        question = "query", f"https://{servers.HOST}:{port}/flow-zstd.ntcf"
        assert b"certificate is not trusted: self" in sixfs(*question, code=1).stderr
        trusting = os.environ | {"SSL_CERT_FILE": str(tmp_path / "cert.pem")}
        assert sixfs(*question, env=trusting).stdout == sixfs("query", DATA / "ntcf/flow-zstd.ntcf").stdout


def test_an_object_with_a_folders_name_and_keys_that_no_path_can_spell_are_all_shown(mount, bucket):
    keys = {"a": "a (2)", "a/b": "a/b", "a//c": "a/%2F/c", "a/../d": "a/%2E%2E/d", "e" * 300: "e" * 255}
    for key in keys:
        bucket.put(key, key.encode())
    mounted = mount(bucket.url)
    files = [path for path in mounted.path.rglob("*") if path.is_file()]
    assert {path.read_text(): str(path.relative_to(mounted)) for path in files} == keys


def test_an_archive_behind_mirrors_can_be_read_for_longer_than_an_answer_is_remembered(mount):
    archive, numbers = packed({"a": NOISE * 3, "b": NOISE[::-1]}, codec="none"), itertools.count()

    def answer(request):
        if request.path == "/a.6cy":
            return 302, {"Location": f"/{next(numbers)}"}, b""
        return servers.ranged(request, archive, ETag=request.path)

    with (
        servers.Scripted(answer) as server,
        open((mounted := mount(f"{server.url}/a.6cy")) / "a", "rb") as file,
    ):
        assert file.read(10) == NOISE[:10]
        time.sleep(1.5)
        assert (mounted / "b").read_bytes() == NOISE[::-1] and file.read() == (NOISE * 3)[10:]


def test_an_sftp_mount_leaves_no_ssh_behind(mount, sftp):
    sftp.put("C#/why?.txt", b"because")
    mounted = mount(sftp.url)
    assert (mounted / "C#/why?.txt").read_bytes() == b"because"
    assert mounted.terminate() == []
    (pid,) = sftp.pids()
    eventually(lambda: not os.path.exists(f"/proc/{pid}/cwd"))
