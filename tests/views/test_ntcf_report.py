"""The report, as headless Chromium shows it."""

import os
import zlib
from collections import Counter
from html.parser import HTMLParser
from urllib.parse import unquote

import pytest

from tests import servers
from tests.formats.ntcf import forging
from tests.formats.ntcf.samples import FLOWS, SAMPLES
from tests.programs import run
from tests.views.test_ntcf import count, read, root_of

TAGS = (
    "html head meta title style body h1 h2 p section div svg line text rect table tbody tr th td bdi code a i"
)
QUIET = ["background-networking", "component-update", "sync", "gpu", "quic"]


class Page(HTMLParser):
    """Its tags, its text, and the text of each cell and path."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.links, self.texts, self._open = Counter(), set(), [], {}, None
        self.feed(html.decode())

    def handle_starttag(self, tag, attrs):
        self.tags[tag] += 1
        self.attributes |= {name for name, _ in attrs}
        self.links += [value for name, value in attrs if name == "href"]
        self._open = tag

    def handle_endtag(self, tag):
        self._open = None

    def handle_data(self, data):
        self.texts.setdefault(self._open, []).append(data)


@pytest.fixture
def chromium(tmp_path):
    def chromium(html, *options):
        (page := tmp_path / "index.html").write_bytes(html)
        flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in QUIET), *options]
        flags += [
            f"--user-data-dir={tmp_path}/profile",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        environment = os.environ | {"TMPDIR": "/tmp"}  # the path of its socket must be short
        return run(
            "chromium", *flags, *["--no-sandbox"] * (os.geteuid() == 0), page.as_uri(), env=environment
        ).stdout

    return chromium


@pytest.mark.slow
def test_markup_in_values_and_column_names_stays_text_and_fetches_nothing(chromium):
    with servers.Proxy(servers.free_port()) as outside:
        outside.faults = iter([404] * 9)
        place = f"http://{servers.HOST}:{outside.port}/"
        values = [
            "<script>document.title='run'</script>",
            f"<img src={place} onerror=alert(1)>",
            f"</style><link rel=stylesheet href={place}>",
            "\"' onmouseover=x &amp; <!--",
            "javascript:alert(1)",
            "{style} {0}",
        ]
        name = "</h2><svg onload=alert(1)>"
        root = root_of(forging.table({name: "string"}, [[value.encode() for value in values]]))
        page = Page(chromium(read(root, "report/index.html"), "--dump-dom"))
    assert set(page.tags) <= set(TAGS.split()) and not page.tags["svg"]
    assert not [name for name in page.attributes if name.startswith("on") or name == "src"]
    assert page.texts["bdi"] == [name, *sorted(values)] and page.texts["title"] == ["6 rows"]
    assert all(link.startswith("../by/") for link in page.links) and not outside.requests


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "is_light"), [(1, True), (0, False)], ids=["light", "dark"])
def test_the_page_follows_the_desktops_colours(chromium, tmp_path, scheme, is_light):
    options = f"--screenshot={tmp_path}/page.png", f"--blink-settings=preferredColorScheme={scheme}"
    chromium(read(root_of(FLOWS.data), "report/index.html"), *options)
    png = (tmp_path / "page.png").read_bytes()
    corner = zlib.decompressobj().decompress(png[png.index(b"IDAT") + 4 :], 4)[1:]
    assert min(corner) > 220 if is_light else max(corner) < 40


@pytest.mark.parametrize("name", ["flow-zstd", "edge-types", "honeypot-cut"])
def test_each_path_is_a_view_of_as_many_rows_as_the_report_says(name):
    root = root_of(SAMPLES[name].data)
    page = Page(read(root, "report/index.html"))
    counts = [int(text.replace(",", "")) for text in page.texts["td"][::2]]
    assert [count(root, path) for path in page.texts["a"]] == counts and len(counts) > 20
    assert [unquote(link) for link in page.links] == [
        f"../{path}/report/index.html" for path in page.texts["a"]
    ]
    bars = [int(text.rpartition(" ")[2].replace(",", "")) for text in page.texts["title"][1:]]
    assert sum(bars) == sum(row[next(iter(row))] is not None for row in SAMPLES[name].rows)


def test_a_views_report_says_which_rows_it_has():
    page = Page(read(root_of(FLOWS.data), "by/country/DE/where/dstport=22/report/index.html"))
    rows = sum(row["country"] == b"DE" and row["dstport"] == 22 for row in FLOWS.rows)
    assert page.texts["h1"] == [f"{rows} of 6,000 rows"]
    assert page.texts["code"] == ["country='DE'", "dstport=22"]


def test_a_table_with_no_rows_has_a_report_too():
    page = Page(read(root_of(SAMPLES["empty"].data), "report/index.html"))
    assert page.texts["h1"] == ["0 rows"] and page.tags["section"] == 11
