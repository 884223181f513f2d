import pytest

from formats import Damaged, InvalidInput, Unsupported
from tests.formats.sixcy.compiling import PLUGIN_NAME, PLUGIN_UUID, compiled
from tests.formats.sixcy.forging import blocks, one_block
from tests.formats.sixcy.samples import contents, opened, packed

FILES = {"runs": b"a" * 300 + b"\0" * 5}


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    return compiled(tmp_path_factory.mktemp("plugin"))


def test_a_plugin_writes_with_the_given_level_and_reads_back(plugin):
    archive = packed(FILES, plugin=plugin, level=200)
    _, fields, payload = next(blocks(archive))
    assert (fields.codec, payload) == (PLUGIN_UUID, b"\xc8a\x64a\x05\0")
    assert contents(archive, plugins=[plugin, plugin]) == FILES


def test_a_plugin_serves_many_threads_and_encrypted_blocks(plugin):
    files = {"a": b"".join(bytes([n % 251]) * (n % 199) for n in range(40_000))}
    archive = packed(files, "secret", plugin=plugin, level=255, chunk_size=50_000)
    assert len(archive) < len(files["a"]) // 20
    assert contents(archive, passphrase="secret", plugins=[plugin]) == files


def test_a_plugin_that_another_archive_loaded_is_not_used_unasked(plugin):
    archive = packed(FILES, plugin=plugin)
    with pytest.raises(Unsupported, match=f"unknown codec {PLUGIN_NAME}"):
        opened(archive)


def test_a_bare_name_is_a_file_in_the_current_folder_and_not_a_system_library(plugin, monkeypatch):
    monkeypatch.chdir(plugin.parent)
    assert contents(packed(FILES, plugin=plugin.name), plugins=[plugin.name]) == FILES
    with pytest.raises(InvalidInput, match="cannot be loaded"):
        packed(FILES, plugin="libc.so.6")


@pytest.mark.parametrize(
    ("payload", "cause"), [(b"\3", "corrupt data"), (b"\xffa", "too small"), (b"\3b", "BLAKE3")]
)
def test_what_a_plugin_decodes_is_checked(plugin, payload, cause):
    with pytest.raises(Damaged, match=cause):
        contents(one_block(b"aaa", payload, codec=PLUGIN_UUID), plugins=[plugin])


def test_a_plugin_that_fails_stops_the_pack(plugin):
    with pytest.raises(InvalidInput, match="an internal error"):
        packed(FILES, plugin=plugin, level=0)


@pytest.mark.parametrize(
    ("macro", "error", "cause"),
    [
        ("ABI=2", Unsupported, "ABI version 2"),
        ("sixcy_codec_register=other", InvalidInput, "no function sixcy_codec_register"),
        ("REGISTERED=0", InvalidInput, "registers no codec"),
        ("BOUND=0", InvalidInput, "lacks one"),
        ("UUID={0}", InvalidInput, "UUID of the codec none"),
        ("DECODED(byte)=7", InvalidInput, "does not give back"),
        ("REPORTED(length)=length+1", InvalidInput, "more output than it had room for"),
    ],
)
def test_a_faulty_plugin_is_refused(tmp_path, macro, error, cause):
    with pytest.raises(error, match=cause):
        packed(FILES, plugin=compiled(tmp_path, macro))
