"""One module and one line in the registry are all that a new kind of card needs."""

import subprocess
import sys

import numpy as np
import pytest

import agent_support
import toy_card
from bandsplice import load
from bandsplice.io.trace import RadioEntry, TraceHeader, TraceWriter
from bandsplice_capture.agent.config import CardConfig
from bandsplice_capture.agent.selfcheck import check_host
from bandsplice_capture.channels import Channel
from bandsplice_capture.nics import NICS
from bandsplice_capture.radio.system import System

CHANNELS = (Channel(5180), Channel(5200))


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(NICS, "toy", toy_card.NIC)


def test_a_toy_card_is_captured_recorded_and_read(toy, monkeypatch, tmp_path):
    monkeypatch.setattr(agent_support, "AGENT", [sys.executable, toy_card.__file__])
    with agent_support.rig("toy", CHANNELS, sweeps=1) as (_, node):
        node.run()
    header = TraceHeader(channels=CHANNELS, radios={"tag": RadioEntry(nic="toy")})
    with TraceWriter(tmp_path / "toy.mcap", header) as writer:
        for record in node.records:
            writer.write(record)
    (table,) = load(tmp_path / "toy.mcap")
    assert (table.nic, tuple(table.subcarrier)) == ("toy", toy_card.TONES)
    assert set(table.center_hz) == {5.18e9, 5.2e9} and set(table.reverse) == {False, True}
    assert np.allclose(table.csi, 10**-2.5)


def test_a_toy_card_checks_its_host(toy, tmp_path):
    (tmp_path / "sys/class/net/toy0/device").mkdir(parents=True)
    (tmp_path / "toy").mkdir()
    (tmp_path / "sys/class/net/toy0/device/driver").symlink_to(tmp_path / "toy")
    findings = check_host(CardConfig("a", "toy", "toy0"), System(tmp_path))["findings"]
    assert "battery" in [finding["id"] for finding in findings]


def test_the_registry_needs_only_the_standard_library():
    code = "import sys, bandsplice_capture.nics; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
