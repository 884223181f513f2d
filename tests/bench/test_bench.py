"""What the benchmark's figures rest on. `scripts/bench --quick` runs the whole of it."""

import csv
import io
import json

import pytest

from bench import content, flows, real_tree, report
from bench.data import MIB, REAL, Data
from bench.programs import Failed, shell
from bench.rows import ROWS, searches
from bench.trial import Trial, in_turn
from tests.programs import run

ROW = {row.name: row for row in ROWS}


@pytest.fixture
def data(tmp_path):
    return Data(tmp_path, 0.01)


@pytest.mark.slow
def test_text_depends_on_its_seed_alone():
    first, again, other = (b"".join(content.log_text(10_000, seed)) for seed in (1, 1, 2))
    assert first == again != other
    assert len(first) == 10_000


def test_flows_are_the_same_in_both_kinds_of_text():
    (batch,) = flows.batches(2000, seed=1)
    objects = [json.loads(line) for line in flows.as_json_lines(batch).splitlines()]
    rows = list(csv.reader(io.StringIO(flows.as_csv(batch).decode())))
    assert rows == [["" if value is None else str(value) for value in one.values()] for one in objects]
    assert [one["country"] for one in objects] == batch["country"].to_pylist()


def test_one_wrong_byte_fails_the_run(data, tmp_path):
    run("xz", "--version")
    sides = dict.fromkeys(["first", "second"], (ROW["slz-one"].theirs, data))
    assert len(in_turn("slz-one", sides, 1, tmp_path)) == 1
    data.log().write_bytes(b"!" + data.log().read_bytes()[1:])
    with pytest.raises(Failed, match="slz-one, first: wrong result"):
        in_turn("slz-one", sides, 1, tmp_path)


def test_a_failure_early_in_a_pipeline_fails_the_run():
    with pytest.raises(Failed, match="exited with 1"):
        shell("false | cat")


def test_the_sides_take_turns_to_go_first_and_keep_their_places(data, tmp_path):
    order = []

    def side(seconds):
        def measure(trial):
            order.append(seconds)
            trial.seconds = seconds

        return measure, data

    pairs = in_turn("row", {"ours": side(1), "theirs": side(2)}, 2, tmp_path)
    assert order == [1, 2, 2, 1]
    assert [(ours.seconds, theirs.seconds) for ours, theirs in pairs] == [(1, 2), (1, 2)]


@pytest.mark.parametrize(
    ("peer_times", "ending"),
    [
        ([1, 8, 1.8], "| 0.90 (0.50 to 4.00), **slower** |"),
        ([2, 2, 8], "| 1.00 (1.00 to 4.00) |"),
        ([1, 3, 3], "| 1.50 (0.50 to 1.50) |"),
    ],
)
def test_the_median_of_the_peers_time_over_ours_decides(data, peer_times, ending):
    pairs = [(Trial(data, None, 2), Trial(data, None, seconds)) for seconds in peer_times]
    assert report.comparison([(ROW["safe-read"], pairs)], data).endswith(ending)


def test_the_highest_memory_of_any_run_decides(data):
    pairs = [(Trial(data, None, 1, 0.3, 0.6, peak * MIB), Trial(data, None, 1)) for peak in (100, 401, 100)]
    table = report.costs([(ROW["safe-read"], pairs)], data)
    assert table.endswith("| 0.30 s | 0.60 s | 401 MiB, **missed** |  |")


def test_the_real_tree_is_deep_and_has_the_files_asked_for(data):
    shape = real_tree.shape_of(data.tree(REAL))
    assert shape.files == 120 and shape.depth > 3


@pytest.mark.parametrize("walk", [searches.find, searches.grep])
def test_a_walk_that_sees_other_files_fails_the_run(data, tmp_path, walk):
    for folder, text in (("one", "ERROR a\n"), ("other", "ERROR abc\n")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a log").write_text(text)
    walk(Trial(data, None), tmp_path / "one", tmp_path / "one")
    with pytest.raises(Failed, match="wrong result"):
        walk(Trial(data, None), tmp_path / "one", tmp_path / "other")
