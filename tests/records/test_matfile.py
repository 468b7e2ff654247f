import io
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from bandsplice.io.matfile import mat_variables, read_mat, values
from bandsplice_capture.errors import InputError
from matfile_support import save_level5, save_v73

CSI = (np.arange(24) * (1 - 2j)).reshape(2, 3, 4)
VARIABLES = {
    "csi": CSI,
    "flags": np.array([True, False]),
    "name": "Su\u00eb",
    "log": [{"rate": 1.0, "csi": CSI}, {"rate": 2.0, "csi": 2 * CSI}],
}
savers = pytest.mark.parametrize(
    "save", [save_level5, partial(save_level5, packed=False), save_v73], ids=["v7", "v6", "v7.3"]
)


@savers
def test_each_layout_gives_the_same_values(tmp_path, save):
    save(path := tmp_path / "a.mat", VARIABLES)
    assert mat_variables(path) == {
        "csi": "double",
        "flags": "logical",
        "name": "char",
        "log": "cell",
    }
    found = read_mat(path)
    assert np.array_equal(found["csi"], CSI) and found["name"] == VARIABLES["name"]
    assert found["flags"].tolist() == [[True, False]] and found["flags"].dtype == bool
    assert [record["rate"].tolist() for record in found["log"]] == [[[1]], [[2]]]
    assert np.array_equal(found["log"][1]["csi"], 2 * CSI)
    assert list(read_mat(path, ["name"])) == ["name"]


@pytest.mark.parametrize("name", ["3dmatrix_7.4_GLNX86", "complex_6.1_SOL2", "hdf5_7.4_GLNX86"])
def test_files_that_matlab_itself_wrote(name):
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy was installed without its samples")
    [value] = read_mat(folder / f"test{name}.mat").values()
    angle = np.pi / 4 * np.arange(9)[None]
    cube = np.arange(1, 25).reshape((2, 3, 4), order="F")
    assert value == pytest.approx({"3": cube, "c": np.exp(1j * angle), "h": angle}[name[0]])


def test_a_file_that_unpacks_beyond_the_limits_is_refused(tmp_path, monkeypatch):
    save_level5(path := tmp_path / "a.mat", VARIABLES)
    for limit, most, cause in (("BYTES", 300, "bytes"), ("DEPTH", 0, "nest"), ("ARRAYS", 5, "arr")):
        with monkeypatch.context() as patch, pytest.raises(InputError, match=cause):
            patch.setattr(values, f"MAX_{limit}", most)
            read_mat(path)


def test_a_cell_that_holds_itself_is_refused_and_no_link_is_followed(tmp_path):
    save_v73(other := tmp_path / "other.mat", {"secret": 1.0})
    save_v73(path := tmp_path / "a.mat", {"log": [1.0]})
    with h5py.File(path, "r+") as file:
        file["log"][0, 0] = file["log"].ref
        file["linked"] = h5py.ExternalLink(other, "secret")
    assert list(mat_variables(path)) == ["log"]
    with pytest.raises(InputError, match="nesting"):
        read_mat(path)


@pytest.mark.parametrize("packed", [False, True])
@given(place=st.floats(0, 1), junk=st.binary(min_size=1, max_size=4), cut=st.booleans())
def test_damage_gives_values_or_one_error(tmp_path, packed, place, junk, cut):
    save_level5(path := tmp_path / "a.mat", VARIABLES, packed)
    data = path.read_bytes()
    at = 128 + int(place * (len(data) - 129))
    path.write_bytes(data[:at] if cut else data[:at] + junk + data[at + len(junk) :])
    with suppress(InputError):
        assert len(read_mat(path)) <= len(VARIABLES) + 1


def test_version_73_is_refused_if_huge_cut_off_or_fatal_to_its_reader(tmp_path, monkeypatch):
    save_v73(path := tmp_path / "a.mat", VARIABLES)
    with h5py.File(path, "r+") as file:
        file.create_dataset("huge", (1 << 20, 1 << 20), float, chunks=(8, 8))
    with pytest.raises(InputError, match="unpacks to more than"):
        read_mat(io.BytesIO(path.read_bytes()))
    with pytest.raises(InputError, match="damaged or cut off"):
        read_mat(io.BytesIO(path.read_bytes()[:2000]))
    (crasher := tmp_path / "crasher").write_text("#!/bin/sh\nkill -KILL $$\n")
    crasher.chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(crasher))
    with pytest.raises(InputError, match="crashed or hung"):
        read_mat(path)
