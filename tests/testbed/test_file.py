import re
from pathlib import Path

import pytest

from bandsplice.live import load_testbed, record_sweeps
from bandsplice_capture.errors import InputError
from testbed_support import invoke

SAMPLE = Path(__file__).parent / "data/version1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")


def test_version_1_still_reads():
    testbed = load_testbed(SAMPLE)
    assert testbed.responders == ("door", "büro 2")
    assert testbed.anchors == {"door": (0, 0.5, 2), "büro 2": (6.5, 0.25)}
    assert testbed.calibration_files == {"door": SAMPLE.parent / "cal/door.json"}
    assert (testbed.agent_timing.dwell_s, testbed.agent_timing.reply_s) == (0.1, 10e-3)
    assert testbed.agent_timing.stall_s == 5
    assert testbed.hop_plan().name == "no-radar"
    assert list(testbed.only(["door"]).hosts) == ["tag", "door"]


def test_version_2_still_reads():
    testbed = load_testbed(SAMPLE.with_name("version2.toml"))
    assert testbed.plans_itself and testbed.follow and not testbed.stamps
    assert (str(testbed.following.channel), testbed.following.rate_hz) == ("5745 HT20", 150)
    assert (testbed.virtual.cards.retune_s, testbed.virtual.open_channels) == (0.02, "1-11,149-165")
    assert (testbed.hosts["router"].capture, testbed.hosts["router"].legacy_ssh) == ("relay", True)


def test_a_file_without_a_plan_keeps_the_meaning_of_its_version(tmp_path):
    path, text = tmp_path / "t.toml", TEXT.replace('plan = "no-radar"', "")
    path.write_text(text, encoding="utf-8")
    assert load_testbed(path).hop_plan().name == "default"
    path.write_text(text.replace("version = 1", "version = 2"), encoding="utf-8")
    assert load_testbed(path).plans_itself


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    path = tmp_path / "t.toml"
    path.write_bytes(TEXT.replace("\n", "\r\n").replace("intel5300", "Intel5300").encode(encoding))
    assert load_testbed(path).model_dump() == load_testbed(SAMPLE).model_dump()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("initiator", "initator", "initator: unknown key; did you mean initiator?"),
        ("interface", "Interface", "hosts.tag.Interface: unknown key; did you mean interface?"),
        ("[hosts.door]", "[host.door]", "host: unknown key; did you mean hosts?"),
        ("tunnel = true", "plan = 'fast'", "büro 2.plan: unknown key; it belongs above the first"),
        ("spool_mib = 32", "nic = 'ath9k'", "nic: unknown key; it belongs in a [hosts.NAME]"),
        ("version = 1", "", "version: Field required"),
        ("version = 1", "version = 3\nnew = 1", "version 3 testbed and this release reads up to"),
        ('"tag"', '"Tag"', "initiator: 'Tag' is not among the hosts (tag, door, büro 2)"),
        ('"no-radar"', '"radar"', "plan: "),
        ("= 14", '= "14"', "max_range_m: Input should be a valid number, not the text '14'"),
        ("version = 1", 'version = "1"', "version: Input should be 1 or 2, not the text '1'"),
        ("version = 1", "version =\u00a01", "retype the no-break space"),
        ('"tag"', "\u201ctag\u201d", "retype the left double quotation mark"),
        ("version = 1", "```toml\nversion = 1", "in '```toml'"),
        ("= 14", "= nan", "max_range_m: "),
        ("= 0.5", "= 0,5", "line 6"),
        ("dwell_s = 0.1", "dwell_s = 0.001", "timing.dwell_s must be a number from 0.002"),
        ("height_m = 1.1", "height_m = 1\nthree_d = true", "height_m: with three_d"),
        ('"intel5300"', '"ax200"', "hosts.tag.nic: Input should be 'ath9k' or 'intel5300'"),
        ("wlp3s0", "../x", "hosts.tag.interface: interface '../x' is not"),
        ("local = true", "", "hosts.tag.ssh: missing"),
        ("local = true", "local = true\nssh = 'x'", "hosts.tag.local: "),
        ("local = true", "local = true\ncalibration = 'a'", "hosts.tag.calibration: a link's"),
        ('"office"', '"office; reboot"', "büro 2.ssh: 'office; reboot' is not an SSH destination"),
        ('"office"', '"ada@door.example:2222"', "büro 2.ssh: door is the same machine"),
        ("[0, 0.5, 2]", "[0,5, 0,5, 2]", "hosts.door.position_m: List should have at most 3"),
        ("[0, 0.5, 2]", "[0, true]", "hosts.door.position_m.1: "),
        ("5557", "70000", "büro 2.stream_port: "),
        ('"cal/door.json"', '"cal\\tdoor.json"', "hosts.door.calibration: "),
        ("büro 2", "a\\u001b[2J", "hosts: the name 'a\\x1b[2J' is not"),
        ("[timing]", "[following]\nchannel = 0\n[timing]", "following.channel: there is no"),
        ("[timing]", "[virtual.cards]\nstamp = true\n[timing]", "virtual.cards.stamp: unknown key"),
        ("[timing]", "[virtual]\nopen_channels = 'all'\n[timing]", "virtual.open_channels: 'all'"),
        ("[timing]", "[virtual]\n[timing]", "hosts.tag.position_m: missing"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, old, new, message):
    path = tmp_path / "t.toml"
    path.write_text(TEXT.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(InputError, match=re.escape(message)) as fault:
        load_testbed(path)
    assert str(fault.value).startswith(str(path))


def test_a_plan_file_is_found_beside_the_testbed(tmp_path):
    (tmp_path / "mine.toml").write_text("version = 1\nchannels = [36, 40]\n")
    (tmp_path / "t.toml").write_text(TEXT.replace("no-radar", "mine.toml"), encoding="utf-8")
    assert len(load_testbed(tmp_path / "t.toml").hop_plan().channels) == 2


def test_recording_one_link_needs_its_name(tmp_path):
    for responder, message in (
        (None, "name a responder: door, büro 2"),
        ("tag", "not a responder"),
    ):
        with pytest.raises(InputError, match=message):
            record_sweeps(SAMPLE, tmp_path / "t.mcap", responder=responder)


@pytest.mark.parametrize("options", [[], ["--virtual"]])
def test_init_writes_a_file_whose_commented_keys_are_real(tmp_path, options):
    path = tmp_path / "t.toml"
    assert invoke("init", path, "--nic", "intel5300", *options).exit_code == 0
    written = path.read_text()
    assert {host.nic for host in load_testbed(path).hosts.values()} == {"intel5300"}
    assert "already exists" in invoke("init", path).stderr and path.read_text() == written
    path.write_text(re.sub(r"(?m)^# (\w+ = )", r"\1", written))
    assert load_testbed(path).calibration_files == {"anchor1": tmp_path / "anchor1.json"}
