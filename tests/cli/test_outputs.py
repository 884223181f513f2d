"""What every command's output may be: how open, and where it goes."""

import os
import shutil
from pathlib import Path

import pytest

from formats import BytesSource, safe, sixcy
from tests.formats.sixcy.forging import without_index
from tests.formats.sixcy.samples import packed, stored
from tests.formats.sixcy.trees import make_tree, snapshot
from tests.preloaded import sixfs
from tests.programs import DATA, PASSPHRASE, run
from tests.safe_samples import OUR_KEYRING, OURS, read, write

LOG = b'{"time": "2024-06-01T00:00:00Z", "pin": "4711"}\n'
OPTIONS = {".6cy": (), ".slz": (), ".ntcf": (), ".safe": ("-i", "key"), ".6cy.safe": ("-i", "key")}
SECRET = "--passphrase-file", "secret"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("key").write_bytes(OURS.pem())
    Path("secret").write_text(PASSPHRASE)
    Path("log").write_bytes(LOG)
    os.chmod("log", 0o644)


def mode(path):
    return os.stat(path).st_mode & 0o777


@pytest.mark.parametrize("suffix", OPTIONS)
def test_an_output_is_no_more_open_than_its_input_or_the_file_that_it_replaces(suffix):
    pack = "pack", "log", "-o", (output := f"x{suffix}"), "--force", *OPTIONS[suffix]
    sixfs(*pack)
    assert mode(output) & 0o044 == 0o044
    os.chmod(output, 0o600)
    sixfs(*pack)
    assert mode(output) == 0o600
    os.unlink(output)
    os.chmod("log", 0o640)
    sixfs(*pack)
    assert mode(output) == 0o640


def test_an_archive_is_no_more_open_than_any_member():
    os.mkdir("tree")
    shutil.copy("log", "tree")
    os.chmod(shutil.copy("key", "tree"), 0o600)
    sixfs("pack", "tree", "-o", "x.6cy")
    assert mode("x.6cy") == 0o600


@pytest.mark.parametrize("suffix", [".slz", ".ntcf"])
def test_appending_a_private_file_makes_the_output_private(suffix):
    sixfs("pack", "log", "-o", f"x{suffix}")
    os.chmod("log", 0o600)
    assert b"mode is now 600" in sixfs("pack", "log", "-o", f"x{suffix}", "--append").stderr
    assert mode(f"x{suffix}") == 0o600


def test_what_comes_out_of_a_private_or_an_encrypted_file_is_private():
    write(Path("log.safe"), LOG)
    sixfs("pack", "log.safe", "-o", "x.ntcf", "-i", "key")
    sixfs("query", "x.ntcf", "-o", "x.csv")
    sixfs("unpack", "x.ntcf")
    assert [mode(name) for name in ("x.ntcf", "x.csv", "x.jsonl")] == [0o600] * 3


def test_a_slz_carries_the_mode_and_the_time_there_and_back():
    os.chmod("log", 0o750)
    os.utime("log", ns=(1, 1_500_000_000_123_456_789))
    sixfs("pack", "log", "-o", "x.slz")
    sixfs("unpack", "x.slz")
    for name in ("x.slz", "x"):
        assert (mode(name), os.stat(name).st_mtime_ns) == (0o750, 1_500_000_000_123_456_789)


def test_force_puts_nothing_plain_in_the_place_of_an_encrypted_file():
    before = Path(shutil.copy(DATA / "6cy/encrypted.6cy", "x.6cy")).read_bytes()
    write(Path("y.safe"), LOG)
    assert b"it is encrypted" in sixfs("pack", "log", "-o", "x.6cy", "--force", code=2).stderr
    assert (
        b"it is encrypted" in sixfs("unpack", "y.safe", "-i", "key", "-o", "x.6cy", "--force", code=2).stderr
    )
    assert Path("x.6cy").read_bytes() == before


def test_force_merges_no_plain_member_over_an_encrypted_file():
    os.makedirs("out/d")
    before = write(kept := Path("out/d/x.safe"), LOG).read_bytes()
    Path("plain.6cy").write_bytes(packed({"a": b"first", "d/x.safe": LOG}))
    said = sixfs("unpack", "plain.6cy", "-o", "out", "--force", code=2).stderr
    assert b"out/d/x.safe: it is encrypted" in said
    assert (os.listdir("out"), kept.read_bytes()) == (["d"], before)
    Path("backup.6cy").write_bytes(packed({"d/x.safe": write(Path("y.safe"), b"older").read_bytes()}))
    sixfs("unpack", "backup.6cy", "-o", "out", "--force")
    assert read(kept) == b"older"


@pytest.mark.parametrize("suffix", OPTIONS)
def test_a_dash_and_a_suffix_is_standard_output_or_fails(suffix):
    before, fails = sorted(os.listdir()), suffix in (".6cy", ".ntcf")
    sent = sixfs("pack", "log", "-o", f"-{suffix}", *OPTIONS[suffix], code=2 * fails).stdout
    assert sorted(os.listdir()) == before
    if suffix == ".6cy.safe":
        assert stored(BytesSource(read(BytesSource(sent), OUR_KEYRING))) == {"log": LOG}
    elif not fails:
        assert sixfs("unpack", "-", "-i", "key", input=sent).stdout == LOG


def test_a_passphrase_for_an_archive_needs_open_index_and_the_way_that_is_offered_works(tmp_path):
    tree = make_tree(tmp_path / "tree")
    said = sixfs("pack", "tree", "-o", "x.6cy", *SECRET, code=2).stderr
    assert b"-o x.6cy.safe" in said and b"--open-index" in said and not list(tmp_path.glob("x.*"))
    sixfs("pack", "tree", "-o", "x.6cy.safe", "--solid", *SECRET)
    assert [path.name for path in tmp_path.glob("x.*")] == ["x.6cy.safe"]
    sixfs("unpack", "x.6cy.safe", *SECRET)
    sixfs("unpack", "x.6cy")
    assert snapshot(tmp_path / "x") == snapshot(tree)


def test_an_archive_that_stands_alone_is_only_encrypted():
    Path("x.6cy").write_bytes(packed({"a": b"a"}))
    pack = "pack", "x.6cy", "-o", "x.6cy.safe", "-i", "key"
    assert b"is only encrypted" in sixfs(*pack, "--solid", code=2).stderr
    sixfs(*pack)
    with safe.open("x.6cy.safe", keyring=OUR_KEYRING) as plain, sixcy.open(plain) as archive:
        assert archive.read("a") == b"a"


@pytest.mark.parametrize("command", ["verify", "unpack", "compact"])
def test_a_plain_archive_that_is_given_a_passphrase_is_refused(command):
    Path("x.6cy").write_bytes(packed({"pay.txt": b"pay to 6666"}))
    assert b"it is not encrypted" in sixfs(command, "x.6cy", *SECRET, code=4).stderr
    assert not os.path.exists("x")


def test_unpack_exits_with_4_if_it_has_restored_only_a_part():
    Path("x.6cy").write_bytes(without_index(packed({"a": b"text", "empty": b""})))
    assert b"only what was recovered" in sixfs("unpack", "x.6cy", code=4).stderr
    assert Path("x/file_00000000").read_bytes() == b"text"
    for _ in range(2):
        sixfs("pack", "log", "-o", "y.ntcf", "--append")
    os.truncate("y.ntcf", os.path.getsize("y.ntcf") - 1)
    assert sixfs("unpack", "y.ntcf", "-o", "-", code=4).stdout.count(b"4711") == 1


def test_a_keys_passphrase_goes_through_scrypt_and_openssl_opens_it():
    sixfs("keygen", "-o", "me", *SECRET)
    assert b":scrypt" in run("openssl", "asn1parse", "-in", "me").stdout
    public = run("openssl", "pkey", "-in", "me", "-passin", "file:secret", "-pubout").stdout
    assert public == Path("me.pub").read_bytes()
