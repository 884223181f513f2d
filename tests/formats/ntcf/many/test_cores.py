import os
import signal

import pytest

from formats import Damaged, ntcf
from formats.ntcf.many import cores
from formats.ntcf.query.selection import Selection
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import whole
from tests.mount.mounted import eventually


@pytest.fixture
def spare(monkeypatch):
    """Its one process is ready, and keeps a list of what it has returned."""
    monkeypatch.setattr(cores, "PROCESSES", 1)
    monkeypatch.setattr(cores, "SLOW_SEGMENT", 0)
    monkeypatch.setattr(cores, "RUN_SEGMENTS", 3)
    spare = cores.SpareCores()
    spare.start()
    (spare.process,) = spare._idle
    eventually(spare.process.is_ready, within=60)
    spare.results, ask = [], spare.process.result_of
    spare.process.result_of = lambda task: spare.results.append(ask(task)) or spare.results[-1]
    yield spare
    for process in spare._idle:
        process._connection.close()
        assert process._child.wait(60) in (0, -signal.SIGKILL)


@pytest.fixture
def folder(tmp_path):
    for number in range(40):
        (tmp_path / f"{number}.ntcf").write_bytes(days.day(number, 60))
    return tmp_path


def on(spare, folder):
    return ntcf.View(Selection(ntcf.open_all(folder)._selection.store, workers=spare))


@pytest.mark.slow
@pytest.mark.parametrize("filter", ["srcip=10.0.0.1", "bytes>=0", "bytes in (5, 30005)"])
def test_the_answers_are_those_of_one_process(spare, folder, filter, monkeypatch):
    monkeypatch.setattr(cores, "MANY_SEGMENTS", 1)
    monkeypatch.setattr(cores, "RUN_SEGMENTS", 1)
    shared, alone = on(spare, folder).where(f"{filter} or bytes=39001"), ntcf.open_all(folder)
    alone = alone.where(f"{filter} or bytes=39001")
    assert whole(shared.text()) == whole(alone.text())
    assert (
        shared.totals("sum", "bytes", by="srcip").read_all()
        == alone.totals("sum", "bytes", by="srcip").read_all()
    )
    assert spare.results and not [result for result in spare.results if isinstance(result, Exception)]


def test_what_a_process_had_when_it_died_is_done_again(spare, folder):
    ask = spare.process.result_of
    spare.process.result_of = lambda task: os.kill(spare.process._child.pid, signal.SIGKILL) or ask(task)
    assert whole(on(spare, folder).text()) == whole(ntcf.open_all(folder).text())
    assert isinstance(spare.results[0], Exception)


def test_damage_is_an_error_whichever_process_meets_it(spare, folder):
    data = days.day(3, 60)
    (folder / "3.ntcf").write_bytes(data[:60] + b"?" + data[61:])
    with pytest.raises(Damaged, match=r"3\.ntcf: segment 0"):
        on(spare, folder).text()
    assert isinstance(spare.results[0], Damaged)
