"""Cleaned sweeps of known channels, made directly so that the estimator is tested alone."""

import numpy as np

from bandsplice.estimators import joint
from bandsplice.estimators.options import Options
from bandsplice.model.bands import Band, Sweep
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.simulation import TgnLink

SPACING_HZ = 312.5e3
HT20 = np.r_[-28:0, 1:29]
HT40 = np.r_[-58:-1, 2:59]
INTEL = np.r_[-28:-1:2, -1, 1:28:2, 28]
HIGH_HZ = 1e6 * np.r_[5180:5321:20, 5500:5701:20, 5745:5826:20]
WIFI_HZ = np.r_[1e6 * np.r_[2412:2463:10, 2437], HIGH_HZ]
OPEN_HZ = 1e6 * np.r_[2412:2463:5, 5180:5241:20, 5745:5826:20]
UNEVEN_HZ = 1e6 * np.array([2410, 2433, 2454, 2481, 2502, 2531, 5200, 5227, 5249, 5270, 5301, 5324])


def rays(*paths):
    """H(f) of (length in metres, gain) pairs."""
    length_m, gain = map(np.array, zip(*paths, strict=True))
    return lambda freq_hz: np.exp(-2j * np.pi * freq_hz[:, None] * length_m / LIGHT_M_S) @ gain


def room(range_m, seed=0, model="C", rays_per_tap=3):
    """H(f) of a TGn room."""
    link = TgnLink(model=model, distance_m=range_m, seed=seed, rays=rays_per_tap)
    delay_s, gain = link.draw(np.random.default_rng(seed))
    return lambda f: np.exp(-2j * np.pi * f[:, None] * delay_s) @ gain[int(f.mean() > 4e9)]


def measure(channel, center_hz, tones=HT20, *, snr_db=30, gain_db=1.0, turns=1, seed=0, **fields):
    """One band per centre, with an unknown delay and gain per packet and phase per band."""
    rng = np.random.default_rng(seed)
    offset_hz = SPACING_HZ * tones
    bands = []
    for each_hz in center_hz:
        phase_rad = rng.uniform(0, 2 * np.pi) * np.array([[1], [-1]])
        phase_rad[1] += 2 * np.pi * rng.integers(turns) / turns
        phase_rad = phase_rad - 2 * np.pi * rng.uniform(-200e-9, 600e-9, (2, 1)) * offset_hz
        noise = rng.normal(size=(2, len(tones), 2)) @ [1, 1j] * 10 ** (-snr_db / 20) / np.sqrt(2)
        both = channel(each_hz + offset_hz) * np.exp(1j * phase_rad) + noise
        both *= 10 ** (rng.normal(0, gain_db, (2, 1)) / 20)
        bands.append(
            Band(
                center_hz=each_hz,
                offset_hz=offset_hz,
                forward=both[0],
                reverse=both[1],
                turns=turns,
                **fields,
            )
        )
    return bands


def estimate(*pairs, max_range_m=15, options=None, **fields):
    sweep = Sweep(
        pairs={(0, index): tuple(bands) for index, bands in enumerate(pairs)},
        spacing_hz=SPACING_HZ,
        **fields,
    )
    return joint.estimate(sweep, Options(max_range_m=max_range_m, **(options or {})))


def error_db(value, truth):
    """What is left after fitting one complex constant."""
    match = abs(np.vdot(truth, value)) ** 2 / np.vdot(truth, truth) / np.vdot(value, value)
    return 10 * np.log10(max(1 - match.real, 1e-15))


def response_error_db(result, channel, shift_m=0.0):
    """At 5 GHz, against the channel moved ``shift_m`` earlier."""
    high = result.response.freq_hz > 4e9
    freq_hz = result.response.freq_hz[high]
    truth = channel(freq_hz) * np.exp(2j * np.pi * freq_hz * shift_m / LIGHT_M_S)
    return error_db(result.response.value[high], truth)
