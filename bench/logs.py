"""The seeded flows as logs: Suricata's JSON, CSV, and the access log of a web server."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bench import flows
from bench.content import LETTERS, lines, picked

SYSTEMS = ("Windows NT 10.0; Win64; x64", "Macintosh; Intel Mac OS X 10_15_7", "X11; Linux x86_64")


def as_eve(rows: int, seed: int) -> Iterator[bytes]:
    """Nested, with decimals, and in two shapes: one line in ten has an alert."""
    chance = np.random.default_rng(seed)
    for batch in flows.batches(rows, seed):
        count = len(batch)
        times = pc.strftime(batch["timestamp"].cast(pa.timestamp("us"), safe=False), "%Y-%m-%dT%H:%M:%S+0000")
        alerts = [f',"alert":{{"signature":"Rule {n}","severity":{n % 3 + 1}}}' for n in range(200)]
        yield lines(
            *('{"timestamp":"', times, '","flow_id":', pa.array(chance.integers(1 << 51, size=count))),
            *(',"event_type":"', batch["eventtype"], '","src_ip":"', batch["srcip"]),
            *('","src_port":', batch["srcport"], ',"dest_ip":"', batch["dstip"]),
            *('","dest_port":', batch["dstport"], ',"proto":"', batch["protocol"]),
            *('","flow":{"pkts":', batch["packets"], ',"bytes":', batch["bytes"]),
            *(',"duration":', pa.array(chance.lognormal(1, 2, count).round(3))),
            *(',"state":"', picked(chance, ["closed", "established", "new"], count), '"}'),
            *(pc.if_else(chance.random(count) < 0.1, picked(chance, alerts, count), ""), "}"),
        )


def as_csv(rows: int, seed: int) -> Iterator[bytes]:
    yield flows.HEADER
    yield from map(flows.as_csv, flows.batches(rows, seed))


def as_access_log(rows: int, seed: int) -> Iterator[bytes]:
    chance = np.random.default_rng(seed)
    words = ["".join(picked(chance, list(LETTERS), 7).to_pylist()) for _ in range(300)]
    paths = pa.array([f"/{one}/{other}" for one in words[:60] for other in words])
    agents = [
        f"Mozilla/5.0 ({system}) Chrome/{n}.0 Safari/537.36" for n in range(99, 130) for system in SYSTEMS
    ]
    for batch in flows.batches(rows, seed):
        count = len(batch)
        times = pc.strftime(batch["timestamp"].cast(pa.timestamp("s"), safe=False), "%d/%b/%Y:%H:%M:%S +0000")
        yield lines(
            *(batch["srcip"], " - - [", times, '] "', picked(chance, ["GET", "GET", "POST", "HEAD"], count)),
            *(" ", picked(chance, paths, count), ' HTTP/1.1" ', picked(chance, [200, 304, 404, 500], count)),
            *(
                " ",
                batch["bytes"],
                ' "',
                picked(chance, ["-", *(f"https://{w}.example/" for w in words)], count),
            ),
            *('" "', picked(chance, agents, count), '"'),
        )
