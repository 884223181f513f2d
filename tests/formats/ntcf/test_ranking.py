import random

import pytest

from formats import BytesSource, LimitExceeded, ntcf
from formats.ntcf.query import ranking
from tests.formats.ntcf import forging
from tests.formats.ntcf.samples import ranked, shown

MAKERS = {
    "uint": lambda n: n * 0x9E3779B97F4A7C15 % (1 << 64),
    "timestamp": lambda n: (n - 100) * 10**15,
    "string": lambda n: b"%x" % n * (n % 4),
    "ip": lambda n: (n * 7919).to_bytes(16, "little"),
}


def skewed(type, null_share):
    chance = random.Random(0)
    numbers = [int(chance.paretovariate(0.4)) % 500 for _ in range(2000)]
    values = [None if chance.random() < null_share else MAKERS[type](n) for n in numbers]
    segments = ([values[start : start + 400]] for start in range(0, 2000, 400))
    return values, ntcf.open(BytesSource(forging.table({"v": type}, *segments)))


@pytest.mark.parametrize("null_share", [0, 0.001, 0.1])
@pytest.mark.parametrize("band_size", [600, ranking.BAND_SIZE])
@pytest.mark.parametrize("type", MAKERS)
def test_counts_are_the_same_however_little_memory_there_is(monkeypatch, type, band_size, null_share):
    monkeypatch.setattr(ranking, "BAND_SIZE", band_size)
    values, table = skewed(type, null_share)
    counts = table.counts("v").read_all()
    found = counts["value"].cast("int64") if type == "timestamp" else counts["value"]
    expected = [(n, value if type == "timestamp" else shown(type, value)) for n, value in ranked(values)]
    assert list(zip(counts["count"].to_pylist(), found.to_pylist(), strict=True)) == expected


def test_counting_gives_up_after_too_many_passes(monkeypatch):
    monkeypatch.setattr(ranking, "BAND_SIZE", 100)
    monkeypatch.setattr(ranking, "MAX_BANDS", 3)
    with pytest.raises(LimitExceeded, match="passes to count"):
        skewed("uint", 0)[1].counts("v").read_all()
