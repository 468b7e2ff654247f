import numpy as np
import pytest

from bandsplice.estimators.joint import range_bound_m
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.model.result import Path
from bandsplice_capture.errors import InputError
from joint_support import HT20, SPACING_HZ, UNEVEN_HZ, estimate, measure, rays

PATHS = ((7.3, 0.8), (9.1, 0.4j))
AS_PATHS = [Path(length_m / LIGHT_M_S, gain) for length_m, gain in PATHS]


def test_one_path_matches_the_closed_form():
    # Only the centres' phases tell the delay: each is known to noise^2 / (4 tones gain^2).
    lever = 2 * np.pi * (UNEVEN_HZ - UNEVEN_HZ.mean())
    expected_m = LIGHT_M_S * 0.1 / (0.5 * np.sqrt(4 * len(HT20) * lever @ lever))
    bound_m = range_bound_m([Path(20e-9, 0.5)], UNEVEN_HZ, HT20, 0.1)
    assert bound_m == pytest.approx(expected_m, rel=1e-3)


@pytest.mark.parametrize("exact_gain", [True, False])
def test_the_bound_matches_a_numerical_fisher_matrix(exact_gain):
    bands, offset_hz = len(UNEVEN_HZ), SPACING_HZ * HT20
    freq_hz = (UNEVEN_HZ[:, None] + offset_hz).ravel()

    def mean(x):
        channel = rays(*zip(x[:2], x[2:4] + 1j * x[4:6], strict=True))(freq_hz)
        phase, *own = x[6:].reshape(-1, bands, 1)
        log_gain = 0 if exact_gain else np.array(own[2:])
        turn = np.array([phase, -phase]) + np.array(own[:2]) * offset_hz / 1e7
        return (channel.reshape(bands, -1) * np.exp(1j * turn + log_gain)).ravel()

    x = np.r_[7.3, 9.1, 0.8, 0, 0, 0.4, np.zeros(bands * (3 if exact_gain else 5))]
    jacobian = np.array([mean(x + step) - mean(x - step) for step in 1e-7 * np.eye(len(x))]) / 2e-7
    fisher = 2 * (jacobian.conj() @ jacobian.T).real / 0.1**2
    expected_m = np.sqrt(np.linalg.pinv(fisher, rcond=1e-13)[0, 0])
    bound_m = range_bound_m(AS_PATHS, UNEVEN_HZ, HT20, 0.1, exact_gain=exact_gain)
    assert bound_m == pytest.approx(expected_m, rel=0.01)


def test_the_estimator_reaches_the_bound():
    sweeps = (measure(rays(*PATHS), UNEVEN_HZ, snr_db=20, gain_db=0, seed=s) for s in range(50))
    error_m = [estimate(bands, exact_gain=True).range_m - 7.3 for bands in sweeps]
    bound_m = range_bound_m(AS_PATHS, UNEVEN_HZ, HT20, 0.1)
    assert np.sqrt(np.mean(np.square(error_m))) == pytest.approx(bound_m, rel=0.3)


def test_a_bound_without_tone_0_cannot_send_it_back():
    with pytest.raises(InputError, match="no tone 0"):
        range_bound_m(AS_PATHS, UNEVEN_HZ, HT20, 0.1, center_tone_back=True)
