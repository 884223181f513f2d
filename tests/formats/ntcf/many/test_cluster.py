"""A real `dask.distributed` cluster of processes on loopback."""

import os
import signal
import threading

import distributed
import pytest

from bench.link import Link
from formats import ntcf
from formats.ntcf.many import cluster, runs
from sixfs.cli.main import run as main
from tests import servers
from tests.formats.ntcf import forging
from tests.formats.ntcf.many import days
from tests.formats.ntcf.samples import FLOWS, SAMPLES

pytestmark = pytest.mark.slow

QUESTIONS = [
    "--count --where srcip=10.0.0.1",
    "--top srcip",
    "--top srcip --sum bytes",
    "--top _file --avg bytes --where bytes>1.5",
    "--top srcip --distinct bytes --format jsonl",
    "--timeline hour --max srcip",
    "--where bytes>3 --columns bytes,_file --typed --format jsonl",
    "--format html",
]


@pytest.fixture(scope="module")
def client(moto, tmp_path_factory):
    places = {"host": servers.HOST, "dashboard_address": f"{servers.HOST}:0"}
    options = {"env": servers.s3_settings(moto[0]), "local_directory": tmp_path_factory.mktemp("dask")}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **places, **options) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def files():
    """On the last day, a size has a fraction, so that column is text."""
    rows = days.segment(days.rows_of(9))
    odd = forging.table(days.TYPES | {"bytes": "string"}, [*rows[:2], [b"0.5"] * 6])
    return {f"{number}.ntcf": days.day(number) for number in range(9)} | {"9.ntcf": odd}


@pytest.fixture
def folder(tmp_path):
    for name, data in files().items():
        (tmp_path / name).write_bytes(data)
    return tmp_path


@pytest.fixture
def query(capfdbinary):
    def query(place, question, *more, code=0):
        assert main(["query", str(place), *question.split(), *more]) == code
        output, error = capfdbinary.readouterr()
        return error.decode() if code else output

    return query


def tasks_done(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_a_cluster_gives_the_answers_of_one_machine_over_a_disk_and_over_s3(client, folder, bucket, query):
    on_cluster = "--scheduler", client.scheduler.address
    for name, data in files().items():
        bucket.put(name, data)
    for question in QUESTIONS:
        before, expected = tasks_done(client), query(folder, question)
        assert query(folder, question, *on_cluster) == expected != b""
        assert tasks_done(client) > before
    for question in QUESTIONS[2:4]:
        assert query(bucket.url, question, *on_cluster) == query(folder, question)


def test_a_result_may_take_over_a_second_to_arrive(client, folder, query):
    with Link(int(client.scheduler.address.rpartition(":")[2]), round_trip=1.2) as link:
        slow = "--scheduler", f"tcp://{servers.HOST}:{link.port}"
        assert query(folder / "1.ntcf", "--top srcip", *slow) == query(folder / "1.ntcf", "--top srcip")


def test_only_partial_sums_come_back_and_days_that_are_ruled_out_are_not_sent(
    client, tmp_path, query, monkeypatch
):
    for number in range(4):
        (tmp_path / f"{number}.ntcf").write_bytes(days.day(number, 5000))
    results, fetch = [], cluster.Cluster._result
    monkeypatch.setattr(cluster.Cluster, "_result", lambda *call: results.append(fetch(*call)) or results[-1])
    query(
        tmp_path,
        "--top srcip --sum bytes --where timestamp>2024-06-02",
        "--scheduler",
        client.scheduler.address,
    )
    assert list(map(len, results)) == [3, 3]


def test_a_damaged_file_fails_by_name_on_a_worker_too(client, folder, query):
    data = days.day(3)
    (folder / "3.ntcf").write_bytes(data[:60] + b"?" + data[61:])
    error = query(folder, "--top timestamp", "--scheduler", client.scheduler.address, code=4)
    assert error == f"sixfs: {folder}/3.ntcf: segment 0, column timestamp: the chunk fails its checksum\n"


def test_a_frame_has_a_partition_for_each_run_and_reads_only_the_columns_that_are_used(
    client, tmp_path, monkeypatch
):
    monkeypatch.setattr(runs, "RUN_ROWS", 2000)
    (path := tmp_path / "flows.ntcf").write_bytes(FLOWS.data[:99] + b"?" + FLOWS.data[100:])  # in a timestamp
    frame = ntcf.open_all(path).where("dstport=22").to_dask()
    sums = frame.groupby("protocol")["bytes"].sum().compute(scheduler=client)
    ssh = [row for row in FLOWS.rows if row["dstport"] == 22]
    assert frame.npartitions == 2 and sums.sum() == sum(row["bytes"] for row in ssh)
    assert frame["country"].isna().sum().compute(scheduler=client) == sum(
        row["country"] is None for row in ssh
    )
    assert len(ntcf.open_all(SAMPLES["empty"].path).to_dask().compute(scheduler=client).columns) == 11


def test_a_frame_reads_from_s3_and_can_have_text_as_numbers(client, bucket):
    for name, data in files().items():
        bucket.put(name, data)
    frame = ntcf.open_all(bucket.url).to_dask(["_file", "bytes"], typed=True)
    expected = sum(size for number in range(9) for _, _, size in days.rows_of(number)) + 3
    assert frame["bytes"].sum().compute(scheduler=client) == expected


def test_the_answer_is_the_same_when_a_worker_is_killed_in_the_middle_of_its_part(client, web, folder, query):
    for name, data in files().items():
        web.put(name, data)
    pids, killed = list(client.run(os.getpid).values()), threading.Event()

    def faults():
        """Once the footers are read, the next request is a worker's, and both are killed before its reply."""
        while not any(client.processing().values()):
            yield None
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        killed.set()
        yield "cut"

    web.proxy.faults = faults()
    assert query(web.url, QUESTIONS[2], "--scheduler", client.scheduler.address) == query(
        folder, QUESTIONS[2]
    )
    assert killed.is_set()
    client.wait_for_workers(2)


def test_a_scheduler_that_is_not_there_or_has_no_worker_is_an_error(folder, query, monkeypatch):
    monkeypatch.setattr(cluster, "CONNECTING", 1)
    monkeypatch.setattr(cluster, "WITHOUT_WORKERS", 0)
    nowhere = f"tcp://{servers.HOST}:{servers.free_port()}"
    assert "no Dask scheduler answered" in query(folder, "--top srcip", "--scheduler", nowhere, code=1)
    monkeypatch.setattr(cluster, "CONNECTING", 30)
    with distributed.LocalCluster(
        n_workers=0, host=servers.HOST, dashboard_address=f"{servers.HOST}:0"
    ) as empty:
        assert "no worker" in query(folder, "--top srcip", "--scheduler", empty.scheduler_address, code=1)
