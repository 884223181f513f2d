"""Who asked, from what stands before the time in an access log.

That is the client, an identity and a user. But servers put a virtual host or forwarded addresses on either
side of the client, so each word is judged by its form, and two bare addresses by the other lines.
"""

import re
from collections.abc import Iterable
from enum import Enum
from functools import lru_cache
from typing import cast

_IPV4 = r"\d{1,3}(?:\.\d{1,3}){3}"
ADDRESS = rf"(?:{_IPV4}|[0-9a-fA-F]{{0,4}}:[0-9a-fA-F]{{0,4}}:[0-9a-fA-F:.]*)"
HOST = r"(?:[\w.-]*[A-Za-z_][\w.-]*(?::\d+)?)"
_HOP = rf"(?:{ADDRESS}(?::\d+)?|unknown)"
HOPS = rf"{_HOP}(?:, ?{_HOP})*"

_WORD = re.compile(r'\([^()]*\)|"[^"]*"|(?:[^\s,]+, ?)*\S+')
# Each word gets the letter of its form, or "?". The patterns after these are for such letters.
_FORMS = {
    "-": re.compile("-"),
    "a": re.compile(rf"{ADDRESS}(?:%\w+)?"),  # an address
    "e": re.compile(rf"(?:{_IPV4}|\[{ADDRESS}\]):\d+"),  # with a port
    "l": re.compile(rf"(?:[^\s,]+, ?)*{_HOP}(?:, ?[^\s,]+)+|(?:[^\s,]+, ?)+{_HOP}"),  # a list
    "p": re.compile(rf'\((?:{HOPS}|-|)\)|"(?:{HOPS}|-)"'),  # in parentheses or quotes
    "d": re.compile(r"\d+"),  # digits
    "n": re.compile(rf"{HOST}|unix:"),  # a name
}
_LETTERS = [*_FORMS, "?"]
_FORM = re.compile("|".join(f"({form.pattern})" for form in _FORMS.values()) + "|(.*)", re.DOTALL)
_ENDINGS = (
    re.compile(r"(?P<front>.+?)(?P<ident>-)(?P<user>[-a]|[nd?]+)"),
    re.compile(r"(?P<front>.+?)(?:(?P<ident>[nd?])?(?P<user>[-nd?]))?"),
)

Who = dict[str, str]
"""Some of the `FIELDS`."""
FIELDS = ("srcip", "user", "ident", "vhost", "srcport", "forwarded_for")


class Order(Enum):
    """What two addresses in a row are. The earlier of these wins where a log shows signs of several."""

    HOST_FIRST = r"(?P<vhost>[nea]d?)(?P<srcip>[anle-])(?P<forwarded_for>[alp-])?"
    FORWARDED_SECOND = r"(?P<srcip>[ae])(?P<forwarded_for>[alp-])"
    FORWARDED_FIRST = r"(?P<forwarded_for>[alp-])(?P<srcip>[ae])"


_ALONE = r"(?P<srcip>.)(?P<vhost>n)?"
_WITHOUT_A_DOUBT = r"(?P<srcip>[an])(?P<forwarded_for>p)(?P<vhost>n)?"
_SIGNS = {
    Order.HOST_FIRST: r"(?:[ne]d?|ad)[anle-].?",
    Order.FORWARDED_SECOND: "a[lp-]",
    Order.FORWARDED_FIRST: "[lp-]a",
}


class Unclear(ValueError):
    pass


class Head:
    """The words before the time."""

    def __init__(self, text: str) -> None:
        self._words = _WORD.findall(text)
        forms = "".join(
            _LETTERS[cast(int, match.lastindex) - 1] for match in map(_FORM.fullmatch, self._words) if match
        )
        self._ending, self._front, self.sign = _ending_of(forms)
        self.has_two_addresses = self._front == "aa"

    def who(self, order: Order | None) -> Who:
        """`order` is what the log as a whole has shown."""
        if self.has_two_addresses and not order:
            raise Unclear(
                "starts with two addresses, and no line tells which is the client; say so with --log-format, "
                "as in '$server_addr $remote_addr - $remote_user [$time_local] \"$request\" ...'"
            )
        roles = _roles_of(self._front, order, self.sign)
        if not roles or not self._ending:
            raise Unclear(
                "has words before its time that are no client and no host; name them with --log-format"
            )
        who = {
            name: " ".join(self._words[match.start(name) : match.end(name)])
            for match in (roles, self._ending)
            for name, found in match.groupdict().items()
            if found and name != "front"
        }
        if "forwarded_for" in who:
            who["forwarded_for"] = who["forwarded_for"].strip('()"') or "-"
        if roles["srcip"] in "lp":
            hops = who.setdefault("forwarded_for", who["srcip"].strip('()"'))
            if hops != who["srcip"].strip('()"'):
                raise Unclear("has two lists of addresses before its time; name them with --log-format")
            who["srcip"] = next((hop for hop in re.split(", ?", hops) if _FORMS["a"].fullmatch(hop)), "-")
        elif roles["srcip"] == "e":
            address, _, who["srcport"] = who["srcip"].rpartition(":")
            who["srcip"] = address.strip("[]")
        return who


@lru_cache(256)
def _ending_of(forms: str) -> tuple[re.Match[str] | None, str, Order | None]:
    """The identity and the user, the forms in front of those, and the order that these are a sign of."""
    ending = next(filter(None, (one.fullmatch(forms) for one in _ENDINGS)), None)
    front = ending["front"] if ending else ""
    return ending, front, next((order for order, sign in _SIGNS.items() if re.fullmatch(sign, front)), None)


@lru_cache(256)
def _roles_of(front: str, order: Order | None, sign: Order | None) -> re.Match[str] | None:
    orders = [order, sign] if front.startswith("a") else [sign]
    patterns = [_WITHOUT_A_DOUBT, *([] if front == "nn" else [_ALONE]), *(one.value for one in orders if one)]
    return next(filter(None, (re.fullmatch(pattern, front) for pattern in patterns)), None)


def order_of(heads: Iterable[Head]) -> Order | None:
    signs = {head.sign for head in heads}
    return next((order for order in Order if order in signs), None)
