"""Answers equal a plain scan, and are found by reading little."""

import ipaddress
import operator
import random

import pytest

from formats import BytesSource, ntcf
from formats.cache import Cache
from formats.ntcf import arrays, store
from tests.formats.ntcf import forging
from tests.formats.ntcf.forging import address, chunk
from tests.formats.ntcf.samples import FLOWS, SAMPLES, Watched, json_rows, shown, shown_rows, whole

COMPARISONS = {
    "=": lambda value, low, high: low <= value <= high,
    "!=": lambda value, low, high: not low <= value <= high,
    "<": lambda value, low, high: value < low,
    "<=": lambda value, low, high: value <= high,
    ">": lambda value, low, high: value > high,
    ">=": lambda value, low, high: value >= low,
}
TIME_SPANS = {10: 86400 * 10**9, 13: 3600 * 10**9, 16: 60 * 10**9, 19: 10**9, 23: 10**6, 30: 1}


class Questions:
    """Random filters, each with a function that gives a row True, False, or None for SQL's unknown."""

    def __init__(self, types, rows, seed):
        self.types, self.rows, self.random = types, rows, random.Random(seed)

    def filter(self, depth=0):
        choice = self.random.choice(["test"] * (1 + 2 * depth) + ["and", "or", "not"])
        if choice == "test":
            return self.test()
        text, first = self.filter(depth + 1)
        if choice == "not":
            return f"not ({text})", lambda row: None if (truth := first(row)) is None else not truth
        other, second = self.filter(depth + 1)
        decisive = choice == "or"

        def both(row):
            truths = [first(row), second(row)]
            return decisive if decisive in truths else None if None in truths else not decisive

        return f"({text}) {choice} ({other})", both

    def test(self):
        name = self.random.choice(list(self.types))
        values = [value for row in self.random.choices(self.rows, k=9) if (value := row[name]) is not None]
        if not values or self.random.random() < 0.1:
            negated = self.random.random() < 0.5
            return f"{name} is {'not ' * negated}null", lambda row: (row[name] is None) != negated
        text, passes = self.comparison(self.types[name], values)
        return f"{name} {text}", lambda row: None if row[name] is None else passes(row[name])

    def comparison(self, type, values):
        literals = [self.literal(type, value) for value in values[:3]]
        text, low, high = literals[0]
        match self.random.choice(["=", "=", "in", "..", "~", *COMPARISONS]):
            case "in":
                listed = ", ".join(text for text, _, _ in literals)
                return f"in ({listed})", lambda value: any(low <= value <= high for _, low, high in literals)
            case "..":
                first, last = (
                    min(literals, key=operator.itemgetter(1)),
                    max(literals, key=operator.itemgetter(2)),
                )
                return f"= {first[0]}..{last[0]}", lambda value: first[1] <= value <= last[2]
            case "~" if type in ("enum", "string"):
                text, part, _ = self.literal(type, values[0][1:3])
                return f"~ {text}", lambda value: part in value
            case sign:
                sign = sign.replace("~", "=")
                return f"{sign} {text}", lambda value: COMPARISONS[sign](value, low, high)

    def literal(self, type, value):
        """Text for this value or one near it, and the first and last value that the text stands for."""
        is_near = self.random.random() < 0.25
        if type == "timestamp":
            width, span = self.random.choice(list(TIME_SPANS.items()))
            return shown(type, value)[:width], value - value % span, value - value % span + span - 1
        if type == "ip":
            cut = self.random.choice([0, 0, 0, 1, 8, 20, 32])
            text = shown(type, value)
            network = ipaddress.ip_network((text, (128 if ":" in text else 32) - cut), strict=False)
            return str(network) if cut else text, address(network[0]), address(network[-1])
        if type in ("enum", "string"):
            value = value.replace(b"\\x", b"") + b"0" * is_near
            return "'" + value.decode(errors="surrogateescape").replace("'", "''") + "'", value, value
        value ^= is_near
        return str(int(value)), value, value


def check_random_filters(data, types, rows, count):
    questions, warm = Questions(types, rows, seed=len(rows)), ntcf.open(BytesSource(data))
    texts, sizes = shown_rows(types, rows), set()
    whole(warm.text())
    for _ in range(count):
        text, passes = questions.filter()
        expected = [shown_row for row, shown_row in zip(rows, texts, strict=True) if passes(row)]
        # With its columns at hand, a table passes over the indexes.
        assert warm.where(text).count() == len(expected), text
        cold = ntcf.open(BytesSource(data)).where(text)
        assert cold.count() == len(expected), text
        if len(expected) < 1000:
            assert json_rows(cold) == expected, text
        sizes.add(len(expected))
    assert len(sizes) > 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "empty"])
def test_random_filters_give_what_a_plain_scan_of_a_sample_gives(name):
    sample = SAMPLES[name]
    check_random_filters(sample.data, sample.types, sample.rows, 20 if len(sample.rows) > 10_000 else 80)


@pytest.mark.slow
@pytest.mark.parametrize("index", [None, "bloom", "inverted"])
def test_random_filters_give_what_a_plain_scan_of_extreme_values_gives(index):
    pools = {
        "timestamp": [-(1 << 63), -(10**17), -(10**9), -1, 0, 1, 10**18, (1 << 63) - 1],
        "uint": [0, 1, (1 << 53) + 1, (1 << 63) - 1, 1 << 63, (1 << 63) + 1, (1 << 64) - 1],
        "ip": [*map(address, ["::", "::1", "0.0.0.0", "10.0.0.0", "10.0.1.0", "255.255.255.255", "ff02::"])],
        "string": [b"", b"\0", b"a", b"a\0", b"ab", b"\x7f", b"\x80", b"\xff\xff"],
        "bool": [False, True],
    }
    types, chance = {f"a_{type}": type for type in pools}, random.Random(1)
    forge, rows = forging.Forge(types), []
    for _ in range(12):
        columns = [chance.choices(chance.choices([*pool, None], k=3), k=20) for pool in pools.values()]
        encodings = [forging.RAW if type in ("ip", "string") else forging.DELTA for type in pools]
        forge.add(*(chunk(*pair, index=index) for pair in zip(columns, encodings, strict=True)))
        rows += [dict(zip(types, values, strict=True)) for values in zip(*columns, strict=True)]
    check_random_filters(forge.checkpoint(), types, rows, 120)


def three_days(index=None):
    """Each segment has its own day, its own network, and its own hundred of the even numbers."""
    forge = forging.Forge({"t": "timestamp", "ip": "ip", "n": "uint", "note": "string"})
    for day in range(3):
        forge.add(
            [(86400 * day + 3600 * n) * 10**9 for n in range(5)],
            [address(f"10.{day}.0.{n}") for n in range(5)],
            chunk([100 * day + 2 * n for n in range(5)], index=index),
            chunk([b"a", b"z", b"m%d" % day, b"a", None if day else b"z"], index=index),
        )
    return Watched(forge.checkpoint())


@pytest.mark.parametrize(
    ("text", "count", "chunks"),
    [
        ("n=102", 1, {(1, "n")}),
        ("n=150", 0, set()),
        ("n>=104", 8, {(1, "n")}),
        ("n in (2, 202..204)", 3, {(0, "n"), (2, "n")}),
        ("not n=102", 14, {(1, "n")}),
        ("t=1970-01-02", 5, set()),
        ("t=1970-01-02T03", 1, {(1, "t")}),
        ("ip=10.2.0.0/16", 5, set()),
        ("ip=10.2.0.0/31", 2, {(2, "ip")}),
        ("ip=10.0.0.0/16 and note~z", 2, {(0, "note")}),
        ("n=103 and note~z", 0, {(1, "n")}),
        ("n<200 or note=a", 12, {(2, "note")}),
        ("n is null", 0, set()),
        ("note is null", 2, {(1, "note"), (2, "note")}),
    ],
)
def test_zone_maps_leave_only_these_chunks_to_read(text, count, chunks):
    file = three_days()
    assert ntcf.open(file).where(text).count() == count
    assert file.chunks == chunks


def test_an_unfiltered_count_reads_no_chunk():
    file = Watched(FLOWS.data)
    assert ntcf.open(file).count() == 6000
    assert file.chunks == file.indexes == set()


def test_bloom_filters_spare_the_chunks_that_lack_a_value():
    file = three_days("bloom")
    assert ntcf.open(file).where("note=m1").count() == 1
    assert (file.chunks, len(file.indexes)) == ({(1, "note")}, 3)


def test_the_reference_writers_bloom_filters_spare_chunks():
    addresses = sorted({row["srcip"] for row in FLOWS.rows})
    absent = shown("ip", addresses[len(addresses) // 2][:-1] + b"\xff")
    file = Watched(FLOWS.data)
    assert ntcf.open(file).where(f"srcip={absent}").count() == 0
    assert (file.chunks, len(file.indexes)) == (set(), 4)


@pytest.mark.parametrize(("text", "count"), [("note in (a, m1)", 7), ("n!=102", 14), ("n=2 or note=m2", 2)])
def test_an_inverted_index_answers_with_no_chunk(text, count):
    file = three_days("inverted")
    assert ntcf.open(file).where(text).count() == count
    assert file.chunks == set()


def test_every_kind_of_roaring_container_is_read():
    sample = SAMPLES["roaring-containers"]
    file = Watched(sample.data)
    for name in ("shift", "hit", "rare"):
        for value in {row[name] for row in sample.rows} - {None}:
            view = ntcf.open(file).where(f"{name}={shown(sample.types[name], value)}")
            times = view.batches(["ts"]).read_all()["ts"].cast("int64").to_pylist()
            assert times == [row["ts"] for row in sample.rows if row[name] == value]
    assert file.chunks == {(0, "ts")}


def test_only_the_columns_that_are_asked_for_are_read():
    file = three_days()
    assert json_rows(ntcf.open(file).where("n=102"), ["ip"]) == [{"ip": "10.1.0.1"}]
    assert file.chunks == {(1, "n"), (1, "ip")}


def test_a_search_through_more_than_the_cache_holds_reads_each_chunk_once(monkeypatch):
    monkeypatch.setattr(store, "COMPACT_SIZE", 1000)
    monkeypatch.setattr(store, "_JUST_SEARCHED", Cache(100_000))
    file = Watched(forging.table({"n": "uint"}, *[[range(2000)]] * 20))
    source = ntcf.open(file, cache=Cache(50_000)).where("n=7").text()
    assert len(file.chunks) == 20
    file.forget()
    assert whole(source) == b"n\n" + b"7\n" * 20
    assert file.chunks == set()


def test_a_dictionary_is_tested_once_for_each_value(monkeypatch):
    tested, containing = [], arrays.containing
    monkeypatch.setattr(arrays, "containing", lambda a, text: tested.append(len(a)) or containing(a, text))
    table = ntcf.open(BytesSource(forging.table({"v": "enum"}, [[b"tcp", b"udp"] * 500])))
    assert table.where("v~dp").count() == 500
    assert tested == [2]
