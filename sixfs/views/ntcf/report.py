"""A view as one page of HTML: its rows over time, and each column's top values.

Attackers choose much of this text. All of it goes through `_text`, and the page's policy allows no script
and no outside resource besides.
"""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib import resources
from urllib.parse import quote

from formats.ntcf import arrays, spelling
from formats.ntcf.decoding.chunk import EARLIEST
from formats.ntcf.facts import spelled_times
from formats.ntcf.many.union import Union
from formats.ntcf.query.notes import notes_on
from formats.ntcf.query.ranking import Ranking
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.timeline import PERIODS, extreme_times, totals_by_step, untimed_notes
from formats.ntcf.query.totals import Largest, Measure
from formats.ntcf.vector import Block, first_rows
from sixfs.text import counted, printable
from sixfs.views.ntcf import quoting
from sixfs.views.ntcf.chart import Chart

TOP_VALUES = 10
LONGEST_TEXT = 120
"""In characters."""
POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"

PAGE = """\
<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{style}</style>
<h1>{title}</h1>
{introduction}
{chart}
<div class="columns">
{columns}
</div>
</html>
"""


@dataclass(frozen=True)
class Report:
    selection: Selection
    columns: Sequence[int]
    top_values: int = TOP_VALUES
    has_links: bool = True
    """Whether the page lies in a mount, where each path leads to that view's own report."""

    def html(self) -> str:
        selection, store = self.selection, self.selection.store
        count, times = selection.count(), extreme_times(selection)
        chart = Chart.of(selection, *times) if times else None
        notes = notes_on(selection) + (untimed_notes(selection) if times else [])
        facts = [f"in {counted(len(store.members), 'file')}"] if isinstance(store, Union) else []
        if times:
            facts.append("from {:.19} to {:.19} UTC".format(*spelled_times(*times)).replace("T", " ", 2))
        facts += [f"where <code>{_text(term)}</code>" for term in selection.terms]
        cards = (
            self._busiest(column, chart) if chart and column == store.shown.time_column else self._top(column)
            for column in self.columns
        )
        return PAGE.format(
            policy=POLICY,
            title=f"{count:,} of " * (count != store.rows) + counted(store.rows, "row"),
            style=resources.files(__package__).joinpath("report.css").read_text(),
            introduction="\n".join(
                [
                    f"<p>{', '.join(facts)}</p>",
                    *(f'<p class="note">{_text(note, 1000)}</p>' for note in notes),
                ]
            ),
            chart=f'<section class="chart"><h2>{chart.caption}</h2>\n{chart.svg()}</section>'
            if chart
            else "",
            columns="\n".join(cards),
        )

    def _top(self, column: int) -> str:
        ranking = Ranking(self.selection, column)
        folder, lines = self._folder_of(column), []
        for count, value in _pairs(first_rows(ranking.blocks(), self.top_values)):
            if value is None:
                lines.append(self._line(count, "<i>null</i>", f"{folder}/{quoting.NULL}"))
            else:
                shown = (
                    _text(value[: 4 * LONGEST_TEXT + 4].decode(errors="surrogateescape")) or "<i>empty</i>"
                )
                lines.append(self._line(count, shown, f"{folder}/{quoting.encoded(value)}"))
        return self._card(column, counted(ranking.summary().distinct, "value"), lines)

    def _busiest(self, column: int, chart: Chart) -> str:
        """Nearly every time occurs once, so this has the periods that the chart's tallest bars are in."""
        name = next((name for name, one in reversed(PERIODS.items()) if one.step >= chart.step), "day")
        period, lines = PERIODS[name], []
        folder = self._folder_of(column) if name in self.selection.store.named.labels else f"by/{name}"
        busiest = Largest(totals_by_step(self.selection, Measure(), period.step))
        for counts, steps in first_rows(busiest.blocks(), self.top_values):
            for count, step in zip(
                *(arrays.to_numpy(v.entries).tolist() for v in (counts, steps)), strict=True
            ):
                time = spelled_times(max(step * period.step, EARLIEST))[0][: period.width]
                lines.append(self._line(count, time, f"{folder}/{time}"))
        return self._card(column, f"the busiest {name}s", lines)

    def _folder_of(self, column: int) -> str:
        return f"by/{quoting.encoded(self.selection.store.schema.labels[column].encode())}"

    def _line(self, count: int, value: str, path: str) -> str:
        share = count / self.selection.count()
        shown_path = html.escape(path)
        if self.has_links:
            shown_path = f'<a href="../{quote(path)}/report/index.html">{shown_path}</a>'
        return (
            f'<tr><th scope="row" style="--share:{share:.2%}"><bdi>{value}</bdi>'
            f"<code>{shown_path}</code></th><td>{count:,}</td><td>{share:.1%}</td></tr>"
        )

    def _card(self, column: int, summary: str, lines: list[str]) -> str:
        schema = self.selection.store.schema
        heading = f"<h2><bdi>{_text(schema.labels[column])}</bdi></h2>"
        about = f"<p>{schema.columns[column].type}, {summary}</p>"
        return "\n".join([f"<section>{heading}{about}<table>", *lines, "</table></section>"])


def _pairs(blocks: Iterator[Block]) -> Iterator[tuple[int, bytes | None]]:
    """Each count, with its value as it is stored if that is text, and else as it is spelled."""
    for counts, values in blocks:
        entries = values.entries if values.type.is_text else spelling.spelled(values.type, values.entries)
        for row, count in enumerate(arrays.to_numpy(counts.entries).tolist()):
            yield count, entries[row].as_py() if values.present is None or values.present[row] else None


def _text(text: str, longest: int = LONGEST_TEXT) -> str:
    return html.escape(printable(text[:longest])) + "…" * (len(text) > longest)
