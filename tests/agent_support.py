"""Agent processes and a node that collects from them. Runs on Python 3.8, as agents do."""

import json
import subprocess
import sys
import time
from collections import defaultdict
from dataclasses import replace

from bandsplice_capture.agent.config import VIRTUAL_TIMING, AgentConfig, CardConfig
from bandsplice_capture.stream.keys import KeyPair
from bandsplice_capture.stream.receiver import Event, Receiver

AGENT = [sys.executable, "-m", "bandsplice_capture.agent"]
DEADLINE_S = 90


def command(verb, line):
    """Run `check` or `stop`, or an agent that is expected to refuse, and return its last line."""
    done = subprocess.run([*AGENT, verb], input=line, capture_output=True, text=True, timeout=60)
    assert "Traceback" not in done.stderr
    return json.loads(done.stdout.splitlines()[-1])


class Node:
    """Launches agents into a room, and records what they stream."""

    def __init__(self, room, nic, radios, channels, exchanges=2, **settings):
        self.keys, self.agent_keys = KeyPair.generate(), KeyPair.generate()
        self.config = AgentConfig(
            CardConfig(radios[0], nic, room=room),
            radios[0],
            tuple(radios[1:]),
            tuple(channels),
            exchanges,
            "test",
            self.agent_keys.secret,
            self.keys.public,
            **{"timing": VIRTUAL_TIMING, **settings},
        )
        self.receiver = Receiver(self.keys)
        self.processes, self.endpoints = {}, {}
        self.records, self.events = [], defaultdict(list)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.receiver.close()
        for process in self.processes.values():
            process.kill()
            process.wait()
            process.stdout.close()

    def config_of(self, name, **changes):
        return replace(self.config, card=replace(self.config.card, name=name), **changes)

    def launch(self, *names, **changes):
        names = names or self.config.radios
        for name in names:
            if name in self.processes:
                self.processes[name].stdout.close()
            process = subprocess.Popen(AGENT, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            self.processes[name] = process
            process.stdin.write(self.config_of(name, **changes).to_json().encode() + b"\n")
            process.stdin.close()
        for name in names:
            ready = json.loads(self.processes[name].stdout.readline())
            assert ready["type"] == "ready", ready
            self.endpoints[name] = ready["endpoint"]
        return names

    def start(self, *names, **changes):
        for name in reversed(self.launch(*names, **changes)):
            self.receiver.connect(name, self.endpoints[name], self.agent_keys.public)

    def collect(self, timeout_s=0.02):
        for item in self.receiver.receive(timeout_s):
            (self.events[item.kind] if isinstance(item, Event) else self.records).append(item)
        self.receiver.acknowledge()

    def until(self, condition):
        deadline_s = time.monotonic() + DEADLINE_S
        while not condition():
            assert time.monotonic() < deadline_s, {k: v[-2:] for k, v in self.events.items()}
            self.collect()

    def stop(self):
        self.receiver.request_stop()
        self.until(lambda: all(p.poll() is not None for p in self.processes.values()))

    def run(self):
        self.start()
        self.until(lambda: self.events["finished"])
        self.stop()

    def sweeps(self):
        return [event.fields for event in self.events["sweep"]]
