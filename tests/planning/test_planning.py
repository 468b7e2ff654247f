from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest

from bandsplice.io.profiles import load_profile
from bandsplice.model.constants import LIGHT_M_S
from bandsplice.planning import (
    HopPlan,
    alias_warning,
    load_plan,
    outlook,
    plan_for,
    plan_names,
    propose,
    rate,
    unambiguous_range_m,
)
from bandsplice.planning.allowed import (
    WITHOUT_RADAR,
    parse_channels,
    read_iw,
    with_ht40,
)
from bandsplice.planning.proposal import arrange
from bandsplice.simulation import PaperLink, Simulation
from bandsplice_capture.channels import Channel
from bandsplice_capture.errors import InputError
from command_support import json_lines, run

ATH9K = load_profile("ath9k")
WITH_RADAR = "1-11,36-140,149-165"
VERSION_1 = Path(__file__).with_name("plan_v1.toml")
IW_INFO = """Wiphy phy0
\tBand 2:
\t\tFrequencies:
\t\t\t* 2484 MHz [14] (20.0 dBm)
\t\t\t* 5180 MHz [36] (15.0 dBm)
\t\t\t* 5200.0 MHz [40] (15.0 dBm)
\t\t\t* 5220 MHz [44] (15.0 dBm) (no IR)
\t\t\t* 5240 MHz [48] (15.0 dBm) (passive scanning, no IBSS)
\t\t\t* 5260 MHz [52] (15.0 dBm) (radar detection)
\t\t\t  DFS state: usable (for 100 sec)
\t\t\t* 5745 MHz [149] (disabled)
\t\t\t* 5765 MHz [153] (15.0 dBm)
\tvalid interface combinations:
\t\t\t\t total <= 1, #channels <= 1, radar detect widths: { 20 MHz }
"""
IW_CHANNELS = """Band 2:
\t* 5180 MHz [36]
\t  Channel widths: 20MHz
\t* 5200 MHz [40]
\t  Channel widths: 20MHz
\t* 5220 MHz [44]
\t  No IR
\t  Channel widths: 20MHz HT40+
"""


def plan_of(text, order="ascending"):
    return HopPlan(arrange(list(parse_channels(text)), order))


def centers(text):
    return [channel.center_hz for channel in parse_channels(text)]


@pytest.mark.parametrize(
    ("channels", "nic", "range_m"),
    [
        ("36-140", "ideal", 7.5),
        ("36-165", "ideal", 30),
        ("1-165", "ideal", 150),
        ("36-140", "ath9k", 3.75),
        ("1-165", "ath9k", 15),
        ("1-11", "ath9k", 15),
        ("1-11", "intel5300", 7.5),
        ("1,36", "ath9k", 0),
    ],
)
def test_unambiguous_range_counts_the_cards_turns(channels, nic, range_m):
    found_m = unambiguous_range_m(centers(channels), load_profile(nic))
    assert found_m == pytest.approx(range_m, rel=1e-3)


def test_a_rating_matches_figures_worked_by_hand():
    rating = rate(plan_of("36-64"), ATH9K, 5)
    assert rating.sweep_time_s == pytest.approx(8 * (5e-3 + 8 * 1.5e-3))
    assert rating.covered_hz == 160e6
    assert rating.resolution_m == pytest.approx(LIGHT_M_S / 160e6)
    assert (rating.rival_offset_m, rating.rival_peak) == pytest.approx((3.75, 1), abs=0.011)
    # The first sidelobe of eight equal, evenly spaced terms.
    assert rating.sidelobe_peak == pytest.approx(0.229, abs=0.005)


@pytest.mark.parametrize("order", ["ascending", "shuffled", "out-and-back"])
def test_the_motion_bias_is_what_a_moving_target_shows(order):
    plan = HopPlan(arrange(list(parse_channels("36-165")), order), 1)
    scene = PaperLink(path_count=1, distance_m=5, speed_m_s=0.02, redraw=False)
    sweep = Simulation(scene=scene, plan=plan, snr_db=200).sweep()
    csi = sweep.packets.csi[:, 0, 0, 27:29].prod(axis=1)
    range_m = np.arange(4.9, 5.1, 1e-4)
    # Four factors of H: two tones, both ways.
    spin = np.exp(8j * np.pi * np.outer(range_m, sweep.packets.center_hz[::2]) / LIGHT_M_S)
    shift_m = range_m[abs(spin @ (csi[::2] * csi[1::2])).argmax()] - sweep.range_m
    bias_s = rate(plan, load_profile("ideal")).motion_bias_s
    assert shift_m / 0.02 == pytest.approx(bias_s, abs=0.03)
    assert (abs(bias_s) > 0.9) if order == "ascending" else (abs(bias_s) < 0.15)


def test_the_warning_comes_only_past_the_first_alias():
    assert alias_warning(centers("36-165"), ATH9K, 15) is None
    assert "repeat every 15.0 m" in alias_warning(centers("36-165"), ATH9K, 16)
    assert "two band centres" in alias_warning(centers("36"), ATH9K, 1)


def test_the_warning_also_covers_an_alias_that_is_not_quite_exact():
    intel = load_profile("intel5300")
    assert "7.4 m apart look nearly alike" in alias_warning(centers(WITHOUT_RADAR), intel, 14)
    assert alias_warning(centers(WITHOUT_RADAR), intel, 7) is None
    assert alias_warning(centers(WITHOUT_RADAR), ATH9K, 14) is None


def test_a_proposal_beats_most_choices_of_as_many_channels():
    allowed = parse_channels("36-64,149-165")
    plan = propose(allowed, ATH9K, max_range_m=10, sweep_time_s=0.14)
    assert len(plan.channels) == 8 and set(plan.channels) <= allowed
    others = list(combinations(sorted(allowed), 8))[::20]
    rivals = [rate(HopPlan(other), ATH9K, 10).rival_peak for other in others]
    assert rate(plan, ATH9K, 10).rival_peak < np.quantile(rivals, 0.1)


def test_ht40_hops_lower_the_worst_rival():
    narrow = parse_channels(WITH_RADAR)
    plans = (
        propose(allowed, ATH9K, max_range_m=14, sweep_time_s=0.46)
        for allowed in (narrow, with_ht40(narrow))
    )
    without, with_wide = (rate(plan, ATH9K).rival_peak for plan in plans)
    assert with_wide < without - 0.1


@pytest.mark.parametrize("name", ["default", "fast", "ht40", "ht40-no-radar", "no-radar"])
def test_shipped_plans_reach_15_m_and_ascend(name):
    plan = load_plan(name.upper())
    rating = rate(plan, ATH9K)
    assert rating.unambiguous_m > 14.9 and rating.rival_peak < 0.8
    assert (np.diff([channel.center_hz for channel in plan.channels]) >= 0).all()
    kinds = Counter((c.center_hz > 3e9, c.width_mhz) for c in plan.channels)
    assert min(kinds.values()) >= 3, "too few to calibrate"
    allowed = with_ht40(parse_channels(WITHOUT_RADAR if "no-radar" in name else WITH_RADAR))
    assert set(plan.channels) <= allowed


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_version_1_plan_reads_however_it_was_saved(tmp_path, encoding):
    path = tmp_path / "mine.toml"
    path.write_text(VERSION_1.read_text(), encoding=encoding, newline="\r\n")
    plan = load_plan(path)
    assert [c.center_hz / 1e6 for c in plan.channels] == [2412, 5180, 5230, 5230, 5745]
    assert plan.exchanges == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("version = 3\nhops = []", "upgrade bandsplice"),
        ("version = 1\nchanels = [1]", "chanels: unknown key"),
        ("version = 1\nchannels = []", "1 to 255 channels"),
        ("version = 1\nchannels = [20]", "no WiFi channel 20"),
        ("version = 1\nchannels = [true]", "not a channel"),
        ("version = 1\nchannels = [1]\nexchanges = 0", "1 to 100 exchanges"),
    ],
)
def test_a_bad_plan_names_its_fault(tmp_path, text, message):
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_plan(tmp_path / "p.toml")


def test_iw_flags_bar_channels(tmp_path):
    path = tmp_path / "iw.txt"
    path.write_text(IW_INFO)
    assert read_iw(path) == set(map(Channel.parse, (36, 40, "36+", 153)))
    path.write_text(IW_CHANNELS)
    assert read_iw(path) == set(map(Channel.parse, (36, 40)))
    path.write_text(IW_INFO * 2)
    with pytest.raises(InputError, match="one card"):
        read_iw(path)


def test_the_command_proposes_within_what_both_hosts_allow_and_saves_it(tmp_path):
    (tmp_path / "iw.txt").write_text(IW_INFO)
    hosts = ("--iw", tmp_path / "iw.txt", "--channels", "1-11, 36-165")
    [row] = json_lines(run("plan", *hosts, "--ht40", "-o", tmp_path / "p.toml", "--json").stdout)
    assert sorted(row["channels"]) == ["5180 HT20", "5180 HT40+", "5200 HT20", "5765 HT20"]
    assert [str(c) for c in load_plan(tmp_path / "p.toml").channels] == row["channels"]


def test_the_command_warns_of_aliases_barred_hops_and_a_scattered_order():
    result = run("plan", "default", "--channels", "36-140", "--max-range", 9, "--order", "shuffled")
    assert "unambiguous range  3.7 m" in result.stdout
    for words in ("left out 11 hops", "repeat every 3.7 m", "slow motion"):
        assert words in result.stderr
    assert run("plan", "default").stderr == ""
    assert all(name in run("plan", "--list").stdout for name in plan_names())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("nowhere", "neither a file nor a shipped plan"),
        ("--sweep-time 0.01", "too short"),
        ("--channels 36,40", "only 2 are allowed"),
        ("--channels 48-36", "holds no channel"),
        ("--channels six", "not a channel"),
        ("--max-range nan", "maximum range"),
        ("--exchanges 0", "exchanges"),
    ],
)
def test_the_command_names_what_it_cannot_do(options, message):
    assert message in run("plan", *options.split(), status=1).stderr


@pytest.mark.parametrize(
    ("allowed", "name"), [(WITH_RADAR, "default"), (WITHOUT_RADAR, "no-radar"), ("1-11", "2.4ghz")]
)
def test_the_hosts_flags_give_the_shipped_plan_for_those_channels(allowed, name):
    plan = plan_for(with_ht40(parse_channels(allowed)))
    assert plan.channels == load_plan(name).channels
    assert outlook(plan, ATH9K).like == name


def test_two_open_channels_give_no_plan():
    with pytest.raises(InputError, match="may all send on 2"):
        plan_for(with_ht40(parse_channels("36,40")))


def test_the_outlook_claims_no_more_than_the_channels_give():
    some = outlook(plan_for(parse_channels("1-13,36-48")), ATH9K)
    assert some.like == "2.4ghz"
    assert some.median_m > outlook(load_plan("default"), ATH9K).median_m
    assert "repeat every 7.5 m" in str(outlook(load_plan("2.4ghz"), load_profile("intel5300")))
    assert "no plan like this" in str(outlook(plan_for(parse_channels("36-48")), ATH9K))


def test_a_version_2_plan_has_wide_channels_and_6_ghz():
    plan = load_plan(VERSION_1.with_name("plan_v2.toml"))
    assert [(c.center_hz / 1e6, c.width_mhz) for c in plan.channels] == [
        *((5180, 20), (5210, 80), (5570, 160), (5975, 20), (6185, 160), (6105, 320))
    ]
    assert plan.as_toml().startswith("version = 2")
    assert load_plan(VERSION_1).as_toml().startswith("version = 1")
    with pytest.raises(InputError, match="no 160 MHz channel holds 5700"):
        Channel.parse("140/160")


def test_a_proposal_is_as_wide_as_the_channels_and_the_cards_allow():
    def widths(nic):
        options = ("--channels", "36-48,5955-6415", "--widest", 160, "--nic", nic, "--json")
        [row] = json_lines(run("plan", *options, "--sweep-time", 0.3).stdout)
        return {Channel.parse(text).width_mhz for text in row["channels"]}

    assert max(widths("ax210")) in (80, 160) and max(widths("ath9k")) == 40
