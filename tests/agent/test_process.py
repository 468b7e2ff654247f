"""An agent's life as its launcher sees it."""

import json
import signal
import subprocess
import sys
import time

from agent_support import AGENT, Cable, command, rig
from bandsplice_capture.channels import Channel

PLAN = [Channel(5180), Channel(5200)]


def last_line(process):
    return json.loads(process.stdout.read().splitlines()[-1])


def test_a_ten_second_break_in_the_stream_loses_nothing():
    with rig("ath9k", PLAN, interval_s=0.1) as (room, node):
        node.launch()
        with Cable(node.endpoints["anchor"]) as cable:
            node.receiver.connect("anchor", cable.endpoint, node.agent_keys.public)
            node.receiver.connect("tag", node.endpoints["tag"], node.agent_keys.public)
            node.until(lambda: node.receiver.status("anchor").received)
            cable.cut, mended_s = True, time.monotonic() + 10
            node.until(lambda: time.monotonic() > mended_s)
            before = node.receiver.status("anchor")
            assert not before.connected
            cable.cut = False
            node.stop()
        room.ledger.audit(node.records)
        forward = sum(not record.reverse for record in node.records)
        after = node.receiver.status("anchor")
        [stopped] = [event for event in node.events["stopped"] if event.agent == "anchor"]
        assert forward == stopped.fields["records"] > before.received + 20
        assert after.lost == 0 and node.processes["anchor"].returncode == 0


def test_an_agent_is_silent_without_a_node_and_stops_when_its_node_vanishes():
    with rig("intel5300", PLAN) as (room, node):
        node.launch("tag", watchdog_s=0.5)
        assert node.processes["tag"].wait(60) == 3
        assert room.sent_on("tag") == {}

        node.start("tag", watchdog_s=2)
        node.until(lambda: room.sent_on("tag"))
        node.receiver.close()
        assert node.processes["tag"].wait(60) == 3
        assert last_line(node.processes["tag"])["reason"] == "no word from the node for 2 s"


def test_a_hang_up_is_ignored_and_sigterm_delivers_the_rest():
    with rig("ath9k", PLAN) as (_, node):
        node.start()
        tag = node.processes["tag"]
        tag.stdout.close()
        tag.send_signal(signal.SIGHUP)
        node.until(lambda: len(node.sweeps()) > 2)
        tag.terminate()
        node.until(lambda: tag.poll() is not None)
        assert tag.returncode == 0
        made = sum(record.reverse for record in node.records)
        assert node.events["stopped"][0].fields == {
            "reason": "SIGTERM",
            "status": 0,
            "records": made,
        }


def test_a_card_has_one_agent_which_stop_finds():
    with rig("ath9k", PLAN) as (_, node):
        card = node.config.card.to_json()
        node.launch("tag")
        pid = node.processes["tag"].pid
        assert f"another agent (pid {pid})" in command("run", node.config.to_json())["message"]
        report = command("check", "a password for sudo\n" + card)
        assert report["running_pid"] == pid
        assert {finding["status"] for finding in report["findings"]} == {"ok"}
        assert command("stop", card) == {"type": "stopped", "pid": pid}
        assert node.processes["tag"].wait(60) == 0
        assert command("stop", card) == {"type": "stopped", "pid": None}


def test_a_card_that_fails_ends_the_agent_with_the_reason():
    with rig("intel5300", PLAN) as (room, node):
        room.set_faults("anchor", passive_mhz=[5180, 5200])
        refusal = command("run", node.config_of("anchor").to_json())["message"]
        assert refusal == "anchor may transmit on no channel of the plan: 5180 MHz is passive"
        node.start("tag")
        node.until(lambda: room.sent_on("tag"))
        room.end()
        node.until(lambda: node.processes["tag"].poll() is not None)
        assert node.processes["tag"].returncode == 1
        assert "the virtual room has gone" in node.events["stopped"][0].fields["reason"]


def test_input_without_a_configuration_is_one_error_that_repeats_none_of_it():
    done = subprocess.run(AGENT, input="hunter2\n", capture_output=True, text=True, timeout=60)
    assert done.returncode == 1 and json.loads(done.stdout)["type"] == "error"
    assert "hunter2" not in done.stdout + done.stderr


def test_an_agent_imports_nothing_of_the_processing_side():
    code = "import sys, bandsplice_capture.agent.service; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "csiread" in loaded
    assert not {"bandsplice", "scipy", "paramiko", "pydantic", "click"} & set(loaded)
