"""Keys as ssh-keygen, OpenSSL and other programs write them."""

import base64

import pytest

from formats import InvalidInput, Locked, safe
from tests.programs import run
from tests.safe_samples import KEYS, OURS, read, write

SAVED_AS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "a byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "no last newline": lambda text: text.strip().encode(),
    "indented in a message": lambda text: (
        "Here it is:\n\n  " + text.replace("\n", " \n  ") + "\nBye"
    ).encode(),
}


def check_pair(tmp_path, identity, public):
    assert read(write(tmp_path / "f.safe", b"text", locks=[public]), safe.Keyring([], [identity])) == b"text"


@pytest.mark.parametrize("kind", ["ed25519", "ecdsa"])
@pytest.mark.parametrize("passphrase", ["", "open sesame"])
def test_openssh_keys(tmp_path, kind, passphrase):
    run("ssh-keygen", "-q", "-t", kind, "-a", "1", "-N", passphrase, "-f", tmp_path / "id")
    private, public = (tmp_path / "id").read_bytes(), (tmp_path / "id.pub").read_bytes()
    check_pair(tmp_path, safe.load_identity(private, passphrase.encode()), safe.load_public_key(public))
    for wrong in [None, b"wrong"] if passphrase else []:
        with pytest.raises(Locked):
            safe.load_identity(private, wrong)


@pytest.mark.parametrize("algorithm", ["X25519", "ED25519", "EC -pkeyopt ec_paramgen_curve:P-256"])
def test_openssl_keys(tmp_path, algorithm):
    private = run(
        "openssl", "genpkey", "-algorithm", *algorithm.split(), "-aes256", "-pass", "pass:sesame"
    ).stdout
    public = run("openssl", "pkey", "-pubout", "-passin", "pass:sesame", input=private).stdout
    check_pair(tmp_path, safe.load_identity(private, b"sesame"), safe.load_public_key(public))


def test_openssl_reads_our_keys():
    assert run("openssl", "pkey", "-pubout", input=OURS.pem()).stdout == OURS.public.pem()


def test_a_raw_x25519_public_key_as_the_safe_tool_writes_it():
    text = b"-----BEGIN X25519 PUBLIC KEY-----\n%b\n-----END X25519 PUBLIC KEY-----\n"
    assert safe.load_public_key(text % base64.b64encode(OURS.public.raw)).raw == OURS.public.raw


@pytest.mark.parametrize("identity", KEYS.values(), ids=KEYS)
@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_a_key_survives_being_saved_by_other_programs(identity, save):
    assert safe.load_identity(save(identity.pem().decode())).public.raw == identity.public.raw
    assert safe.load_public_key(save(identity.public.pem().decode())).raw == identity.public.raw


@pytest.mark.parametrize(
    ("load", "data", "cause"),
    [
        (safe.load_identity, OURS.public.pem(), "give the private one"),
        (safe.load_public_key, OURS.pem(), "give the public one"),
        (safe.load_public_key, OURS.public.pem() * 2, "several keys"),
        (safe.load_public_key, OURS.public.pem().replace(b"MCow", b"AAAA"), "damaged"),
        (safe.load_identity, b"", "not a private key"),
    ],
)
def test_the_wrong_thing_is_named(load, data, cause):
    with pytest.raises(InvalidInput, match=cause):
        load(data)


@pytest.mark.parametrize("options", [("rsa", "-b", "2048"), ("ecdsa", "-b", "384")])
def test_a_key_of_another_type_is_refused(tmp_path, options):
    run("ssh-keygen", "-q", "-t", *options, "-N", "", "-f", tmp_path / "id")
    for load, name in ((safe.load_identity, "id"), (safe.load_public_key, "id.pub")):
        with pytest.raises(InvalidInput, match="cannot be used"):
            load((tmp_path / name).read_bytes())
