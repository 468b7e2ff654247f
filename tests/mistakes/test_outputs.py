"""An output replaces only an earlier output of its own kind."""

import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from bandsplice.io.outputkinds import SWEEP_PLOT
from command_support import run
from corpus_support import FOLDER

QUICK = "cable.npz --method tonetrack --max-range 7"
WRITERS = {
    "ranges.csv": f"estimate {QUICK} --csv",
    "sweep.png": f"estimate {QUICK} --plot",
    "paths.csv": f"export {QUICK} --table paths --output",
    "results.npz": f"export {QUICK} --output",
    "results.mat": f"export {QUICK} --output",
    "report.html": f"report {QUICK} --output",
    "plan.toml": "plan fast --output",
    "table.npz": "convert ath9k.mcap --output",
    "pair.json": "calibrate wired.mcap --cable 2 --velocity-factor 1 --output",
}


def write(name, *more, status=0):
    return run(*WRITERS[name].split(), name, *more, status=status)


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """The inputs, one of each output, and files that no command wrote."""
    folder = tmp_path_factory.mktemp("made")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for name in ("cable.npz", "ath9k.mcap"):
            shutil.copy(FOLDER / "inputs" / name, name)
        run(
            *[
                "simulate",
                "-o",
                "wired.mcap",
                "--scene",
                "cable",
                "--distance",
                "2",
                "--sweeps",
                "3",
            ]
        )
        run("init")
        for name in WRITERS:
            write(name)
        np.savez("resaved.npz", **np.load("table.npz"))
        Figure().savefig("mine.png")
        Path("anchors.csv").write_text("name,x,y\na,1,2\n")
        Path("edited.toml").write_text(Path("plan.toml").read_text().replace("= 1", "=  1"))
        Path("log.dat").write_bytes(bytes(range(256)))
    return folder


@pytest.fixture(autouse=True)
def here(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "here"))


@pytest.mark.parametrize("name", WRITERS)
def test_only_its_own_kind_is_replaced(made, name):
    write(name)
    for other in (path for path in made.iterdir() if path.stem != Path(name).stem):
        # Under the output's own name, only the content can tell.
        shutil.copy(other, name)
        assert "give --overwrite" in write(name, status=1).stderr, other.name
        assert Path(name).read_bytes() == other.read_bytes()


@pytest.mark.parametrize("name", ["ranges.csv", "plan.toml", "table.npz"])
def test_overwrite_replaces_any_file(name):
    shutil.copy("log.dat", name)
    write(name, "--overwrite")
    assert Path(name).read_bytes() != Path("log.dat").read_bytes()


def test_not_even_overwrite_replaces_an_input():
    refusal = run("estimate", "cable.npz", "--csv", "cable.npz", "--overwrite", status=1)
    assert "also an input" in refusal.stderr


def test_each_replaced_calibration_is_kept_and_is_not_taken_for_a_current_one():
    first = Path("pair.json").read_text().replace("target", "earlier")
    Path("pair.json").write_text(first)
    assert "kept as pair.json.1.bak" in write("pair.json").stderr
    write("pair.json")
    assert Path("pair.json.1.bak").read_text() == first and Path("pair.json.2.bak").exists()
    run("estimate", "wired.mcap", "--calibration", ".", "--method", "chronos")


@pytest.mark.parametrize("suffix", [".png", ".pdf", ".svg"])
def test_a_plot_from_the_first_release_is_known(suffix):
    Figure(figsize=(11, 8)).savefig(path := Path("old" + suffix), dpi=130)
    assert SWEEP_PLOT.of(path)
    Figure().savefig(path)
    assert not SWEEP_PLOT.of(path)


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_names_the_file_and_keeps_the_old_one(name):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50, limits[1]))
    try:
        message = write(name, status=1).stderr
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert f"{name}: File too large" in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="this system has no /dev/full")
def test_a_full_standard_output_is_not_blamed_on_a_file():
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "bandsplice", *WRITERS["ranges.csv"].split(), "new.csv"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 1
    assert done.stderr.endswith("Error: standard output: No space left on device\n")
