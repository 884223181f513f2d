import itertools
import threading
import time

import pytest

from formats.ntcf import parallel

both = pytest.mark.parametrize("in_order", [parallel.in_order, parallel.in_order_if_slow])


@pytest.fixture(autouse=True)
def two_threads(monkeypatch):
    monkeypatch.setattr(parallel, "THREADS", 2)


def slow(number):
    end = time.thread_time() + (0.01 if number % 2 == 0 else 0.002)
    while time.thread_time() < end:
        pass
    return number, threading.get_ident()


@both
def test_slow_jobs_go_to_other_threads_and_come_back_in_order(in_order):
    numbers, threads = zip(*in_order(slow, range(9)), strict=True)
    assert numbers == tuple(range(9))
    assert threading.get_ident() not in threads[1:]


@both
def test_only_a_few_jobs_run_ahead_of_the_reader(in_order):
    jobs = itertools.count()
    assert len(list(itertools.islice(in_order(slow, jobs), 5))) == 5
    assert next(jobs) <= 5 + parallel.THREADS


def test_short_jobs_stay_on_the_callers_thread(monkeypatch):
    monkeypatch.setattr(parallel, "SHORT_JOB", 60)
    assert {thread for _, thread in parallel.in_order_if_slow(slow, range(4))} == {threading.get_ident()}
