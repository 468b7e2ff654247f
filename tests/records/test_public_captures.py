"""Other people's recordings, against the counts of an independent decoder."""

import numpy as np
import pytest

from bandsplice.io.describe import describe
from bandsplice.io.logs import log_tables, two_way_tables
from bandsplice.model.table import concatenate
from bandsplice_capture.channels import Channel

# Packets with CSI, other records and cut-off bytes.
COUNTS = {
    "atheros/be_2x2_ch11": (1039, 2, 0),
    "atheros/be_flag_1x2_ch11": (444, 1, 0),
    "atheros/be_flag_3x2_ch11": (16, 0, 0),
    "atheros/le_3x2_ch6": (401, 0, 0),
    "atheros/le_flag_ht40": (27, 758, 28),
    "atheros/le_ht40_mostly_empty": (13, 768, 33),
    "atheros/le_ht40_orig": (23, 827, 2),
    "atheros/le_ht40_router": (253, 0, 105),
    "atheros/sweep_5200": (89, 0, 0),
    "atheros/sweep_5220": (92, 0, 0),
    "atheros/sweep_5240": (86, 0, 0),
    "atheros/sweep_5745": (86, 0, 0),
    "atheros/sweep_5765": (91, 0, 0),
    "atheros/sweep_5785": (90, 0, 0),
    "atheros/sweep_5805": (97, 0, 0),
    "atheros/sweep_5825": (113, 0, 0),
    "atheros/sweep_other_5220": (92, 0, 0),
    "atheros/sweep_other_5745": (94, 0, 0),
    "intel/cal_diff_length": (197, 256, 0),
    "intel/cal_ht40_1_3": (618, 970, 0),
    "intel/cal_ht40_3_1": (1093, 1598, 0),
    "intel/cal_ht40_ch36": (2304, 4173, 0),
    "intel/cal_ht40_ch44": (1750, 2378, 0),
    "intel/cal_ht40_ch60": (2465, 3358, 0),
    "intel/csikit_los_100": (1377, 0, 0),
    "intel/csikit_los_40": (1119, 0, 0),
    "intel/csikit_los_5": (1006, 0, 0),
    "intel/csiread_ap_3x2": (540, 0, 0),
    "intel/csiread_inject_ch64": (2998, 2998, 0),
    "intel/halperin_mimo_mix": (29, 0, 0),
    "intel/inject_long_c1": (1077, 2022, 0),
    "intel/two_chain_2x2": (165, 0, 0),
    "intel/two_chain_truncated": (416, 0, 168),
    "intel/twoway_initiator": (4640, 0, 224),
    "intel/twoway_responder2": (1546, 0, 230),
    "intel/twoway_responder3": (1546, 0, 230),
    "intel/twoway_responder4": (1546, 0, 230),
}


@pytest.fixture
def capture(public_data):
    return lambda name: public_data / "captures" / f"{name}.dat"


def table_of(path):
    return concatenate(list(log_tables(path)))


@pytest.mark.parametrize("name", COUNTS)
def test_counts(capture, name):
    facts = describe(capture(name))
    assert facts["nic"] == ("ath9k" if name.startswith("atheros") else "intel5300")
    assert (facts["csi_packets"], facts["other_records"], facts["truncated_bytes"]) == COUNTS[name]
    assert facts["damaged_bytes"] == 0
    assert np.isfinite(table_of(capture(name)).csi).any(axis=(1, 2, 3)).sum() == COUNTS[name][0]


def test_streams_of_one_atheros_chain_share_its_gain_steps(capture):
    """In csiread's order they would not, and scaling by chain would shake their ratio."""
    power_db = 10 * np.log10(np.mean(np.abs(table_of(capture("atheros/le_3x2_ch6")).csi) ** 2, 3))
    assert np.std(power_db[:, 0] - power_db[:, 1], axis=0).max() < 0.5


@pytest.mark.parametrize(
    ("name", "dead"), [("cal_ht40_1_3", 1), ("cal_ht40_ch44", 0), ("cal_diff_length", 2)]
)
def test_the_unconnected_intel_port_is_the_weakest(capture, name, dead):
    power = np.mean(np.abs(table_of(capture(f"intel/{name}")).csi[:, 0]) ** 2, axis=2)
    assert np.mean(power.argmin(axis=1) == dead) > 0.99


def test_two_intel_chains_can_be_a_and_c(capture):
    measured = np.isfinite(table_of(capture("intel/two_chain_2x2")).csi)
    assert measured[:, :, [0, 2]].all() and not measured[:, :, 1].any()


@pytest.mark.parametrize("name", ["intel/cal_ht40_ch44", "atheros/le_ht40_router"])
def test_ht40_has_no_step_at_its_centre(capture, name):
    table = table_of(capture(name))
    low, inner_low, inner_high, high = (
        table.csi[:, 0, 1, table.subcarrier == tone] for tone in (-6, -2, 2, 6)
    )
    slope_rad = np.angle(inner_low / low * high / inner_high) / 2
    assert abs(np.median(np.angle(inner_high / inner_low) - slope_rad)) < 0.25


@pytest.mark.parametrize("responder", [2, 3, 4])
def test_the_two_way_logs_pair_into_a_steady_reciprocal_channel(capture, responder):
    mac = {2: "00:21:6a:3f:17:5a", 3: "00:21:6a:30:d2:3c", 4: "00:21:6a:b2:6e:fa"}[responder]
    ends = capture("intel/twoway_initiator"), capture(f"intel/twoway_responder{responder}")
    table = concatenate(list(two_way_tables(*ends, [Channel.parse(108)], per_sweep=500)))
    named = concatenate(list(two_way_tables(*ends, peer=mac)))
    assert np.array_equal(table.time_s, named.time_s)

    at_rest = next(table.sweeps())
    forward, reverse = at_rest.rows(~at_rest.reverse), at_rest.rows(at_rest.reverse)
    assert len(forward) == 500 and np.array_equal(forward.exchange, reverse.exchange)
    product = (forward.csi * reverse.csi)[:, 0, 0, 14:16].sum(axis=1)
    # Unpaired packets would give about 1 / sqrt(500).
    assert abs(np.mean(product / abs(product))) > 0.5
