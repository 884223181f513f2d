import io
import json
import lzma
import os
import struct
import zlib

import brotli
import lz4.block
import pytest
import zstandard
from argon2.low_level import Type, hash_secret_raw
from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from formats import InvalidInput, LimitExceeded, sixcy
from formats.sixcy import Member, MemberType, Settings, limits
from formats.sixcy.content import LONG_RUN
from formats.sixcy.writing.trees import walk
from tests.formats.sixcy import forging
from tests.formats.sixcy.forging import DATA, INDEX, NO_FILE, SOLID, blocks, index_json, offsets
from tests.formats.sixcy.samples import contents, opened, packed, sample, text

DECODERS = {
    forging.NONE: bytes,
    forging.ZSTD: lambda payload: zstandard.ZstdDecompressor().decompressobj().decompress(payload),
    forging.LZ4: lz4.block.decompress,
    forging.BROTLI: brotli.decompress,
    forging.LZMA: lambda payload: lzma.decompress(payload, lzma.FORMAT_ALONE),
}
FILES = {
    "long": text(20_000) * 2,
    "dir/exact": text(4096, 1),
    "empty": b"",
    "noise": blake3().digest(5000),
    "small": b"small " * 50,
    "same": b"small " * 50,
    "other": b"other " * 50,
}


def read_by_the_specification(archive, passphrase=None):
    magic, version, salt, flags, index_at, index_size, count = struct.unpack_from("<4sI16sIQQH", archive)
    end = 46 + 16 * count
    assert (magic, version, flags) == (b".6cy", 3, int(bool(passphrase)))
    assert archive[:256] == forging.with_crc(archive[:end]).ljust(256, b"\0")
    key = passphrase and AESGCM(hash_secret_raw(passphrase.encode(), salt, 3, 65536, 1, 32, Type.ID))
    plain, used = {}, set()
    for offset, fields, payload in blocks(archive):
        assert archive[offset + 80 : offset + 84] == struct.pack(
            "<I", zlib.crc32(archive[offset : offset + 80])
        )
        assert fields.flags == (flags and fields.type != INDEX)
        assert (fields.file_id == NO_FILE) == (fields.type != DATA)
        data = DECODERS[fields.codec](
            key.decrypt(payload[:12], payload[12:], None) if fields.flags else payload
        )
        assert (len(data), blake3(data).digest()) == (fields.orig, fields.hash)
        plain[offset] = data
        used |= {fields.codec} if fields.type != INDEX else set()
    assert (offset, fields.type, fields.comp) == (index_at, INDEX, index_size)
    assert {archive[at : at + 16] for at in range(46, end, 16)} == used - {forging.NONE}
    index, files, hashes = json.loads(plain[index_at]), {}, b""
    for number, record in enumerate(index["records"]):
        files[record["name"]] = b""
        for ref in record["block_refs"]:
            part = plain[ref["archive_offset"]][ref["intra_offset"] :][: ref["intra_length"] or None]
            assert blake3(part).digest() == bytes(ref["content_hash"])
            files[record["name"]] += part
            hashes += bytes(ref["content_hash"])
        assert (record["id"], record["original_size"]) == (number, len(files[record["name"]]))
    assert bytes(index["root_hash"]) == blake3(hashes).digest()
    return files


@pytest.mark.parametrize("solid", [False, True])
@pytest.mark.parametrize("codec", ["zstd", "lz4", "brotli", "lzma", "none"])
def test_an_independent_reader_gets_back_what_was_packed(codec, solid):
    archive = packed(FILES, codec=codec, solid=solid, chunk_size=4096)
    assert read_by_the_specification(archive) == contents(archive) == FILES
    assert opened(archive).codecs == ([] if codec == "none" else [codec])


def test_an_encrypted_archive_follows_section_8_and_shows_no_content():
    archive = packed(FILES, "pässword", codec="none", solid=True, chunk_size=4096)
    assert read_by_the_specification(archive, "pässword") == FILES
    assert not any(content[:40] in archive for content in FILES.values() if content)
    nonces = [payload[:12] for _, fields, payload in blocks(archive) if fields.flags]
    assert len(set(nonces)) == len(nonces) > 10


def test_the_index_and_the_blocks_are_those_that_the_reference_writes():
    theirs = sample("dedup")
    ours = packed(contents(theirs), chunk_size=4096)

    def shape(archive):
        index = json.loads(index_json(archive))
        for record in index["records"]:
            record["compressed_size"] = None
            for ref in record["block_refs"]:
                ref["archive_offset"] = offsets(archive).index(ref["archive_offset"])
        places = [(f.file_id, f.file_offset, f.orig, f.hash) for _, f, _ in blocks(archive) if f.type == DATA]
        return json.dumps(index), places

    assert shape(ours) == shape(theirs)


def test_the_recovery_map_has_a_checkpoint_after_each_file():
    archive = packed({"a": text(3000), "b": text(10, 1)}, chunk_size=2048)
    *_, (index_at, fields, _) = blocks(archive)
    tail = archive[index_at + 84 + fields.comp :]
    assert int.from_bytes(tail[:8], "little") == len(tail) - 8
    found = [(c["archive_offset"], c["last_file_id"]) for c in json.loads(tail[8:])["checkpoints"]]
    assert found == [(offsets(archive)[2], 0), (index_at, 1)]


def test_solid_blocks_are_bounded_and_large_files_stay_out_of_them():
    files = {f"{n}": text(700, n) for n in range(10)} | {"large": text(3000, 99)}
    archive = packed(files, solid=True, solid_size=2048)
    assert [f.orig for _, f, _ in blocks(archive) if f.type == SOLID] == [1400] * 5
    assert [f.orig for _, f, _ in blocks(archive) if f.type == DATA] == [3000]
    assert contents(archive) == files


@pytest.mark.parametrize(("dedup", "count"), [(True, 1), (False, 8)])
def test_equal_chunks_are_stored_once_unless_told_otherwise(dedup, count):
    archive = packed({"a": bytes(4096), "b": bytes(4096)}, chunk_size=1024, dedup=dedup)
    assert len(offsets(archive)) - 1 == count


def test_blocks_stay_in_order_across_many_batches():
    files = {
        f"{n}": text(size, n) for n, size in enumerate([3_000_000, 10, 700_000, 0, 2_000_000] + [99] * 2000)
    }
    assert read_by_the_specification(packed(files, chunk_size=100_000)) == files


@pytest.mark.parametrize(("codec", "low", "high"), [("zstd", 1, 19), ("brotli", 0, 9), ("lzma", 0, 9)])
def test_a_higher_level_packs_smaller(codec, low, high):
    files = contents(sample("codec_none"))
    assert len(packed(files, codec=codec, level=high)) < len(packed(files, codec=codec, level=low))


def test_modes_times_symlinks_folders_and_raw_names_travel_in_metadata():
    stream = io.BytesIO()
    with sixcy.create(stream) as writer:
        writer.add_folder("d", mode=0o750, mtime_ns=-5)
        writer.add("d/caf\udce9", b"", mode=0, mtime_ns=0)
        writer.add_symlink("link", "../100% \udcff")
    assert list(opened(stream.getvalue()).members) == [
        Member(0, "d", type=MemberType.FOLDER, mode=0o750, mtime_ns=-5),
        Member(1, "d/caf\udce9", mode=0, mtime_ns=0),
        Member(2, "link", type=MemberType.SYMLINK, target="../100% \udcff"),
    ]
    assert [(r["name"], r["metadata"]) for r in json.loads(index_json(stream.getvalue()))["records"]] == [
        ("d/.sixfs-folder", {"sixfs.type": "folder", "sixfs.mode": "750", "sixfs.mtime_ns": "-5"}),
        ("d/caf\ufffd", {"sixfs.mode": "0", "sixfs.mtime_ns": "0", "sixfs.name": "d/caf%E9"}),
        ("link", {"sixfs.type": "symlink", "sixfs.target": "../100%25%20%FF"}),
    ]


class Trickle(io.BytesIO):
    def read(self, size):
        return super().read(min(size, 100))


def test_short_reads_still_make_full_chunks():
    archive = packed({"a": Trickle(text(2500))}, chunk_size=1024)
    assert [f.orig for _, f, _ in blocks(archive) if f.type == DATA] == [1024, 1024, 452]


def test_an_archive_has_its_name_only_once_it_is_whole(tmp_path):
    with sixcy.create(tmp_path / "x.6cy") as writer:
        writer.add("a", b"x")
        assert os.listdir(tmp_path) == ["x.6cy.partial"]
        with (
            pytest.raises(OSError, match="another process"),
            sixcy.create(tmp_path / "x.6cy", overwrite=True),
        ):
            pass
    assert os.listdir(tmp_path) == ["x.6cy"]
    with pytest.raises(KeyError), sixcy.create(tmp_path / "x.6cy", overwrite=True):
        raise KeyError
    with pytest.raises(FileExistsError), sixcy.create(tmp_path / "x.6cy"):
        pass
    assert os.listdir(tmp_path) == ["x.6cy"]
    assert contents((tmp_path / "x.6cy").read_bytes()) == {"a": b"x"}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"codec": "gzip"}, "no codec 'gzip'"),
        ({"level": 20}, "from 1 to 19"),
        ({"codec": "brotli", "level": -1}, "from 0 to 11"),
        ({"chunk_size": 0}, "chunk size"),
        ({"solid_size": 1 << 30}, "solid block size"),
    ],
)
def test_impossible_settings_are_refused(settings, cause):
    with pytest.raises(InvalidInput, match=cause):
        Settings(**settings)


def test_an_empty_passphrase_does_not_give_a_plain_archive():
    with pytest.raises(InvalidInput, match="empty"):
        packed(FILES, "")


def test_a_refused_member_leaves_the_archive_sound():
    stream = io.BytesIO()
    with sixcy.create(stream) as writer:
        for error, add in (
            (InvalidInput, lambda: writer.add("\ud800", b"x")),
            (InvalidInput, lambda: writer.add("a", b"x", mode=0o100644)),
            (InvalidInput, lambda: writer.add_symlink("a", "")),
            (LimitExceeded, lambda: writer.add("n" * 70_000, b"x")),
        ):
            with pytest.raises(error):
                add()
        writer.add("a", b"x")
    assert read_by_the_specification(stream.getvalue()) == {"a": b"x"}


def test_the_writer_pads_an_index_that_the_reader_would_take_for_a_bomb(monkeypatch):
    monkeypatch.setattr(limits, "INDEX", limits.Expansion(free=1000, ratio=100, most=1 << 30))
    files = {"zeros": bytes(2 << 20)}
    assert contents(packed(files, chunk_size=1024)) == files


@pytest.mark.parametrize(
    ("limit", "value"),
    [("MAX_MEMBERS", 2), ("MAX_BLOCKS_A_MEMBER", 2), ("INDEX", limits.Expansion(500, 100, 500))],
)
def test_the_writer_refuses_what_the_reader_would(monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(LimitExceeded):
        packed(FILES, chunk_size=1024)


@pytest.mark.parametrize("size", [0, 999, 1000, 1001, 9000])
def test_a_file_that_changed_its_size_since_it_was_listed_is_read_to_its_end(tmp_path, size):
    (tmp_path / "a").write_bytes(text(1000))
    _, entry = walk(str(tmp_path), "")
    (tmp_path / "a").write_bytes(data := text(size, 1))
    assert list(entry.chunks(4096)) == [data[start : start + 4096] for start in range(0, size, 4096)]


@pytest.mark.parametrize("length", [4096, 100_000, 131072])
def test_a_long_read_of_a_member_gives_its_bytes_and_so_does_a_step_back(length):
    data = text(LONG_RUN + 3_000_001)
    content = opened(packed({"a": data})).open("a")
    views = [content.view_at(offset, length) for offset in range(0, len(data) + length, length)]
    assert b"".join(views) == data
    for offset in (len(data) - 5, len(data) - 1_500_000, 7):
        assert content.read_at(offset, length) == data[offset : offset + length]
