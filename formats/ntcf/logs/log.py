"""One log, from its stream to its fields."""

import itertools
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field
from typing import BinaryIO

from formats.ntcf.logs import signatures, streams
from formats.ntcf.logs.dates import DateJoiner
from formats.ntcf.logs.fields import Fields, Parser
from formats.ntcf.logs.kinds import detection, json_documents, syslog
from formats.ntcf.logs.kinds.detection import Clues
from formats.ntcf.logs.kinds.json_lines import JsonParser
from formats.ntcf.logs.lines import NO_LINES, Block, LineReader
from formats.ntcf.logs.parsing import Prepare, parsed
from formats.ntcf.logs.report import Deferred, LogError, Report
from formats.source import Progress

START_SIZE = 1 << 20
"""So much of a log tells whether it is a JSON document."""


@dataclass
class Log:
    name: str
    clues: Clues
    report: Report
    prepare: Prepare
    name_kind: Callable[[str], object]
    """Is told what the log turns out to be."""
    _findings: Deferred = field(default_factory=Deferred)

    def fields(
        self, stream: BinaryIO, progress: Progress, patience: float | None
    ) -> Generator[Fields, None, None]:
        """With `patience`, something is yielded at least that often, even if it is empty."""
        if _is_parquet(stream):
            from formats.ntcf.logs.kinds import parquet  # it takes a while to import

            self.name_kind(parquet.KIND)
            yield from map(self.prepare, parquet.read(self.name, stream, progress))
            return
        is_live = patience is not None and not stream.seekable()
        stored = streams.read_blocks(stream, progress, patience)
        while (first := next(stored, None)) == b"":
            yield Fields(self.name, NO_LINES.numbers)
        blocks, parser = self._blocks(itertools.chain([first or b""], stored), is_live)

        seen, sample = list[Block](), NO_LINES
        for block in blocks:
            sample += detection.sample_of(block)
            seen = [*seen, block] if sample else []
            if sample and (is_live or sum(len(one.data) for one in seen) >= detection.SAMPLE_SIZE):
                break
            yield Fields(self.name, NO_LINES.numbers)
        if not sample:
            self._findings.hand_over(self.report)
            return
        try:
            parser = parser or detection.parser_for(self.name, sample, self.clues, self.report)
        except LogError:
            self._findings.hand_over(self.report)  # a line that was left out may be the cause
            raise
        self.name_kind(parser.kind)
        blocks = itertools.chain(seen, blocks)
        if isinstance(parser, syslog.SyslogParser) and not is_live:
            blocks = syslog.whole_entries(blocks)
        parser = DateJoiner(parser, sample)
        yield from parsed(parser, blocks, self._findings, self.report, self.prepare, is_live=is_live)

    def _blocks(self, stored: Iterator[bytes], is_live: bool) -> tuple[Iterator[Block], Parser | None]:
        """The lines, or else the records of JSON documents, with the parser for those."""
        text, encoding = streams.decoded(self.name, stored, self.clues.encoding, is_live=is_live)
        start = streams.Start(text, START_SIZE, is_live=is_live)
        if self.clues.encoding is None and signatures.is_binary(start.data):
            raise LogError(self.name, "is binary data, and no kind of log that sixfs knows")
        reader = LineReader(self.name, encoding, self._findings)
        is_free = self.clues.columns is None and self.clues.log_format is None
        path = json_documents.find_records(start.data, is_all=start.is_all) if is_free else None
        if path is None:
            return map(reader.checked, reader.cut(start.blocks)), None
        parser = JsonParser(self.name, self.report)
        parser.kind = f"the JSON list {'.'.join(path)}" if path else "JSON"
        records = json_documents.records(self.name, start.blocks, path, self._findings)
        return map(reader.checked, records), parser


def _is_parquet(stream: BinaryIO) -> bool:
    if not stream.seekable() or stream.tell():
        return False
    start = stream.read(8)
    stream.seek(0)
    return bool(signatures.PARQUET.match(start))
