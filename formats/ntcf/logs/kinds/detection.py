"""Tells the kind of a log from its first lines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from formats.ntcf.logs import time_columns
from formats.ntcf.logs.fields import Parser
from formats.ntcf.logs.kinds import access, json_lines, load_balancer, logfmt, spaced, syslog, wrappers, zeek
from formats.ntcf.logs.kinds.delimited import DelimitedParser
from formats.ntcf.logs.kinds.dialect import find_layout
from formats.ntcf.logs.kinds.headers import Verdict, is_plain_header
from formats.ntcf.logs.kinds.log_format import FormatParser, LogFormat
from formats.ntcf.logs.kinds.years import Calendar
from formats.ntcf.logs.lines import Block, Lines
from formats.ntcf.logs.report import Deferred, LogError, Report, quoted
from formats.ntcf.logs.text import matches

SAMPLE_SIZE = 64 << 10
MOSTLY = 0.5
NEARLY_ALL = 0.75


@dataclass(frozen=True)
class Clues:
    """What is known of a log besides its lines."""

    encoding: str | None
    columns: Sequence[str] | None
    log_format: LogFormat | None
    calendar: Calendar


@dataclass(frozen=True)
class _Form:
    """A kind of log in which each line speaks for itself, so that it can also be inside a wrapper."""

    pattern: str
    parser: Callable[[Lines], Parser]
    strict_pattern: str | None = None
    """What it takes inside a wrapper, for a kind that a message can resemble by accident."""

    def share(self, sample: Lines) -> float:
        return float(matches(sample.text, self.pattern).mean()) if sample else 0


def sample_of(block: Block) -> Lines:
    """The first lines that are not blank."""
    end = block.data.find(b"\n", len(block.data) - len(block.data.lstrip()) + SAMPLE_SIZE) + 1
    data = block.data[:end] if end else block.data
    return Block(data, block.numbers[: data.count(b"\n")]).lines().without_blanks()


def parser_for(log: str, sample: Lines, clues: Clues, report: Report) -> Parser:
    if clues.columns is not None:
        return _table_of(clues.columns, log, sample, report)
    forms = list(_forms(log, clues.log_format, report))
    if not clues.log_format:
        if matches(sample.text, r"#(?:separator |fields\t).*").any():
            return zeek.ZeekParser(log, report)
        if matches(sample.text, spaced.W3C_FIELDS).any() and sample.line(0).startswith(b"#"):
            return spaced.W3cParser(log, report)
    if forms[0].share(sample) >= MOSTLY:
        return forms[0].parser(sample)
    if not clues.log_format and is_plain_header(sample.line(0)):
        return _table(log, sample, report)
    if wrapped := _wrapped(log, sample, forms, clues, report):
        return wrapped
    for form in forms:
        if clues.log_format or form.share(sample) >= MOSTLY:
            if not form.share(sample):
                raise LogError(log, f"{_first(sample)} does not have the form that --log-format gives")
            return form.parser(sample)
    if matches(sample.text, spaced.VPC_LINE).mean() >= MOSTLY and sample.line(0).startswith(b"2 "):
        return spaced.SpacedParser(log, report, spaced.VPC_NAMES)
    return _table(log, sample, report)


def _forms(log: str, format: LogFormat | None, report: Report) -> Iterator[_Form]:
    if format:
        yield _Form(format.pattern, lambda sample: FormatParser(log, report, format))
        return
    yield _Form(json_lines.LINE, lambda sample: json_lines.JsonParser(log, report))
    yield _Form(load_balancer.LINE, lambda sample: load_balancer.LoadBalancerParser(log, report))
    yield _Form(logfmt.LINE, lambda sample: logfmt.LogfmtParser(log, report), logfmt.PAIRS_ALONE)
    yield _Form(access.LINE, lambda sample: access.AccessParser(log, report, sample))


def _wrapped(log: str, sample: Lines, forms: list[_Form], clues: Clues, report: Report) -> Parser | None:
    """Syslog, or the lines of a container, with any other log that is inside them."""
    outer: Parser | None = None
    if syslog.is_syslog(sample):
        outer, needed = syslog.SyslogParser(log, report, clues.calendar), NEARLY_ALL
    else:
        for kind, pattern in wrappers.PREFIXES.items():
            if matches(sample.text, pattern).mean() >= MOSTLY:
                outer = wrappers.PrefixParser(log, report, kind)
                needed = MOSTLY if kind in wrappers.VAGUE else 0
                break
    if outer is None:
        return None
    messages = wrappers.messages_of(next(outer.fork(Deferred()).parse(sample)))
    forms = [replace(form, pattern=form.strict_pattern or form.pattern) for form in forms]
    form = max(forms, key=lambda form: form.share(messages))
    if form.share(messages) >= max(needed, MOSTLY if form.strict_pattern else 1 / len(sample)):
        messages = messages[matches(messages.text, form.pattern)]
        inner = form.parser(messages)
        names = {name for fields in inner.fork(Deferred()).parse(messages) for name in fields.columns}
        has_time = any(time_columns.is_main(time_columns.words_of(name)) for name in names)
        if isinstance(outer, syslog.SyslogParser) and has_time and not clues.calendar.first_year:
            outer = syslog.SyslogParser(log, report, None)  # no year is guessed beside a time that has one
        return wrappers.Unwrapper(outer, inner, form.pattern, names)
    is_sure = outer.kind not in wrappers.VAGUE and (
        outer.kind != wrappers.COMPOSE or matches(sample.text, wrappers.REPLICA).mean() >= NEARLY_ALL
    )
    return outer if is_sure and not clues.log_format else None


def _table_of(names: Sequence[str], log: str, sample: Lines, report: Report) -> Parser:
    layout = find_layout(sample, names)
    assert layout
    wide_enough = sum(line.count(layout.separator) + 1 >= len(names) for line in sample.text.to_pylist())
    if wide_enough < MOSTLY * len(sample) and spaced.has_width(sample, len(names)):
        return spaced.SpacedParser(log, report, names)
    return DelimitedParser(log, report, layout, _last_of(sample[: layout.first_row]))


def _table(log: str, sample: Lines, report: Report) -> Parser:
    layout = find_layout(sample, None)
    if not (layout and layout.verdict is Verdict.HEADER) and (header := spaced.header_of(sample)):
        return spaced.SpacedParser(log, report, header, sample[:1])
    if layout is None or layout.verdict is Verdict.ROW:
        raise LogError(
            log,
            f"{_first(sample)} is no header, and starts no kind of log that sixfs knows; "
            "name the fields with --columns for a table, or else with --log-format",
        )
    header_line = _last_of(sample[: layout.first_row])
    if layout.titled:
        report.note(f"{log}: the header is line {header_line}; what is above it was left out")
    if layout.verdict is Verdict.UNCLEAR:
        report.note(f"{log}: line {header_line} was taken for the header; if it is a row, give --columns")
    return DelimitedParser(log, report, layout, header_line)


def _last_of(lines: Lines) -> int:
    return int(lines.numbers[-1]) if lines else 0


def _first(sample: Lines) -> str:
    return f"line {sample.numbers[0]}: {quoted(sample.line(0))}"
