"""Access logs in a format that the user gives, in the notation of nginx or of Apache."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import pyarrow as pa
import pyarrow.compute as pc

from formats.errors import InvalidInput
from formats.ntcf.logs.fields import Fields, Parser, unescape_bytes
from formats.ntcf.logs.kinds.access import ALL_HINTS, first_address, request_parts
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.report import Report
from formats.ntcf.logs.text import QUOTED, groups, is_given, without

_COMMON = '%h %l %u %t "%r" %>s %b'
_COMBINED = f'{_COMMON} "%{{Referer}}i" "%{{User-Agent}}i"'
NAMED = {
    "common": _COMMON,
    "combined": _COMBINED,
    "vhost_combined": f"%v:%p {_COMBINED}",
    "main": f'{_COMBINED} "%{{X-Forwarded-For}}i"',
}

# Apache's directives, by the names of nginx's variables where it has one.
_DIRECTIVES = dict(
    re.findall(
        r"(\w)=(\w+)",
        "a=remote_addr h=remote_addr A=server_addr B=body_bytes_sent b=body_bytes_sent D=duration_us "
        "f=request_filename H=server_protocol I=request_length k=keepalives l=ident L=log_id "
        "m=request_method O=bytes_sent p=server_port P=pid q=query_string r=request R=handler s=status "
        "S=bytes_transferred T=duration u=remote_user U=uri v=host V=host X=connection_status",
    )
)
_PREFIXES = {"i": "http_", "o": "sent_http_", "C": "cookie_", "e": "", "n": "", "x": "", "c": ""}
_COLUMNS = {
    "srcip": ("remote_addr",),
    "srcport": ("remote_port",),
    "user": ("remote_user",),
    "timestamp": ("time_local", "time_iso8601", "msec"),
    "method": ("request_method",),
    "path": ("request_uri", "uri"),
    "httpversion": ("server_protocol",),
    "bytes": ("body_bytes_sent", "bytes_sent"),
    "referer": ("http_referer",),
    "useragent": ("http_user_agent",),
    "forwarded_for": ("http_x_forwarded_for",),
    "vhost": ("host", "server_name", "http_host"),
}
_WORD, _LIST = r"\S*?", r"(?:\S+(?:, | : ))*\S*?"
_PATTERNS = {
    "remote_addr": r'[^\s,"]+?',
    "remote_user": r'(?:\S*?|(?:[^\s"-]\S* )+?[^\s"-]\S*?)',
    "time_local": r"\d\d/\w{3}/\d{4}:\d\d:\d\d:\d\d [-+]\d{4}",
    "time_iso8601": r"\d{4}-\d\d-\d\dT\S+?",
    "msec": r"\d+(?:\.\d+)?",
    "request": r"(?:\S+ \S+ HTTP/[\d.]+|.*?)",
    "status": r"(?:\d{3}|-)",
    "body_bytes_sent": r"(?:\d+|-)",
    "bytes_sent": r"(?:\d+|-)",
    "http_user_agent": ".*?",
    "http_x_forwarded_for": _LIST,
    "proxy_add_x_forwarded_for": _LIST,
}
_STRFTIME = {"T": r"\d\d:\d\d:\d\d", "F": r"\d{4}-\d\d-\d\d", "z": r"[-+]\d{4}", "e": r" ?\d+"}

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_DIRECTIVE = re.compile(r"%(?:!?[\d,]+)?[<>]?(?:\{([^}]*)\})?[<>]?(.?)")


@dataclass(frozen=True)
class _Variable:
    name: str
    pattern: str | None = None


@dataclass(frozen=True)
class LogFormat:
    pattern: str
    """An RE2 expression, with a group for each name."""
    names: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> Self:
        """`text` is a format, the whole directive that states one, or one of the usual formats' names."""
        format = _without_directive(NAMED.get(text.strip(), text).strip())
        parts = _nginx_parts(format) if _VARIABLE.search(format) else _apache_parts(format)
        variables = [part.name for part in parts if isinstance(part, _Variable)]
        if not variables:
            raise InvalidInput(
                f"the log format has no $variable or %directive, and is none of {', '.join(NAMED)}"
            )
        pattern, quotes = "", 0
        for position, (part, following) in enumerate(zip(parts, [*parts[1:], " "], strict=True)):
            if isinstance(part, str):
                pattern, quotes = pattern + _literal(part), quotes + part.count('"')
            elif isinstance(following, _Variable) and following.name != "query_string":
                raise InvalidInput(f"the log format has nothing between {part.name} and {following.name}")
            elif position and isinstance(parts[position - 1], _Variable):
                pattern += rf'(?P<g{position}>\?[^\s"]*|-?)'  # a query, right after its path
            else:
                pattern += f"(?P<g{position}>{_pattern(part, following, in_quotes=quotes % 2 == 1)})"
        return cls(rf"\s*{pattern}\s*", _column_names(variables))


class FormatParser(Parser):
    kind = "an access log in the given format"

    def __init__(self, log: str, report: Report, format: LogFormat) -> None:
        super().__init__(log, report)
        self._format = format
        self._names = self.distinct_names(list(format.names), 1)

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        found = list(groups(lines.text, self._format.pattern).values())
        good = is_given(found[0])
        lines = self.keep(lines, good, "does not have the form that --log-format gives")
        columns: dict[str, pa.Array] = {}
        for name, text in zip(self._names, (without(text.filter(good), b"-") for text in found), strict=True):
            if name == "request":
                parts = request_parts(text).items()
                columns |= {
                    f"request_{part}" if part in self._names else part: cells for part, cells in parts
                }
            else:
                columns[name] = text
            if name == "forwarded_for" and "forwarded" not in self._names:
                columns["forwarded"] = first_address(text)
        if "query_string" in columns:
            columns["query_string"] = pc.replace_substring_regex(columns["query_string"], r"^\?", "")
        yield Fields(
            self.log,
            lines.numbers,
            {name: unescape_bytes(text) for name, text in columns.items()},
            ALL_HINTS,
        )


def _without_directive(text: str) -> str:
    """The format itself, from a line of a server's configuration."""
    if nginx := re.fullmatch(r"log_format\s+\S+\s+(?:escape=\w+\s+)?(.*?);?", text, re.DOTALL):
        text = nginx[1]
    elif apache := re.fullmatch(
        rf'(?:(?i:LogFormat)\s+|(?=.*\\"))"({QUOTED})"(?:\s+\w+)?', text.replace("\\\n", "")
    ):
        text = apache[1]
    if re.fullmatch(rf"""(?:\s*(?:'[^']*'{f'|"{QUOTED}"' if nginx else ""}))+\s*;?""", text):
        text = "".join(one + other for one, other in re.findall(rf"""'([^']*)'|"({QUOTED})\"""", text))
    return text.replace('\\"', '"').replace("\\t", "\t")


def _nginx_parts(format: str) -> list[str | _Variable]:
    pieces = _VARIABLE.split(re.sub(r"\$is_args\$(?:args|query_string)\b", "$query_string", format))
    parts: list[str | _Variable] = [pieces[0]]
    for braced, bare, literal in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        parts += [_Variable((braced or bare).lower()), literal]
    return list(filter(None, parts))


def _apache_parts(format: str) -> list[str | _Variable]:
    pieces = _DIRECTIVE.split(format)
    parts: list[str | _Variable] = [pieces[0]]
    for argument, letter, literal in zip(pieces[1::3], pieces[2::3], pieces[3::3], strict=True):
        if letter == "%":
            parts.append("%")
        elif letter == "t" and argument is None:
            parts += ["[", _Variable("time_local"), "]"]
        elif letter == "t":
            pattern = _time_pattern(argument)
            before = parts[-2] if len(parts) > 1 and parts[-1] in ("", " ", ".", ",", "T") else None
            if isinstance(before, _Variable) and before.pattern:  # one time, in several directives
                pattern = before.pattern + _literal(str(parts.pop())) + pattern
                parts.pop()
            parts.append(_Variable("time_local", pattern))
        elif letter in _PREFIXES and argument:
            parts.append(_Variable(_PREFIXES[letter] + re.sub(r"\W", "_", argument.lower())))
        elif letter in _DIRECTIVES:
            special = {("p", "remote"): "remote_port", ("T", "ms"): "duration_ms", ("T", "us"): "duration_us"}
            parts.append(_Variable(special.get((letter, argument), _DIRECTIVES[letter])))
        else:
            raise InvalidInput(f"the log format has the unknown directive %{letter}")
        parts.append(literal)
    return list(filter(None, parts))


def _time_pattern(argument: str) -> str:
    format = re.sub("^(begin|end):?", "", argument)
    if re.fullmatch("[mu]?sec(_frac)?", format):
        return r"\d+"
    pieces = re.split("%(.)", format)
    return "".join(
        _STRFTIME.get(piece, r"\w+") if place % 2 else _literal(piece) for place, piece in enumerate(pieces)
    )


def _pattern(variable: _Variable, following: str | _Variable, *, in_quotes: bool) -> str:
    if isinstance(following, _Variable):
        return r'[^\s"?]*?'
    known = variable.pattern or _PATTERNS.get(variable.name)
    if known and (not in_quotes or not variable.name.startswith(("http_", "proxy_", "re"))):
        return known
    if in_quotes:
        return f"{QUOTED}?"
    if following[0] not in " ,":  # a mark such as | or ] ends it
        return f"[^{_literal(following[0])}]*?"
    return _LIST if variable.name.startswith("upstream_") else _WORD


def _literal(text: str) -> str:
    """Lines are matched byte by byte. Some servers pad their columns."""
    octets = re.sub(b" +", b" ", text.encode(errors="surrogateescape"))
    return "".join(" +" if octet == ord(" ") else f"\\x{octet:02x}" for octet in octets)


def _column_names(variables: list[str]) -> tuple[str, ...]:
    """The usual columns keep the names that they have in the Combined format."""
    renamed = {}
    for column, choices in _COLUMNS.items():
        if chosen := next((choice for choice in choices if choice in variables), None):
            renamed[chosen] = column
    return tuple(renamed.get(variable, variable) for variable in variables)
