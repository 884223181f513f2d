import lzma
import random
import sys

import pylzma
import pytest

from formats import Unsupported, slz
from formats.slz import PREFILTERS
from formats.slz.codec import LIBLZMA_PREFILTERS
from formats.slz.header import Header
from formats.slz.prefilters import filtered
from tests.formats.slz.samples import machine_code, stream
from tests.programs import DATA, run

CODE = machine_code(60_003)


def filtered_whole(prefilter):
    if prefilter not in LIBLZMA_PREFILTERS:
        return getattr(pylzma, f"bcj_{prefilter}_convert")(CODE, 1)
    options = {"id": LIBLZMA_PREFILTERS[prefilter]} | ({"dist": 7} if prefilter == "delta" else {})
    return lzma.decompress(stream(CODE, options), lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA1}])


def in_pieces(data, longest):
    chance, at = random.Random(longest), 0
    while at < len(data):
        length = chance.randrange(longest + 1)
        yield data[at : at + length]
        at += length


@pytest.mark.slow
@pytest.mark.parametrize("longest", [3, 23, 9000])
@pytest.mark.parametrize("prefilter", PREFILTERS[1:])
def test_a_prefilter_gives_the_same_bytes_wherever_the_pieces_are_cut(prefilter, longest):
    header, expected = Header(prefilter, 3, 0, 2, 1 << 16, distance=7), filtered_whole(prefilter)
    assert expected != CODE
    assert b"".join(filtered(in_pieces(CODE, longest), header, encode=True)) == expected
    assert b"".join(filtered(in_pieces(expected, longest), header, encode=False)) == CODE


def test_only_the_settings_that_need_pylzma_import_it(monkeypatch):
    script = "import sys; from formats import slz; slz.open(sys.argv[1]).read_at(0, 9); print(*sys.modules)"
    assert b"pylzma" not in run(sys.executable, "-c", script, DATA / "slz/x86.slz").stdout
    monkeypatch.setitem(sys.modules, "pylzma", None)
    with pytest.raises(Unsupported, match="need pylzma, which cannot be loaded"):
        slz.open(DATA / "slz/arm64.slz").read_at(0, 9)
