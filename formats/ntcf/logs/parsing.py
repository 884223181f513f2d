"""Parses the blocks of a log on all cores, with the result that one parser would give, block after block.

A block is parsed ahead by a fork of the parser, on the bet that the blocks before it will leave the parser's
state as it is. They nearly always do. Where they do not, the block is parsed again in its turn.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from formats.ntcf.logs.fields import MAX_CELLS, Fields, Parser
from formats.ntcf.logs.lines import NO_BLOCK, NO_LINES, Block
from formats.ntcf.logs.report import Deferred, LogError, Report
from formats.ntcf.parallel import in_order

Prepare = Callable[[Fields], Fields]
"""More work on a batch that any thread can do."""


@dataclass(frozen=True)
class _Job:
    block: Block
    findings: Deferred
    """What was found as the block was read."""
    error: Exception | None = None


class _Attempt:
    """A block, parsed as far as bounded memory allows."""

    def __init__(self, parser: Parser, job: _Job, prepare: Prepare) -> None:
        self.job, self.findings, self.assumed = job, Deferred(), parser.states()
        self.parser = parser.fork(self.findings)
        self._done: list[Fields] = []
        self._error: LogError | None = None
        try:
            self._rest = map(prepare, self.parser.read(job.block) if job.block else ())
            cells = 0
            while cells <= MAX_CELLS // 2 and (fields := next(self._rest, None)) is not None:
                self._done.append(fields)
                cells += len(fields) * len(fields.columns)
        except LogError as error:
            self._error = error

    def fields(self, report: Report) -> Iterator[Fields]:
        for fields in itertools.chain(self._done, () if self._error else self._rest):
            self.findings.hand_over(report)
            yield fields
        self.findings.hand_over(report)
        if self._error:
            raise self._error


def parsed(
    parser: Parser,
    blocks: Iterator[Block],
    findings: Deferred,
    report: Report,
    prepare: Prepare,
    *,
    is_live: bool,
) -> Iterator[Fields]:
    """Empty fields end each block, so that the caller keeps control while a pipe is quiet.

    `blocks` reports to `findings`. A live pipe is not read ahead, since what was read must not be lost.
    """

    def attempt(job: _Job) -> _Attempt:
        return _Attempt(parser, job, prepare)

    jobs = _jobs(blocks, findings)
    first = map(attempt, itertools.islice(jobs, 1))  # it settles most of the state
    for early in itertools.chain(first, (map if is_live else in_order)(attempt, jobs)):
        done = early if early.assumed == parser.states() else attempt(early.job)
        done.job.findings.hand_over(report)
        if done.job.error:
            raise done.job.error
        yield from done.fields(report)
        parser = done.parser
        yield Fields(parser.log, NO_LINES.numbers)
    yield from map(prepare, parser.fork(report).finish())


def _jobs(blocks: Iterator[Block], findings: Deferred) -> Iterator[_Job]:
    def job(block: Block, error: Exception | None = None) -> _Job:
        findings.hand_over(own := Deferred())
        return _Job(block, own, error)

    try:
        yield from map(job, blocks)
    except (LogError, OSError) as error:
        yield job(NO_BLOCK, error)
    else:
        yield job(NO_BLOCK)
