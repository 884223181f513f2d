"""Rows over time, as a bar chart in SVG."""

import math
from dataclasses import dataclass

from formats.ntcf import arrays
from formats.ntcf.decoding.chunk import EARLIEST
from formats.ntcf.facts import spelled_times
from formats.ntcf.query.selection import Selection
from formats.ntcf.query.timeline import totals_by_step
from formats.ntcf.query.totals import Measure
from formats.ntcf.schema import DAY, HOUR, MINUTE, SECOND

MAX_BARS = 400
STEPS = {
    SECOND: "second",
    10 * SECOND: "10 seconds",
    MINUTE: "minute",
    5 * MINUTE: "5 minutes",
    15 * MINUTE: "15 minutes",
    HOUR: "hour",
    6 * HOUR: "6 hours",
    DAY: "day",
    7 * DAY: "7 days",
    30 * DAY: "30 days",
    1000 * DAY: "1,000 days",
}
WIDTH, HEIGHT = 1000, 230
LEFT, RIGHT, TOP, BOTTOM = 72, 8, 10, 26
TIME_LABELS = 5


@dataclass(frozen=True)
class Chart:
    step: int
    counts: dict[int, int]
    """By the number of the step, in order, for those that have rows."""

    @classmethod
    def of(cls, selection: Selection, first: int, last: int) -> "Chart":
        step = next(step for step in STEPS if last // step - first // step < MAX_BARS)
        totals = totals_by_step(selection, Measure(), step)
        steps, counts = (arrays.to_numpy(array).tolist() for array in (totals.keys.entries, totals.values))
        return cls(step, dict(zip(steps, counts, strict=True)))

    @property
    def caption(self) -> str:
        return f"Rows in each {STEPS[self.step]}, UTC"

    def svg(self) -> str:
        first, bars = min(self.counts), max(self.counts) - min(self.counts) + 1
        tick = _round_up(max(self.counts.values()) / 4)
        ticks = range(0, max(self.counts.values()) + tick, tick)
        floor, unit, pitch = (
            HEIGHT - BOTTOM,
            (HEIGHT - BOTTOM - TOP) / ticks[-1],
            (WIDTH - LEFT - RIGHT) / bars,
        )
        shapes = []
        for count in ticks:
            y = floor - count * unit
            shapes.append(f'<line x1="{LEFT}" x2="{WIDTH - RIGHT}" y1="{y:.1f}" y2="{y:.1f}"/>')
            shapes.append(f'<text x="{LEFT - 8}" y="{y + 4:.1f}" text-anchor="end">{count:,}</text>')
        for number, count in self.counts.items():
            x, height = LEFT + (number - first + 0.08) * pitch, max(count * unit, 1)
            place = f'x="{x:.2f}" y="{floor - height:.1f}" width="{0.84 * pitch:.2f}" height="{height:.1f}"'
            shapes.append(f"<rect {place}><title>{self._time(number)}: {count:,}</title></rect>")
        for bar in range(0, bars, -(-bars // TIME_LABELS)):
            if (x := LEFT + bar * pitch) < WIDTH - 140:
                shapes.append(f'<line x1="{x:.1f}" x2="{x:.1f}" y1="{floor}" y2="{HEIGHT - 4}"/>')
                shapes.append(f'<text x="{x + 5:.1f}" y="{HEIGHT - 7}">{self._time(first + bar)}</text>')
        opening = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{self.caption}">'
        return "\n".join([opening, *shapes, "</svg>"])

    def _time(self, number: int) -> str:
        width = 10 if self.step >= DAY else 16 if self.step >= MINUTE else 19
        return spelled_times(max(number * self.step, EARLIEST))[0][:width].replace("T", " ")


def _round_up(number: float) -> int:
    """To 1, 2 or 5 times a power of ten."""
    power = 10 ** math.floor(math.log10(max(number, 1)))
    return int(next(factor * power for factor in (1, 2, 5, 10) if factor * power >= number))
