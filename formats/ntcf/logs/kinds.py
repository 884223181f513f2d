"""Tells the kind of a log from its first lines, and runs that kind's parser."""

from collections.abc import Iterator, Sequence

from formats.ntcf.logs import access, zeek
from formats.ntcf.logs.delimited import DelimitedParser
from formats.ntcf.logs.dialect import SAMPLE_LINES, find_layout
from formats.ntcf.logs.fields import Fields, Parser
from formats.ntcf.logs.json_lines import JsonParser
from formats.ntcf.logs.lines import NO_LINES, Lines
from formats.ntcf.logs.report import LogError, Report, quoted
from formats.ntcf.logs.text import matches

JSON_LINE = r'\s*\{\s*(?:".*)?\}\s*'
JSON_DOCUMENT = r'\s*(?:\[|\{|\[\s*\{.*|\{\s*".*[^}\s])\s*'


def read_fields(
    log: str, blocks: Iterator[Lines], names: Sequence[str] | None, report: Report
) -> Iterator[Fields]:
    """Something is yielded for every block, so that the caller keeps control while a pipe is quiet."""
    parser: Parser | None = None
    for lines in blocks:
        if parser is None and lines.without_blanks():
            parser, first_row = _parser_for(log, lines.without_blanks(), names, report)
            yield from parser.parse(lines[lines.numbers >= first_row])
        elif parser and lines:
            yield from parser.parse(lines)
        yield Fields(log, NO_LINES.numbers)
    if parser:
        yield from parser.finish()


def _parser_for(log: str, lines: Lines, names: Sequence[str] | None, report: Report) -> tuple[Parser, int]:
    """The parser, and the number of the first line that is for it."""
    sample = lines[:SAMPLE_LINES]
    if names is None:
        if matches(sample.text, r"#(?:separator |fields\t).*").any():
            return zeek.ZeekParser(log, report), 0
        for kind, pattern in ((JsonParser, JSON_LINE), (access.AccessParser, access.LINE)):
            if 2 * matches(sample.text, pattern).sum() >= len(sample):
                return kind(log, report), 0
        if matches(sample.text[:1], JSON_DOCUMENT)[0]:
            remedy = "jq -c '.[]'" if sample.line(0).lstrip().startswith(b"[") else "jq -c ."
            raise LogError(
                log, f"is not JSON with one whole object a line; if it is JSON, pipe it through {remedy}"
            )
    layout = find_layout(lines, names)
    if layout is None:
        raise LogError(
            log,
            f"line {sample.numbers[0]}: {quoted(sample.line(0))} does not start JSON lines, a Zeek log, an "
            "access log or a table with a header; for a table with no header, give --columns",
        )
    last_read = int(lines.numbers[layout.first_row - 1]) if layout.first_row else 0
    if layout.titled:
        report.note(f"{log}: the header is line {last_read}; what is above it was left out")
    return DelimitedParser(log, report, layout, last_read), last_read + 1
