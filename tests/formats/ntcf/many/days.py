"""Folders of tables, as a sensor leaves them."""

from tests.formats.ntcf import forging

DAY = 86400 * 10**9
JUNE = 1717200000 * 10**9
TYPES = {"timestamp": "timestamp", "srcip": "ip", "bytes": "uint"}


def rows_of(day, count=6):
    """The time, the last number of the address, and the bytes of each row."""
    return [(JUNE + day * DAY + n * DAY // count, n % 3, 1000 * day + n) for n in range(count)]


def segment(rows):
    times, hosts, sizes = map(list, zip(*rows, strict=True))
    return times, [forging.address(f"10.0.0.{host}") for host in hosts], sizes


def day(number, count=6):
    return forging.table(TYPES, segment(rows_of(number, count)))


def week(folder):
    """The names are not in the order of time."""
    for number, name in enumerate(["sat", "sun", "later/mon", "later/tue", "later/still/wed", "thu", "fri"]):
        path = folder / f"{name}.ntcf"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(day(number))
    return [row for number in range(7) for row in rows_of(number)]


def sums_of(rows):
    """As `columns/srcip/sum/bytes.tsv` has them."""
    sums = [(sum(size for _, one, size in rows if one == host), host) for host in {row[1] for row in rows}]
    return b"".join(b"%d\t10.0.0.%d\n" % pair for pair in sorted(sums, reverse=True))
