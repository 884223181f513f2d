"""logfmt: `level=info msg="it works"`."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Parser, unescape_bytes
from formats.ntcf.logs.kinds import json_values, words
from formats.ntcf.logs.kinds.pairs import Integers, Names, first_places
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.text import QUOTED, Text, matches, spread, unescaped, without

_KEY = r'[^\s"=,;|{\[<]+'
_PAIR = rf'{_KEY}=(?:"{QUOTED}"|[^\s"]\S*)?'
_OTHER_WORD = r'[^\s="]+'
LINE = rf"(?:<\d+>)?\s*{_PAIR}(?:\s+{_OTHER_WORD})*\s+{_PAIR}(?:\s+(?:{_PAIR}|{_OTHER_WORD}))*\s*"
PAIRS_ALONE = rf"{_PAIR}(?:\s+{_PAIR})+"
EXTRA = "extra"


class LogfmtParser(Parser):
    kind = "logfmt"

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        lines = Lines(pc.replace_substring_regex(lines.text, r"^<(\d+)>", r"priority=\1 "), lines.numbers)
        good = matches(lines.text, rf"\s*(?:{_OTHER_WORD}\s+)*{_PAIR}(?:\s+(?:{_PAIR}|{_OTHER_WORD}))*\s*")
        if not (lines := self.keep(lines, good, "is not key=value pairs, or has a quote that is not closed")):
            return
        split = words.split(lines.text, f"{_KEY}=")
        found, rows = split.flatten(), pc.list_parent_indices(split).to_numpy()
        is_pair = matches(found, f"{_KEY}=.*")
        halves = pc.split_pattern(found.filter(is_pair), b"=", max_splits=1).flatten()
        keys, values = (halves.take(np.arange(start, len(halves), 2)) for start in (0, 1))
        names, distinct = Names(self, lines.numbers[rows[is_pair]]), keys.dictionary_encode()
        codes = distinct.indices.to_numpy()
        ids = [
            names.id_of(key.decode(errors="surrogateescape"), first)
            for key, first in zip(distinct.dictionary.to_pylist(), first_places(codes), strict=True)
        ]
        values = words.unquoted(without(values, b""), lambda text: unescaped(text, _unescape))
        loose = _joined_by_row(found.filter(~is_pair), rows[~is_pair], len(lines))
        start = 0
        for fields in names.fields(
            lines.numbers, rows[is_pair], np.array(ids)[codes], np.arange(len(keys)), values
        ):
            extra, start = loose[start : start + len(fields)], start + len(fields)
            yield fields if extra.null_count == len(extra) else self._with_extra(fields, extra)

    def _with_extra(self, fields: Fields, extra: Text) -> Fields:
        """A word with no key may be a flag, or the rest of a value that lacks its quotes."""
        name = self.distinct_names([*fields.columns, EXTRA], fields.lines[0])[-1]
        self.report.note(f"{self.log}: words with no key were kept in {name}")
        return Fields(self.log, fields.lines, {**fields.columns, name: extra})


def _joined_by_row(found: Text, rows: Integers, count: int) -> Text:
    owners, firsts = np.unique(rows, return_index=True)
    lists = pa.ListArray.from_arrays(np.append(firsts, len(rows)).astype(np.int32), found)
    return spread(pc.binary_join(lists, b" "), owners, count)


def _unescape(value: bytes) -> bytes:
    """Go's loggers escape as JSON does, or as C does. Others leave a backslash as it is."""
    try:
        return json_values.unescape(value)
    except ValueError:
        return bytes(unescape_bytes(pa.array([value], pa.binary()))[0].as_py())
