import numpy as np
import pytest

from bandsplice.io.tablefile import write_tables
from command_support import csv_rows, json_lines, run
from following_support import START_S, dwell, walked_m


@pytest.fixture
def table(tmp_path):
    write_tables(tmp_path / "walk.npz", dwell(span_s=(0, 2), echo_power=0.3).sweeps())
    return tmp_path / "walk.npz"


def test_follow_prints_saves_and_scores_its_rows(table, tmp_path):
    truth, saved = tmp_path / "truth.csv", tmp_path / "rows.csv"
    lines = [f"{START_S + t},{4 + 0.7 * walked_m(t)}" for t in np.arange(-0.1, 2.2, 0.05)]
    truth.write_text("\n".join(["time_s,range_m", *lines]))
    rows = json_lines(run("follow", table, "--json", "--truth", truth, "--csv", saved).stdout)
    assert len(rows) == len(csv_rows(saved)) == 50
    assert rows[-1]["moved_m"] == pytest.approx(0.7 * walked_m(1.96), abs=0.04)
    assert max(abs(row["moved_error_m"]) for row in rows) < 0.04
    assert (rows[-1]["range_m"], rows[-1]["error_m"], rows[-1]["reliable"]) == (None, None, True)
    assert run("follow", table).stdout.split()[:4] == ["time", "(s)", "moved", "(m)"]


def test_one_channel_with_no_sweep_is_still_exported_as_responses(table, tmp_path):
    run("export", table, "--method", "splicer", "--output", tmp_path / "out.npz")
    assert set(np.load(tmp_path / "out.npz")["ranges_method"]) == {"splicer"}


def test_sweeps_alone_cannot_be_followed(tmp_path):
    run("simulate", "--output", tmp_path / "rest.npz", "--sweeps", 1)
    result = run("follow", tmp_path / "rest.npz", "--method", "chronos", status=1)
    assert "holds only sweeps" in result.stderr
