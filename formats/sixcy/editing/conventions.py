"""How an archive was packed, as far as it shows. New blocks follow suit."""

from contextlib import suppress

from formats.errors import Damaged, InvalidInput
from formats.sixcy.archive import Archive
from formats.sixcy.codecs import NONE, ZSTD, Codec
from formats.sixcy.header import read_header
from formats.sixcy.members import REF
from formats.sixcy.writing.blocks import Encoder
from formats.sixcy.writing.settings import BLOCK_SIZES, Settings


def encoder_for(archive: Archive) -> Encoder:
    """The format keeps no level, so the codec's usual one is taken."""
    codec = codec_of(archive)
    return Encoder(codec, codec.default_level, archive.cipher())


def codec_of(archive: Archive) -> Codec:
    """An archive lists the codecs that its blocks use. One with no content yet gets the usual codec."""
    if required := archive.last_commit()[0].required_codecs:
        return archive.known_codecs[required[0]]
    return NONE if any(member.size for member in archive.members) else ZSTD


def chunk_size_of(archive: Archive) -> int:
    """A file that is saved anew must be cut as before, or its unchanged chunks would not be recognised."""
    for member in archive.members:
        if len(member.packed_refs) > REF.size:
            with suppress(Damaged):
                first = member.refs[0]
                size = first.intra_length or read_header(archive.source, first.archive_offset).orig_size
                if size in BLOCK_SIZES:
                    return size
    return Settings.chunk_size


def refuse_passphrase(archive: Archive) -> None:
    """Whoever gives a passphrase expects what is added to be encrypted."""
    if not archive.encrypted:
        raise InvalidInput("it is not encrypted, and a passphrase cannot change that; pack it anew with one")
