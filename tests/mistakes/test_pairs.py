"""Every antenna pair is available, the best is the default and is named; sweeps combine."""

from dataclasses import replace

import numpy as np
import pytest

import bandsplice
from bandsplice.batch.files import estimate_file
from bandsplice.batch.sweeps import Recipe
from bandsplice.io.tablefile import write_tables
from bandsplice.present import plots
from command_support import json_lines, run
from corpus_support import FOLDER

QUICK = ("--method", "tonetrack", "--max-range", "7")


@pytest.fixture(scope="module")
def table():
    """A cable whose first receive antenna is 20 dB weaker than its second."""
    [table] = bandsplice.load(FOLDER / "inputs" / "cable.npz")
    noise = np.random.default_rng(0).normal(0, 0.02, (*table.csi.shape, 2)).view(complex)[..., 0]
    weak = 0.1 * table.csi + noise * np.abs(table.csi).mean()
    return replace(table, csi=np.concatenate([weak, table.csi], axis=2))


@pytest.fixture(scope="module")
def path(table, tmp_path_factory):
    one_way = table.rows(~table.reverse)
    sweeps = (replace(one_way, sweep=one_way.sweep + n) for n in range(3))
    write_tables(path := tmp_path_factory.mktemp("pairs") / "table.npz", sweeps)
    return path


@pytest.mark.parametrize("method", ["joint", "tonetrack"])
def test_the_best_pair_is_named_and_another_can_be_chosen(path, method):
    best = next(bandsplice.estimate(path, method=method))
    assert best.pair == (0, 1) and set(best.responses) == {(0, 0), (0, 1)}
    assert "antennas 0-1, the best of 2 pairs" in plots.draw(best).get_suptitle()
    other = next(bandsplice.estimate(path, method=method, pair=(0, 0)))
    assert other.pair == (0, 0) and list(other.responses) == [(0, 0)]


def test_the_commands_name_and_choose_pairs(path, tmp_path):
    assert "in 3 of 3 sweeps: paths are of antennas 0-1" in run("estimate", path, *QUICK).stdout
    rows = json_lines(run("estimate", path, *QUICK, "--pair", "A-A", "--json").stdout)
    assert [row["pair"] for row in rows] == [[0, 0]] * 3
    assert "only: 0-0, 0-1" in run("estimate", path, "--pair", "1-0", status=1).stderr
    run("export", path, *QUICK, "-o", tmp_path / "a.npz")
    saved = np.load(tmp_path / "a.npz")
    for name, antenna in (("ranges", 1), ("responses", 1), ("other_responses", 0)):
        assert set(saved[f"{name}_responder_antenna"]) == {antenna}


def test_combined_sweeps_reach_every_command_and_a_batch_resumes_among_them(path, tmp_path):
    printed = run("estimate", path, *QUICK, "--combine", 2, "--json").stdout
    assert [(row["sweep"], row["combined"]) for row in json_lines(printed)] == [(0, 2), (2, 1)]
    run("export", path, *QUICK, "--combine", 2, "-o", tmp_path / "a.npz")
    assert np.load(tmp_path / "a.npz")["ranges_combined"].tolist() == [2, 1]

    recipe = Recipe.of("tonetrack", (), 7, combine=2)
    (tmp_path / "out.jsonl.mark.part").write_text(printed.splitlines(keepends=True)[0])
    estimate_file(path, tmp_path / "out.jsonl", "mark", recipe)
    assert (tmp_path / "out.jsonl").read_text() == printed
