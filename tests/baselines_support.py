"""Sweeps built straight from the model of `Band`, so that a test chooses every path."""

import numpy as np

from bandsplice.io.profiles import load_profile
from bandsplice.model.bands import Band, Sweep
from bandsplice.model.constants import LIGHT_M_S

SPACING_HZ = 312.5e3
HT20 = np.r_[-28:0, 1:29]
INTEL = np.array(load_profile("intel5300").widths["20"].subcarrier)
INTEL_HT40 = np.array(load_profile("intel5300").widths["40"].subcarrier)
UNEVEN_MHZ = (5010, 5037, 5058, 5088, 5108, 5133, 5154, 5180, 5203, 5229)
OVERLAPPING_MHZ = (5000, 5005, 5012, 5019, 5025, 5033, 5040, 5046, 5055, 5061, 5070)
THREE_PATHS = {7.3: 1.0, 38.0: 0.3j, 71.0: -0.2}


def response(paths, freq_hz):
    """``paths`` maps length in metres to gain."""
    delay_s = np.array(list(paths)) / LIGHT_M_S
    return np.exp(-2j * np.pi * np.outer(freq_hz, delay_s)) @ np.array(list(paths.values()))


def make_bands(
    paths=THREE_PATHS,
    centers_mhz=UNEVEN_MHZ,
    tones=HT20,
    noise=0.02,
    turns=1,
    seed=0,
    speed_m_s=0,
    spacing_hz=SPACING_HZ,
):
    rng = np.random.default_rng(seed)
    offset_hz = tones * spacing_hz
    bands = []
    for n, mhz in enumerate(centers_mhz):
        time_s = 0.01 * (n - (len(centers_mhz) - 1) / 2)
        moved = {length + speed_m_s * time_s: gain for length, gain in paths.items()}
        phase = rng.uniform(0, 2 * np.pi)
        phase = np.array([[phase], [2 * np.pi * rng.integers(turns) / turns - phase]])
        phase = phase - 2 * np.pi * rng.uniform(0, 250e-9, (2, 1)) * offset_hz
        csi = response(moved, 1e6 * mhz + offset_hz) * np.exp(1j * phase)
        csi += noise * (rng.normal(size=csi.shape) + 1j * rng.normal(size=csi.shape)) / 2**0.5
        bands.append(
            Band(
                center_hz=1e6 * mhz,
                offset_hz=offset_hz,
                forward=csi[0],
                reverse=csi[1],
                turns=turns,
                time_s=time_s,
            )
        )
    return tuple(bands)


def sweep_of(*pairs, spacing_hz=SPACING_HZ, **fields):
    numbered = {(0, n): tuple(bands) for n, bands in enumerate(pairs)}
    return Sweep(pairs=numbered, spacing_hz=spacing_hz, **fields)


def error_db(value, truth):
    """After fitting one complex constant."""
    match = abs(np.vdot(value, truth)) ** 2 / (np.vdot(value, value) * np.vdot(truth, truth)).real
    return 10 * np.log10(1 - match)
