"""The access logs of AWS's Application Load Balancer, and of the Classic one, whose lines have no type."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from formats.ntcf.logs.fields import Fields, Hint, Parser, unescape_bytes
from formats.ntcf.logs.kinds import words
from formats.ntcf.logs.lines import Lines
from formats.ntcf.logs.text import QUOTED, Text, groups, matches, without
from formats.ntcf.schema import Type

LINE = (
    r"(?:[a-z][a-z0-9]* )?\d{4}-\d\d-\d\dT\S+ \S+ \S+:\d+ (?:\S+:\d+|-)(?: [-\d.]+){7} "
    rf'"{QUOTED}" "{QUOTED}" [^\s"]+ [^\s"]+(?: (?:"{QUOTED}"|[^\s"]+)){{0,64}}\s*'
)
NAMES = (
    "type time elb client target request_processing_time target_processing_time response_processing_time "  # noqa: SIM905
    "elb_status_code target_status_code received_bytes sent_bytes request user_agent ssl_cipher ssl_protocol "
    "target_group_arn trace_id domain_name chosen_cert_arn matched_rule_priority request_creation_time "
    "actions_executed redirect_url error_reason target_port_list target_status_code_list classification "
    "classification_reason conn_trace_id transformed_host transformed_uri request_transform_status".split()
)
"""AWS adds fields at the end from time to time. Those after these are named by their position."""
HINTS = {
    "time": Hint(Type.TIMESTAMP),
    "request_creation_time": Hint(Type.TIMESTAMP),
    **dict.fromkeys(("client_ip", "target_ip"), Hint(Type.IP)),
    **dict.fromkeys(("client_port", "target_port"), Hint(Type.PORT)),
    **dict.fromkeys(("request_url", "user_agent"), Hint(Type.STRING)),
}
_ENDPOINT = r"\[?(?P<ip>.*?)\]?:(?P<port>\d+)"
_PARTS = {
    "client": _ENDPOINT,
    "target": _ENDPOINT,
    "request": r"(?:(?P<verb>\S+) )?(?P<url>.*?)(?: (?P<proto>HTTP/\S+|-))? ?",
}


class LoadBalancerParser(Parser):
    kind = "an AWS load balancer's log"

    def parse(self, lines: Lines) -> Iterator[Fields]:
        lines = lines.without_blanks()
        lines = self.keep(lines, matches(lines.text, LINE), "is not a line of an AWS load balancer's log")
        split = words.split(pc.replace_substring_regex(lines.text, r"^(\d)", r"- \1"))
        values = without(words.unquoted(split.flatten(), unescape_bytes), b"-")
        firsts, widths = split.offsets.to_numpy()[:-1], np.diff(split.offsets.to_numpy())
        columns: dict[str, Text] = {}
        for place in range(widths.max(initial=0)):
            name = NAMES[place] if place < len(NAMES) else f"column{place + 1}"
            text = values.take(pa.array(firsts + place, mask=widths <= place))
            if name in _PARTS:
                columns |= {
                    f"{name}_{part}": without(cells, b"", b"-")
                    for part, cells in groups(text, _PARTS[name]).items()
                }
            else:
                columns[name] = text
        yield Fields(self.log, lines.numbers, columns, HINTS)
