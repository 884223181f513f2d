"""Which numbers are times, and which time says when a row happened.

A number's name only makes it a candidate: 400000000 is a day in 1982, and also 0.4 seconds. Its size, and the
other times in the log, decide.
"""

import re
import time
from dataclasses import dataclass
from enum import IntEnum

from formats.ntcf.schema import DAY

YEAR = 366 * DAY
EARLIEST, RECENT, LATEST = (int((year - 1970) * 365.25) * DAY for year in (1990, 2000, 2100))

# These are matched against a name's words, in lower case and joined by underscores.
_UNITS = {
    "ns": "ns|nsec|nanos?|nanoseconds",
    "us": "us|usec|micros?|microseconds",
    "ms": "ms|millis|milliseconds",
    "s": "s|secs?|seconds",
}
_UNIT = f"(?:_(?:{'|'.join(_UNITS.values())}|utc))?"
_SURE = re.compile(r"ts|time_?stamp|date_?time|event_?time")
_STAMP = re.compile(r".*(?:stamp|epoch|unix|date_?time).*")
_EVENT = "start|begin|end|stop|first|last|created?|creation|updated?|modified|received|logged|login|event"
_VALIDITY = "expires?|expiry|expiration|exp|iat|nbf|not_?(?:before|after)|valid_?(?:from|to|until)|birth"
_MOMENT = re.compile(
    rf"(?:.*_)?(?:ts|date|seen|at|when|[acmes]time|(?:{_EVENT}|{_VALIDITY})(?:_?time)?){_UNIT}|t|msec"
)
_DURATION = re.compile(r".*(?:duration|elapsed|latency|uptime|monotonic|lifetime|timeout|taken|cpu_?time).*")
_PERHAPS_DURATION = re.compile(r".*(?:response|request|run|upstream|processing|wait)_?time.*")
_QUANTITY = re.compile(
    r"(?:.*_)?(?:\w*id|\w*bytes|\w*octets|size|len|length|count|total|offset|seq\w*|ack|asn|ip|addr|hash"
    r"|crc\w*|serial|number|no|phone|account|amount|inode|key|value)(?:_.*)?"
)
_MAIN = re.compile(rf"(?:{_SURE.pattern}|time|t|date|realtime_timestamp|(?:frame_)?time_epoch){_UNIT}")


class Naming(IntEnum):
    """How much a field's name says that a number in it is a time."""

    AGAINST = 0
    UNUSUAL = 1
    VAGUE = 2
    MOMENT = 3
    SURE = 4


@dataclass(frozen=True)
class Range:
    """The earliest and the latest of some times. Zero often stands for no time, and does not count."""

    first: int
    last: int

    def __or__(self, other: "Range | None") -> "Range":
        return Range(min(self.first, other.first), max(self.last, other.last)) if other else self


def words_of(name: str) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", "_", name).lower().strip("_")


def is_duration(words: str) -> bool:
    return bool(_DURATION.fullmatch(words) or _PERHAPS_DURATION.fullmatch(words))


def is_main(words: str) -> bool:
    """Whether this is what logs call the time of a row."""
    return bool(_MAIN.fullmatch(words))


def naming_of(words: str) -> Naming:
    if _SURE.fullmatch(words):
        return Naming.SURE
    if _DURATION.fullmatch(words):
        return Naming.AGAINST
    if _STAMP.fullmatch(words) or _MOMENT.fullmatch(words):
        return Naming.MOMENT
    if re.fullmatch(r"(?:.*_)?\w*time(?:_.*)?", words) and not _PERHAPS_DURATION.fullmatch(words):
        return Naming.VAGUE
    return Naming.AGAINST if _QUANTITY.fullmatch(words) else Naming.UNUSUAL


def unit_of(words: str) -> str | None:
    """The unit that a name states. Where it says "timestamp" or the like, the size is the better guide."""
    if _STAMP.fullmatch(words):
        return None
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(f".+_(?:{names})", words)), None)


def is_plausible(naming: Naming, times: Range) -> bool:
    if naming is Naming.UNUSUAL:
        return times.first >= RECENT and times.last <= time.time_ns() + YEAR
    return naming is Naming.SURE or (
        naming > Naming.AGAINST and times.first >= EARLIEST and times.last <= LATEST
    )


def is_confirmed(naming: Naming, times: Range, count: int, others: Range | None) -> bool:
    """Whether `count` plausible numbers are times, given the range of the log's other times."""
    is_narrow = count > 1 and times.last - times.first <= YEAR  # within 2%, which quantities rarely are
    if naming is Naming.UNUSUAL:
        if others:
            return others.first - DAY <= times.first and times.last <= others.last + DAY
        return is_narrow and times.first < times.last
    if naming is Naming.VAGUE and others:
        return is_narrow or (others.first - YEAR <= times.last and times.first <= others.last + YEAR)
    return True


def rank(words: str) -> int:
    """How likely a column of times is to say when its row happened."""
    if is_main(words):
        return 2 if words == "date" else 3
    return 0 if re.fullmatch(rf"(?:.*_)?(?:{_VALIDITY})(?:_.*)?", words) else 1
